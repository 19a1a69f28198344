"""The last seconds of waveforms, for the live page, and the notice of a disturbance in them."""

from collections import deque
from math import inf, tau
from typing import NamedTuple

import numpy as np

from hil.arrays import Floats
from hil.control.messages import Command, Event
from hil.control.settings import Setup
from hil.pmu.sample import Sample

SHOWN_PER_S = 10
KEPT_S = 10
"""Far longer than from one snapshot to the next, so that a watcher can join them."""

USUAL_S = 300
LEARNING_S = 20
"""Nothing is judged until the usual size is known: after the start, and after a probe's start."""
SWING_OVER_USUAL = 5.0
LEAST_SWING_HZ = 0.003
KINK_OVER_USUAL = 5.0
LEAST_KINK_RAD = 0.001
QUIET_S = 30.0
"""One disturbance is told once."""


class Point(NamedTuple):
    time_s: float
    frequency_hz: Floats
    power_pu: Floats


def less_the_mean(values: Floats) -> Floats:
    """Each site against the mean of those that are present at that instant."""
    present = np.isfinite(values)
    total = np.where(present, values, 0.0).sum(axis=-1, keepdims=True)
    return values - total / np.maximum(1, present.sum(axis=-1, keepdims=True))


class Scope:
    """A disturbance is a second in which a site swings far more than usual, or its angle steps."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._stride = max(1, setup.frames_per_s // SHOWN_PER_S)
        self.points: deque[Point] = deque(maxlen=KEPT_S * setup.frames_per_s // self._stride)
        self._second: list[Sample] = []
        self._swings, self._kinks = _Usual(len(setup.sites)), _Usual(len(setup.sites))
        self._probed = False
        self._told_s = -inf

    def add(self, sample: Sample, command: Command) -> list[Event]:
        if sample.index % self._stride == 0:
            self.points.append(Point(sample.time_s, sample.frequency_hz, command.power_pu))
        self._second.append(sample)
        if len(self._second) < self._setup.frames_per_s + 4:
            return []
        # The overlap lets a step at the seam be seen.
        samples, self._second = self._second, self._second[-4:]
        probed = bool(command.probe_pu.any())
        if probed and not self._probed:
            self._swings.forget()
        self._probed = probed
        text = self._disturbance(samples)
        if text is None or sample.time_s < self._told_s + QUIET_S:
            return []
        self._told_s = sample.time_s
        return [Event(sample.time_s, "swing", text)]

    def _disturbance(self, samples: list[Sample]) -> str | None:
        frequency_hz = np.array([each.frequency_hz for each in samples])
        angle_rad = np.array([each.angle_rad for each in samples])
        if not np.isfinite(frequency_hz + angle_rad).all():
            return None
        # Medians, so that one bad value from a PMU is not taken for the grid's doing.
        swing_hz = np.abs(frequency_hz - frequency_hz.mean(axis=1, keepdims=True))
        swing_hz.sort(axis=0)
        site = self._swings.outlier(swing_hz[len(samples) // 2], SWING_OVER_USUAL, LEAST_SWING_HZ)
        stepped = None
        if samples[-1].index - samples[0].index == len(samples) - 1:
            kink_rad = _kinks(angle_rad)
            stepped = self._kinks.outlier(kink_rad, KINK_OVER_USUAL, LEAST_KINK_RAD)
        if site is not None:
            size = f"{1000 * swing_hz[-2, site]:.0f} mHz"
            return f"a disturbance: {self._setup.sites[site]} swings by {size} against the mean"
        if stepped is not None:
            return f"a disturbance: the angle of {self._setup.sites[stepped]} has stepped"
        return None


def _kinks(angle_rad: Floats) -> Floats:
    """The largest step of each site's angle against the others. One that is undone is a spike."""
    apart = angle_rad - angle_rad[:, :1]
    apart -= apart[0]
    apart -= tau * np.rint(apart / tau)
    apart -= apart.mean(axis=1, keepdims=True)
    before, now, after = apart[:-2], apart[1:-1], apart[2:]
    median = np.clip(now, np.minimum(before, after), np.maximum(before, after))
    return np.abs(np.diff(median, 2, axis=0)).max(axis=0)


class _Usual:
    """The rms of one value a second for each site, over the last minutes or the last seconds."""

    def __init__(self, sites: int) -> None:
        self._squares = np.zeros((2, sites))
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def outlier(self, values: Floats, factor: float, least: float) -> int | None:
        """The site that most exceeds `factor` times its usual value, if any does."""
        excess = values / np.maximum(factor * np.sqrt(self._squares.max(axis=0)), least)
        self._count += 1
        spans = np.minimum(self._count, [[USUAL_S], [LEARNING_S]])
        self._squares += (values**2 - self._squares) / spans
        return int(excess.argmax()) if self._count > LEARNING_S and excess.max() > 1 else None
