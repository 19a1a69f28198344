"""The emulator: a nonlinear multi-machine grid with PMUs and converters."""

import bisect
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hil.arrays import Floats
from hil.errors import InputError
from hil.plant._native import ffi, lib
from hil.plant.case import Case
from hil.plant.dynamics import doubles
from hil.plant.grid import Grid
from hil.plant.interface import DivergedError, Measurement
from hil.plant.linear import Linear, linearise
from hil.plant.settings import MAX_LINK_DELAY_S, BusFault, Event, ForcedOscillation, Settings

_LOAD_TICK_S = 0.02
_WANDER_HZ = 0.025
_WANDER_CORRELATION_S = 100.0
_LONGEST_STEP_S = 0.0125
_SHORTEST_STEP_S = 1e-4
# Runge-Kutta is stable to |pole| × step = 2.78. The rest is room for poles that events move.
_POLE_TIMES_STEP = 2.0


class _Change(NamedTuple):
    at_s: float
    event: Event
    ends: bool


class Emulator:
    """A `Plant`. The same case, settings, seed and commands always give the same run.

    `copy.deepcopy` and `pickle` branch a run: the copy meets the same noise as the original.
    """

    def __init__(self, case: Case, settings: Settings | None = None, seed: int = 0) -> None:
        self.settings = settings or Settings()
        self._grid = Grid(case, self.settings)
        self._dynamics = self._grid.dynamics
        self._changes: list[_Change] = []
        self.site_names = self._grid.site_names
        self.converters = self._grid.converters
        self.converter_names = tuple(converter.name for converter in self.converters)
        self.grid_changes = 0
        """How often events have changed the grid's linearisation."""
        self.nominal_hz: float = self._dynamics.c.nominal_hz
        self.frame_s = 1 / self.settings.pmus.rate
        self.link_delay_s = self.settings.link_delay_s
        self._choose_step()
        self._start_noise(seed)
        self.schedule(*self.settings.events)

    @property
    def time_s(self) -> float:
        return self._dynamics.c.time_s

    @property
    def converter_power_pu(self) -> Floats:
        """The active power that each converter adds to its steady power now."""
        return self._dynamics.state[-2 - 2 * len(self.converter_names) : -2 : 2].copy()

    def command(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> None:
        """Ask for extra power into the grid, from `link_delay_s` hence until the next command."""
        if not 0 <= self.link_delay_s <= MAX_LINK_DELAY_S:
            raise InputError(f"link_delay_s must be between 0 and {MAX_LINK_DELAY_S:g} s")
        power = self._per_converter(power_pu)
        reactive = ffi.NULL if reactive_pu is None else self._per_converter(reactive_pu)
        if lib.plant_command(self._dynamics.c, power, reactive, self.link_delay_s):
            raise InputError(f"more than {lib.PLANT_QUEUE_SIZE} commands within one link delay")

    def advance(self, duration_s: float) -> None:
        """Let grid time pass, with the events that fall in it."""
        if not 0 <= duration_s < math.inf:
            raise InputError(f"cannot advance by {duration_s} s")
        end_s = self._dynamics.c.time_s + float(duration_s)
        while self._changes and self._changes[0].at_s <= end_s + 1e-9:
            self._run_until(self._changes[0].at_s)
            change = self._changes.pop(0)
            _apply(change, self._grid)
            self.grid_changes += not isinstance(change.event, BusFault | ForcedOscillation)
        self._run_until(end_s)

    def measure(self) -> Measurement:
        """What the PMUs report now. Each call draws fresh measurement noise."""
        rows = np.empty((5, len(self.site_names)))
        lib.plant_measure(self._dynamics.c, doubles(rows))
        return tuple.__new__(Measurement, (rows[0], rows[1], rows[2], rows[3], rows[4]))

    def step(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> Measurement:
        """Command, advance by one PMU frame, and measure."""
        self.command(power_pu, reactive_pu)
        self.advance(self.frame_s)
        return self.measure()

    def schedule(self, *events: Event) -> None:
        """Add events, or refuse them all if one cannot happen. A time already past means now."""
        changes = list(self._changes)
        for event in events:
            at_s = max(event.at_s, self.time_s)
            event = event.model_copy(update={"at_s": at_s})
            bisect.insort(changes, _Change(at_s, event, ends=False), key=lambda c: c.at_s)
            if duration_s := getattr(event, "duration_s", None):
                ending = _Change(at_s + duration_s, event, ends=True)
                bisect.insort(changes, ending, key=lambda c: c.at_s)
        rehearsal = self._grid.copy()
        for change in changes:
            _apply(change, rehearsal)
        self._changes = changes

    def linearise(self) -> Linear:
        """The true model, about the equilibrium of the present topology and loading.

        It is for scoring: a controller must never see it.
        """
        return linearise(self._grid, self.settings.pmus)

    def _per_converter(self, values: ArrayLike) -> object:
        array = np.asarray(values, np.float64)
        if array.shape != (len(self.converter_names),):
            raise InputError(f"a command needs one value for each of {self.converter_names}")
        return array.tolist()

    def _run_until(self, end_s: float) -> None:
        if lib.plant_advance(self._dynamics.c, end_s):
            raise DivergedError(
                f"case {self._grid.case.name} lost synchronism at {self.time_s:.2f} s of grid time"
            )

    def _choose_step(self) -> None:
        dynamics, pmus = self._dynamics, self.settings.pmus
        moving = dynamics.moving_states(dynamics.state)
        jacobian = dynamics.jacobian(dynamics.state, moving)[moving]
        # A limit opens a loop and so exposes a block's own pole, which is on the diagonal.
        fastest = max(abs(np.linalg.eigvals(jacobian)).max(), abs(jacobian.diagonal()).max())
        lags_s = [pmus.phasor_lag_s, pmus.frequency_lag_s]
        lags_s += [converter.lag_s for converter in self._grid.converters]
        step_s = min(_LONGEST_STEP_S, _POLE_TIMES_STEP / fastest, *lags_s)
        if step_s < _SHORTEST_STEP_S:
            raise InputError(
                f"case {self._grid.case.name} has a time constant of {1 / fastest:.1g} s, "
                "too short to emulate; a time constant of 0 leaves its block out"
            )
        dynamics.c.longest_step_s = step_s

    def _start_noise(self, seed: int) -> None:
        if seed < 0:
            raise InputError(f"the seed must not be negative, but is {seed}")
        c, noise = self._dynamics.c, self.settings.loads
        words = np.random.SeedSequence(seed).generate_state(8, np.uint64).tolist()
        c.load_random.word, c.pmu_random.word = words[:4], words[4:]
        c.tick_s = self.frame_s / math.ceil(self.frame_s / _LOAD_TICK_S - 1e-9)
        c.load_memory, c.load_kick = noise.recurrence(c.tick_s)
        wander_hz = self.settings.frequency.wander_hz
        if wander_hz is None:
            wander_hz = _WANDER_HZ if noise.share else 0.0
        c.aim_memory = math.exp(-c.tick_s / _WANDER_CORRELATION_S)
        c.aim_kick = wander_hz / self.nominal_hz * math.sqrt(1 - c.aim_memory**2)


def _apply(change: _Change, grid: Grid) -> None:
    if change.ends:
        grid.end(change.event)
    else:
        grid.begin(change.event)
