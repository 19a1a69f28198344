"""An outside simulator as a `Plant`: TOPS, with PMUs, converters and fluctuating loads."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hil.arrays import Complexes, Floats
from hil.errors import InputError
from hil.plant.case import Converter
from hil.plant.interface import DivergedError, Measurement
from hil.plant.linear import Linear, assemble, behind_pmus
from hil.plant.settings import BusFault, Event, Settings
from hil.plant.tops_model import TopsModel

_DEFAULT_CONVERTERS = (Converter(bus=20), Converter(bus=23), Converter(bus=29))
_LONGEST_STEP_S = 0.02
_SAME_INSTANT_S = 1e-7
_NUDGE = 1e-6


class TopsPlant:
    """The 39-bus case of TOPS. It is used like an `Emulator`; its only event is a bus fault."""

    def __init__(self, settings: Settings | None = None, seed: int = 0) -> None:
        self.settings = settings = settings or Settings()
        _refuse_unsupported(settings)
        self.converters = settings.converters or _DEFAULT_CONVERTERS
        self._model = TopsModel([converter.bus for converter in self.converters])
        self.site_names = settings.pmus.machines or self._model.machine_names
        if unknown := set(self.site_names) - set(self._model.machine_names):
            raise InputError(f"the TOPS 39-bus case has no machine {unknown.pop()!r}")
        self._sites = [self._model.machine_names.index(name) for name in self.site_names]
        self.converter_names = tuple(converter.name for converter in self.converters)
        self.nominal_hz = self._model.nominal_hz
        self.frame_s = 1 / settings.pmus.rate
        self.link_delay_s = settings.link_delay_s
        self.time_s = 0.0

        self._load_random, self._pmu_random = np.random.default_rng(seed).spawn(2)
        self._state = self._model.initial_state
        self._load_shares = np.zeros(self._model.load_count)
        self._faults: list[BusFault] = []
        self._bank = _ConverterBank(self.converters)
        self._filtered = self._solve(self._state, self._impedance(0.0))[1]
        self._swing_hz = np.zeros(len(self._sites))
        self.schedule(*settings.events)

    @property
    def converter_power_pu(self) -> Floats:
        return self._bank.power_pu.real.copy()

    def command(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> None:
        self._bank.queue(self.time_s + self.link_delay_s, power_pu, reactive_pu)

    def advance(self, duration_s: float) -> None:
        end_s = self.time_s + duration_s
        switchings = [at for f in self._faults for at in (f.at_s, f.at_s + f.duration_s)]
        while self.time_s < end_s - _SAME_INSTANT_S:
            ahead = [at_s for at_s in switchings if at_s > self.time_s + _SAME_INSTANT_S]
            span_s = min([end_s, *ahead]) - self.time_s
            self._heun(span_s / math.ceil((span_s - _SAME_INSTANT_S / 2) / _LONGEST_STEP_S))
            if not np.ptp(self._model.rotor_angles(self._state)) < math.tau:
                raise DivergedError(f"TOPS lost synchronism at {self.time_s:.2f} s of grid time")

    def measure(self) -> Measurement:
        sizes = np.array(self.settings.pmus.deviations)[:, None]
        noise = sizes * self._pmu_random.standard_normal((5, len(self._sites)))
        offset_hz = self.settings.frequency.offset_hz
        turn = math.tau * offset_hz * self.time_s + noise[[1, 3]]
        voltage, current = self._filtered * (1 + noise[[0, 2]]) * np.exp(1j * turn)
        frequency_hz = self.nominal_hz + offset_hz + self._swing_hz + noise[4]
        return Measurement(
            abs(voltage), np.angle(voltage), abs(current), np.angle(current), frequency_hz
        )

    def step(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> Measurement:
        """Command, advance by one PMU frame, and measure."""
        self.command(power_pu, reactive_pu)
        self.advance(self.frame_s)
        return self.measure()

    def schedule(self, *events: Event) -> None:
        """Add bus faults. A time already past means now."""
        for event in events:
            if not isinstance(event, BusFault):
                raise InputError(f"the TOPS plant takes bus faults only, not a {event.kind}")
            self._model.position(event.bus)
            self._faults.append(event.model_copy(update={"at_s": max(event.at_s, self.time_s)}))

    def linearise(self) -> Linear:
        """TOPS's equations about their power flow, for scoring only."""
        model, count = self._model, len(self.converters)
        size = len(model.initial_state)

        def respond(change: Floats) -> Floats:
            """Rates and bus angles, for a change of [states, each P and Q, loads]."""
            moved, power, loads = np.split(change, [size, size + 2 * count])
            state = model.initial_state + moved
            voltage = model.voltages(state, model.impedance(loads, []), power.view(complex))
            lags = -power / np.repeat(self._bank.lag_s, 2)
            angles = np.angle(model.terminal_phasors(state, voltage)[0, self._sites])
            return np.concatenate([model.rates(state, voltage), lags, angles])

        nudges = _NUDGE * np.eye(size + 2 * count + model.load_count)
        slopes = np.transpose([respond(nudge) - respond(-nudge) for nudge in nudges]) / (2 * _NUDGE)
        rates, angles = np.vsplit(slopes, [size + 2 * count])
        matrices = behind_pmus(rates, angles, self.settings.pmus)
        names = [
            f"{unit}.{kind}" for unit in self.converter_names for kind in ("power", "reactive")
        ]
        return assemble(*matrices, model.state_names + names, self.site_names, self.converters)

    def _heun(self, step_s: float) -> None:
        """One step of the second-order method that TOPS itself uses."""
        memory, kick = self.settings.loads.recurrence(step_s)
        kicks = kick * self._load_random.standard_normal(len(self._load_shares))
        self._load_shares = memory * self._load_shares + kicks
        impedance = self._impedance(self.time_s + step_s / 2)
        before, first = self._solve(self._state, impedance)
        self._bank.run(self.time_s, self.time_s + step_s)
        after = self._solve(self._state + step_s * before, impedance)[0]
        self._state = self._state + step_s / 2 * (before + after)
        self._filter(first, self._phasors(self._state, impedance)[1], step_s)
        self.time_s += step_s

    def _impedance(self, at_s: float) -> Complexes:
        faults = [f for f in self._faults if f.at_s < at_s < f.at_s + f.duration_s]
        return self._model.impedance(self._load_shares, [(f.bus, f.reactance_pu) for f in faults])

    def _phasors(self, state: Floats, impedance: Complexes) -> tuple[Complexes, Complexes]:
        """Every bus's voltage, and the voltage and current at each site."""
        voltage = self._model.voltages(state, impedance, self._bank.power_pu)
        return voltage, self._model.terminal_phasors(state, voltage)[:, self._sites]

    def _solve(self, state: Floats, impedance: Complexes) -> tuple[Floats, Complexes]:
        voltage, at_sites = self._phasors(state, impedance)
        return self._model.rates(state, voltage), at_sites

    def _filter(self, first: Complexes, last: Complexes, step_s: float) -> None:
        """The emulator's PMU, for phasors that move evenly from `first` to `last`."""
        pmus = self.settings.pmus
        trailing = (last - first) / step_s * pmus.phasor_lag_s
        memory = math.exp(-step_s / pmus.phasor_lag_s)
        filtered = last - trailing + memory * (self._filtered - first + trailing)
        turning_hz = np.angle(filtered[0] * self._filtered[0].conj()) / (math.tau * step_s)
        memory = math.exp(-step_s / pmus.frequency_lag_s)
        self._swing_hz = turning_hz + memory * (self._swing_hz - turning_hz)
        self._filtered = filtered


