"""Holds the damping that the controller shows against the plant's, all through a fault."""

from math import inf
from typing import NamedTuple

from hil.bench.virtual import VirtualRun
from hil.design.law import Gains
from hil.plant import Modes

GRACE_S = 2.0
"""After the output changes, the damping shown must be right or unknown within this time."""
CHANCE = 0.01
"""One 95 % interval in twenty misses. That is counted, and a miss by more than this fails."""


class Miss(NamedTuple):
    time_s: float
    interval: tuple[float, float]
    truth: float

    @property
    def size(self) -> float:
        return max(self.interval[0] - self.truth, self.truth - self.interval[1])


class Audit:
    """Call `follow` after each frame. A changed grid is not held against it until it is noticed."""

    def __init__(self, run: VirtualRun) -> None:
        self.shown_s = self.missed_s = 0.0
        self.worst: Miss | None = None
        self._grid, self._output = _grid(run), _output(run)
        self._events = len(run.events)
        self._changed_s = -inf
        self._unnoticed = False
        self._truth: float | None = None
        self.least = inf
        """The plant's least damping under any law that has acted in full, or under none."""

    def follow(self, run: VirtualRun) -> None:
        if (grid := _grid(run)) != self._grid:
            self._grid, self._unnoticed, self._truth = grid, True, None
        if (output := _output(run)) != self._output:
            self._output, self._changed_s, self._truth = output, run.time_s, None
        if any(event.discredits_gains for event in run.events[self._events :]):
            self._unnoticed = False
        self._events = len(run.events)
        interval = run.controller.damping.now.claim.interval
        if run.time_s < self._changed_s + GRACE_S:
            return
        if self._truth is None:
            modes = acting_modes(run)
            self._truth = modes.least_within(run.rig.control.band_hz)
            self.least = min(self.least, float(modes.least_damping))
        if interval is None or self._unnoticed:
            return
        miss = Miss(run.time_s, interval, self._truth)
        self.shown_s += run.rig.setup.step_s
        if miss.size > 0:
            self.missed_s += run.rig.setup.step_s
            if self.worst is None or miss.size > self.worst.size:
                self.worst = miss

    def failures(self) -> list[str]:
        if self.worst is None or self.worst.size <= CHANCE:
            return []
        (low, high), truth = self.worst.interval, self.worst.truth
        return [f"it showed {low:.1%} to {high:.1%} damping where the truth was {truth:.1%}"]


def _grid(run: VirtualRun) -> tuple[object, ...]:
    return run.simulation.grid_changes, run.signs.tobytes()


def _output(run: VirtualRun) -> tuple[object, ...]:
    return id(run.controller.acting), run.command and run.command.level == 1, run.simulation.out


def acting_modes(run: VirtualRun) -> Modes:
    """The plant's true modes under the gains that reach it, as the converters are wired."""
    gains, signs = run.controller.acting, run.signs[:, None]
    wired = gains and Gains(signs * gains.speed, signs * gains.angle, signs * gains.reactive)
    delay_s = run.pmu_delay_s + run.link_delay_s
    return run.simulation.true_modes(run.plant.linearise(), wired, delay_s)
