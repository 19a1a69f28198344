"""What every reader returns."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hil.arrays import Floats


@dataclass(frozen=True, eq=False)
class Recording:
    """Signals on one uniform time grid, with NaN in the gaps.

    A column is named SITE.QUANTITY: `vmag`, `vang` (rad), `imag`, `iang` (rad), `freq` (Hz),
    `delta` (rad), `omega` (pu), `probe` (pu), `power` or `reactive`. Angles may be wrapped.
    `notes` tells in plain sentences what the reader dropped or assumed.
    """

    time_s: Floats
    columns: dict[str, Floats]
    notes: tuple[str, ...] = ()
    skipped_s: float = 0.0
    """How long after the start of its files it begins."""

    @property
    def step_s(self) -> float:
        """The step between rows, free of the rounding that large epoch times carry."""
        first, last = float(self.time_s[0]), float(self.time_s[-1])
        steps = len(self.time_s) - 1
        rounding_s = 2 * float(np.spacing(max(abs(first), abs(last))))
        return float(simplest_step((last - first) / steps, rounding_s / steps))


def simplest_step(step_s: float, tolerance_s: float) -> Fraction:
    """A whole frame rate or a short decimal within the tolerance of `step_s`, else `step_s`."""
    candidates = [Fraction(1, max(round(1 / step_s), 1))]
    candidates += [round(Fraction(step_s), digits) for digits in range(7)]
    near = (step for step in candidates if step and abs(step - step_s) <= tolerance_s)
    return next(near, Fraction(step_s))
