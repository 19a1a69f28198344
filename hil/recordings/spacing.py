"""Find the even spacing behind time stamps that are rounded, jittered and have holes."""

from typing import NamedTuple

import numpy as np

from hil.arrays import Bools, Floats

_MAX_OFFSET_STEPS = 0.3
_MIN_SHARE_ON_GRID = 0.95
_CLUSTER_GAP_S = 60.0
_USUAL_RATES = (10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)


class Spacing(NamedTuple):
    """The instants origin_s + k · step_s."""

    origin_s: float
    step_s: float

    def position(self, time_s: Floats) -> Floats:
        return (time_s - self.origin_s) / self.step_s

    def offsets(self, time_s: Floats) -> Floats:
        position = self.position(time_s)
        return np.abs(position - np.rint(position))

    def holds(self, time_s: Floats) -> Bools:
        return self.offsets(time_s) < _MAX_OFFSET_STEPS

    def includes(self, other: "Spacing") -> bool:
        multiple = other.step_s / self.step_s
        in_phase = self.offsets(np.array([other.origin_s]))[0] < _MAX_OFFSET_STEPS
        return bool(in_phase) and abs(multiple - round(multiple)) < 1e-6 * multiple


def without_strays(time_s: Floats) -> slice:
    """The sorted times, less the few at either end that lie far from all the rest."""
    steps = np.diff(time_s)
    if not steps.any():
        return slice(None)
    step_s = float(np.median(steps[steps > 0]))
    breaks = np.flatnonzero(steps > max(_CLUSTER_GAP_S, 100 * step_s)) + 1
    starts, ends = np.r_[0, breaks], np.r_[breaks, len(time_s)]
    sizes = ends - starts
    large = sizes > sizes.max() / 10
    first_s, last_s = time_s[starts[large][0]], time_s[ends[large][-1] - 1]
    distance_s = np.maximum(first_s - time_s[ends - 1], time_s[starts] - last_s)
    kept = distance_s <= 100 * sizes * step_s
    return slice(starts[kept][0], ends[kept][-1])


def find_spacing(time_s: Floats) -> Spacing | None:
    """The spacing of two or more distinct sorted times, or None if they are uneven."""
    steps = np.diff(time_s)
    # The median step is the spacing unless most frames are lost; then the short steps are.
    for rough_s in np.quantile(steps, [0.5, 0.1], method="lower"):
        single = steps[np.abs(steps / rough_s - 1) < 0.45]
        spacing = _best_near(float(single.mean()), time_s)
        if spacing.step_s >= 1e-5 and spacing.holds(time_s).mean() >= _MIN_SHARE_ON_GRID:
            return spacing
    return None


def _best_near(rough_s: float, time_s: Floats) -> Spacing:
    """Prefer a whole frame rate, then a short decimal, if it fits as well as a fitted step."""
    elapsed_s = time_s - time_s[0]
    slots = np.r_[0, np.cumsum(np.rint(np.diff(time_s) / rough_s))]
    slots -= slots.mean()
    fitted_s = float(slots @ elapsed_s / (slots @ slots))
    nearest = max(round(1 / rough_s), 1)
    usual = min(_USUAL_RATES, key=lambda rate: abs(rate - nearest))
    round_s = [1 / usual, 1 / nearest, *(round(fitted_s, digits) for digits in range(7))]
    steps = [step_s for step_s in round_s if abs(step_s / rough_s - 1) < 0.05] + [fitted_s]
    spacings = [_with_step(step_s, time_s) for step_s in dict.fromkeys(steps)]
    misfits = [float(spacing.offsets(time_s).mean()) for spacing in spacings]
    enough = 1.5 * min(misfits) + 1e-4
    return next(each for each, misfit in zip(spacings, misfits, strict=True) if misfit <= enough)


def _with_step(step_s: float, time_s: Floats) -> Spacing:
    turns = np.exp(2j * np.pi * (time_s - time_s[0]) / step_s)
    origin_s = float(time_s[0] + step_s * np.angle(turns.mean()) / (2 * np.pi))
    # PMUs report at whole multiples of the step, so within rounding that is what the stamps mean.
    whole_s = round(origin_s / step_s) * step_s
    return Spacing(
        whole_s if abs(whole_s - origin_s) < min(1e-3, step_s / 10) else origin_s, step_s
    )
