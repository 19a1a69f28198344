"""A linear case as a `Plant`: the emulator's converters, load noise and PMUs around it."""

import math
from collections import deque

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from hil.arrays import Floats
from hil.errors import InputError
from hil.plant.case import UNLIMITED, Converter
from hil.plant.interface import DivergedError, Measurement
from hil.plant.linear import Linear, assemble, behind_pmus
from hil.plant.linear_case import LinearCase
from hil.plant.settings import Event, Settings

_SAME_INSTANT_S = 1e-7
_TIME_GRAIN_S = 1e-3
"""A command's instant is rounded to this, so that few matrix exponentials are ever needed."""


class LinearPlant:
    """It is stepped exactly, with each load held for a frame. It can be copied and pickled."""

    def __init__(self, case: LinearCase, settings: Settings | None = None, seed: int = 0) -> None:
        self.settings = settings = settings or Settings()
        _require_applicable(case, settings)
        if seed < 0:
            raise InputError(f"the seed must not be negative, but is {seed}")
        self.case = case
        self.site_names = settings.pmus.machines or case.sites
        self.converter_names = case.converters
        self.converters = _converters(case, settings)
        self.nominal_hz = case.nominal_hz
        self.frame_s = 1 / settings.pmus.rate
        self.link_delay_s = settings.link_delay_s
        self.time_s = 0.0
        sites = [_place(name, case.sites, "site", case) for name in self.site_names]
        self._angles_rad = case.angles_rad[sites]
        self._linear = _with_devices(case, sites, self.converters, settings)
        self._limits = np.array([(c.limit_pu, c.reactive_limit_pu) for c in self.converters]).T
        commands, loads = self._linear.b.shape[1], self._linear.b_load.shape[1]
        self._size = len(self._linear.a)
        self._commands = slice(self._size, self._size + commands)
        self._vector = np.zeros(self._size + commands + loads)
        """The state, the commands that have arrived, and the loads."""
        self._queue: deque[tuple[float, Floats]] = deque()
        self._steps: dict[int, Floats] = {}
        self._pushes: dict[int, Floats] = {}
        self._load_random, self._pmu_random = np.random.default_rng(seed).spawn(2)
        self._deviations = np.array(settings.pmus.deviations)[:, None]
        self.schedule(*settings.events)

    @property
    def converter_power_pu(self) -> Floats:
        first = len(self.case.a)
        return self._vector[first : first + len(self.converters)].copy()

    def command(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> None:
        if np.shape(power_pu) != (len(self.converters),):
            raise InputError(f"a command needs one value for each of {self.converter_names}")
        powers = np.zeros_like(self._limits)
        powers[0], powers[1] = power_pu, 0.0 if reactive_pu is None else reactive_pu
        powers[np.isnan(powers)] = 0
        due_s = self.time_s + self.link_delay_s
        while self._queue and self._queue[-1][0] > due_s - _SAME_INSTANT_S:
            self._queue.pop()
        self._queue.append((due_s, np.minimum(np.maximum(powers, -self._limits), self._limits)))

    def advance(self, duration_s: float) -> None:
        if not 0 <= duration_s < math.inf:
            raise InputError(f"cannot advance by {duration_s} s")
        frames = math.ceil((duration_s - _SAME_INSTANT_S) / self.frame_s)
        for _ in range(frames):
            self._run(float(duration_s) / frames)
        if not np.ptp(self._reported()[0]) < math.tau:
            raise DivergedError(
                f"case {self.case.name} lost synchronism at {self.time_s:.2f} s of grid time"
            )

    def measure(self) -> Measurement:
        """A linear case has no magnitudes: each voltage is 1 pu and each current 0."""
        noise = self._deviations * self._pmu_random.standard_normal((5, len(self.site_names)))
        angle_rad, swing_hz = self._reported()
        offset_hz = self.settings.frequency.offset_hz
        angle_rad = angle_rad + self._angles_rad + math.tau * offset_hz * self.time_s + noise[1]
        wrapped_rad = angle_rad - math.tau * np.rint(angle_rad / math.tau)
        frequency_hz = self.nominal_hz + offset_hz + swing_hz + noise[4]
        return Measurement(1 + noise[0], wrapped_rad, 0 * noise[2], 0 * noise[3], frequency_hz)

    def step(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> Measurement:
        """Command, advance by one PMU frame, and measure."""
        self.command(power_pu, reactive_pu)
        self.advance(self.frame_s)
        return self.measure()

    def schedule(self, *events: Event) -> None:
        if events:
            raise InputError(f"a linear case has no network, so it takes no {events[0].kind}")

    def linearise(self) -> Linear:
        """For scoring only."""
        return self._linear

    def _reported(self) -> Floats:
        return self._vector[self._size - 2 * len(self.site_names) : self._size].reshape(2, -1)

    def _run(self, span_s: float) -> None:
        vector, end_s = self._vector, self.time_s + span_s
        if (key := round(span_s / _SAME_INSTANT_S)) not in self._steps:
            self._steps[key] = self._transition(span_s)
        state = self._steps[key] @ vector
        while self._queue and self._queue[0][0] < end_s - _SAME_INSTANT_S:
            due_s, powers = self._queue.popleft()
            if (key := round(min(end_s - due_s, span_s) / _TIME_GRAIN_S)) not in self._pushes:
                self._pushes[key] = self._transition(key * _TIME_GRAIN_S)[:, self._commands].copy()
            state += self._pushes[key] @ (powers.ravel() - vector[self._commands])
            vector[self._commands] = powers.ravel()
        vector[: self._size] = state
        loads = vector[self._commands.stop :]
        memory, kick = self.settings.loads.recurrence(span_s)
        loads[:] = memory * loads + kick * self._load_random.standard_normal(len(loads))
        self.time_s = end_s

    def _transition(self, span_s: float) -> Floats:
        """From the vector to the state after the span, if the commands and the loads stay."""
        rates = np.zeros((len(self._vector),) * 2)
        rates[: self._size] = np.hstack([self._linear.a, self._linear.b, self._linear.b_load])
        step = expm(rates * span_s)[: self._size]
        # Processors crawl on the subnormal numbers that very fast poles leave.
        return np.where(np.abs(step) < 1e-100, 0.0, step)


def _require_applicable(case: LinearCase, settings: Settings) -> None:
    unfit = {
        "machine_model": settings.machine_model,
        "exciter": settings.exciter,
        "stabilisers = false": not settings.stabilisers,
        'pmus.kind = "rotor"': settings.pmus.kind == "rotor",
        "pmus.buses": settings.pmus.buses,
        "frequency.wander_hz": settings.frequency.wander_hz,
    }
    if given := [key for key, value in unfit.items() if value]:
        raise InputError(f"{given[0]} does not apply to the linear case {case.name}")
    if settings.frequency.nominal_hz not in (None, case.nominal_hz):
        raise InputError(
            f"case {case.name} is linearised at {case.nominal_hz:g} Hz, "
            f"not {settings.frequency.nominal_hz} Hz"
        )


def _place(name: str, names: tuple[str, ...], kind: str, case: LinearCase) -> int:
    if name not in names:
        raise InputError(f"case {case.name} has no {kind} {name!r}; it has {', '.join(names)}")
    return names.index(name)


def _converters(case: LinearCase, settings: Settings) -> tuple[Converter, ...]:
    """The case states no limits, so a converter has none unless the settings list it."""
    converters = [
        Converter(bus=0, name=name, limit_pu=UNLIMITED, reactive_limit_pu=UNLIMITED)
        for name in case.converters
    ]
    for given in settings.converters or ():
        converters[_place(given.name, case.converters, "converter", case)] = given
    return tuple(converters)


def _with_devices(
    case: LinearCase, sites: list[int], converters: tuple[Converter, ...], settings: Settings
) -> Linear:
    size, powers = len(case.a), 2 * len(converters)
    lags = np.zeros((powers, size + case.b.shape[1]))
    lags[:, size : size + powers] = np.diag([-1 / each.lag_s for each in converters * 2])
    rates, angles = np.vstack([np.hstack([case.a, case.b]), lags]), np.hstack([case.c, case.d])
    names = [f"x{number}" for number in range(size)]
    names += [f"{each.name}.{kind}" for kind in ("power", "reactive") for each in converters]
    site_names = tuple(case.sites[site] for site in sites)
    swings = np.pad(angles[:, : size + powers], ((0, 0), (0, 2 * len(sites))))
    matrices = behind_pmus(rates, angles[sites], settings.pmus)
    return assemble(*matrices, names, site_names, converters, swings)
