"""Noticing from the angles alone that the grid is no longer the one that was identified.

An outage moves the steady angles between sites in a step, and a new dispatch moves them slowly.
Both are measured against how far the loads alone move them on this grid.
"""

from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from hil.arrays import Floats, Stored
from hil.identify.record import Record

STEADY_S = 15.0
LEAST_SHIFT_RAD = np.radians(6.0)
"""Loads and frequency regulation alone move the benchmark's angles by up to 5°."""
OVER_WANDER = 5.0
FAR_RAD = np.radians(30.0)
"""In the first swing. The loss of a line mostly moves them by less, and a large machine by more."""

STEP_S = 6.0
"""A tapered mean over this long holds under a tenth of a swing of 0.3 Hz or more."""
STEP_RECORD_S = 2 * STEP_S + 1
LEAST_STEP_RAD = np.radians(2.5)
OVER_USUAL_STEP = 5.0
SETTLING_S = 90.0
"""For this long after a step, another must be half as large as all that has happened since."""
_USUAL_LOOKS = 300
_FIRST_LOOKS = 20


@dataclass(frozen=True)
class Baseline:
    """The operating point that a law was designed at."""

    angles_rad: Stored
    """The steady angle of each site relative to the others. NaN where it is not known."""


def steady_baseline(record: Record) -> Baseline:
    return Baseline(_mean(record.angles_rad, np.ones(len(record.angles_rad))))


def angle_change(record: Record, baseline: Baseline, sites: tuple[str, ...]) -> str | None:
    """How the steady angles differ from the baseline's, if by more than they wander."""
    recent = record.last(STEADY_S)
    shift = _shift(steady_baseline(recent).angles_rad - baseline.angles_rad)
    if shift is None:
        return None
    between = record.angles_rad[:, shift.ahead] - record.angles_rad[:, shift.behind]
    span = len(recent.angles_rad)
    spans = between[len(between) % span :].reshape(-1, span).mean(axis=1)
    steps = np.abs(np.diff(spans[np.isfinite(spans)]))
    wander = 1.5 * np.median(steps) if len(steps) > 3 else 0.0
    # A ring-down's mean over this window errs by much less than its standard deviation.
    if shift.size_rad < max(LEAST_SHIFT_RAD, OVER_WANDER * wander) + 1.5 * np.nanstd(
        between[-span:]
    ):
        return None
    return shift.told(sites)


def steady_for_s(record: Record, baseline: Baseline) -> float:
    """For how long the steady angles have been far nearer to their last than to the baseline."""
    span = round(STEADY_S / record.step_s)
    ends = range(len(record.angles_rad), span - 1, -span)
    means = [_mean(record.angles_rad[end - span : end], np.ones(span)) for end in ends]
    whole, *shifts = (_shift(each - means[0]) for each in (baseline.angles_rad, *means))
    alike = takewhile(lambda shift: whole and shift and shift.size_rad < whole.size_rad / 3, shifts)
    # The earliest of those may still hold the end of the move.
    return max(0, len(list(alike)) - 1) * STEADY_S


class Step(NamedTuple):
    text: str
    ago_s: float
    """How long before the record's end it began."""
    fallen: str | None
    """The site that fell behind most, if the grid is no longer anywhere near where it was."""


class StepWatch:
    """Give it the last `STEP_RECORD_S` about once a second."""

    def __init__(self, sites: tuple[str, ...]) -> None:
        self._sites = sites
        self._usual_rad, self._looks = 0.0, 0
        self._last_s, self._last_rad = -np.inf, 0.0

    def look(self, record: Record, time_s: float) -> Step | None:
        rows = round(STEP_S / record.step_s)
        angles, taper = record.angles_rad, np.hanning(rows + 2)[1:-1]
        if len(angles) < 2 * rows:
            return None
        before = _mean(angles[:rows], taper)
        shift = _shift(_mean(angles[-rows:], taper) - before)
        if shift is None:
            return None
        since_s = time_s - self._last_s
        if since_s < STEP_RECORD_S + STEP_S:
            self._last_rad = max(self._last_rad, shift.size_rad)
            return None
        between = angles[:, shift.ahead] - angles[:, shift.behind]
        usual_rad = (
            OVER_USUAL_STEP * self._usual_rad if self._looks >= _FIRST_LOOKS else LEAST_SHIFT_RAD
        )
        least_rad = max(LEAST_STEP_RAD, usual_rad, self._last_rad / 2 * (since_s < SETTLING_S))
        if shift.size_rad < least_rad + 0.6 * max(
            np.nanstd(between[:rows]), np.nanstd(between[-rows:])
        ):
            self._looks = min(self._looks + 1, _USUAL_LOOKS)
            self._usual_rad += (min(shift.size_rad, least_rad) - self._usual_rad) / self._looks
            return None
        self._last_s, self._last_rad = time_s, shift.size_rad
        bends = np.nan_to_num(np.abs(np.diff(angles, 2, axis=0))).max(axis=1)
        onset = int(np.argmax(bends > bends.max() / 2)) + 1
        swung = _shift(steady_baseline(record.last(STEP_S / 3)).angles_rad - before)
        far = swung is not None and swung.size_rad > FAR_RAD
        fallen = self._sites[shift.behind] if far else None
        return Step(shift.told(self._sites), (len(angles) - onset) * record.step_s, fallen)


class _Shift(NamedTuple):
    size_rad: float
    ahead: int
    behind: int

    def told(self, sites: tuple[str, ...]) -> str:
        degrees = np.degrees(self.size_rad)
        between = f"from {sites[self.behind]} to {sites[self.ahead]}"
        return f"the angle {between} has moved by {degrees:.1f}°"


def _shift(apart_rad: Floats) -> _Shift | None:
    """Whole turns are lost across a restart or a long gap, and mean nothing."""
    known = np.flatnonzero(np.isfinite(apart_rad))
    if len(known) < 2:
        return None
    shift = np.angle(np.exp(1j * (apart_rad[known] - apart_rad[known[0]])))
    return _Shift(float(np.ptp(shift)), int(known[shift.argmax()]), int(known[shift.argmin()]))


def _mean(angles_rad: Floats, weights: Floats) -> Floats:
    """Over the rows that have any site. A site that lacks more than a few of those is NaN."""
    known = np.isfinite(angles_rad)
    weights = weights * known.any(axis=1)
    if 2 * np.count_nonzero(weights) < len(weights) or not weights.any():
        return np.full(angles_rad.shape[1], np.nan)
    held = weights @ known
    sums = weights @ np.where(known, angles_rad, 0.0)
    return np.where(held > 0.9 * weights.sum(), sums / np.maximum(held, 1e-300), np.nan)