class _ConverterBank:
    """Converters' P + jQ, which follow their commands through a lag, solved exactly."""

    def __init__(self, converters: tuple[Converter, ...]) -> None:
        self.lag_s = np.array([converter.lag_s for converter in converters])
        self.power_pu = self._commanded = np.zeros(len(converters), complex)
        self._limits = np.array([[c.limit_pu, c.reactive_limit_pu] for c in converters]).T
        self._in_transit: list[tuple[float, Complexes]] = []

    def queue(self, due_s: float, power_pu: ArrayLike, reactive_pu: ArrayLike | None) -> None:
        if np.shape(power_pu) != self.lag_s.shape:
            raise InputError(f"a command needs one value for each of {len(self.lag_s)} converters")
        asked = np.array([power_pu, 0 * self.lag_s if reactive_pu is None else reactive_pu])
        power, reactive = np.where(np.isnan(asked), 0, asked.clip(-self._limits, self._limits))
        self._in_transit = [command for command in self._in_transit if command[0] < due_s]
        self._in_transit.append((due_s, power + 1j * reactive))

    def run(self, start_s: float, end_s: float) -> None:
        while self._in_transit and self._in_transit[0][0] < end_s:
            due_s, command = self._in_transit.pop(0)
            self._follow(due_s - start_s)
            start_s, self._commanded = due_s, command
        self._follow(end_s - start_s)

    def _follow(self, duration_s: float) -> None:
        memory = np.exp(-duration_s / self.lag_s)
        self.power_pu = self._commanded + memory * (self.power_pu - self._commanded)


def _refuse_unsupported(settings: Settings) -> None:
    asked = {
        "machine_model": settings.machine_model,
        "exciter": settings.exciter,
        "pmus.kind = 'rotor'": settings.pmus.kind == "rotor",
        "frequency.nominal_hz": settings.frequency.nominal_hz not in (None, 60),
        "frequency.wander_hz": settings.frequency.wander_hz,
        "a converter's steady_pu": any(c.steady_pu for c in settings.converters or ()),
    }
    if refused := [key for key, value in asked.items() if value]:
        raise InputError(f"the TOPS plant does not support {', '.join(refused)}")
