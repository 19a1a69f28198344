"""Is the law feeding a large swing, or holding back a grid that swings in spite of it?

No model can say: it may be the model that has gone wrong. So the output is halved for a few
seconds. A swing that the law feeds then grows more slowly, and any other grows faster, be it an
unstable grid or a forced oscillation. Unless the answer is plain, the full output returns for as
long again, and the half is set against the mean of before and after.
"""

from typing import Literal

import numpy as np

from hil.arrays import Floats

PHASE_S = 3.0
SHARE = 0.5
CLEAR_PER_S = 0.025
PLAIN_PER_S = 0.15
"""Differences in the rate of growth."""
_SETTLES_S = 0.5
_SPACING_S = 0.15

Finding = Literal["feeds", "grid grows", "steady"]


class Trial:
    def __init__(self, recent: Floats, frames_per_s: int) -> None:
        """`recent` is what the law asked for in the last `PHASE_S`, a row for each frame."""
        self._frames_per_s = frames_per_s
        self._rates = [growth_per_s(recent, frames_per_s)]
        self._frames: list[Floats] = []

    @property
    def halved(self) -> bool:
        return len(self._rates) == 1

    def add(self, feedback: Floats) -> Finding | None:
        self._frames.append(feedback)
        if len(self._frames) < (PHASE_S + _SETTLES_S) * self._frames_per_s:
            return None
        settled, self._frames = self._frames[round(_SETTLES_S * self._frames_per_s) :], []
        self._rates.append(growth_per_s(np.array(settled), self._frames_per_s))
        before, half, *after = self._rates
        if not after:
            plain = before - half > PLAIN_PER_S or (before > CLEAR_PER_S and half < -CLEAR_PER_S)
            return "feeds" if plain else None
        if (before + after[0]) / 2 - half > CLEAR_PER_S and after[0] > -CLEAR_PER_S:
            return "feeds"
        return "grid grows" if min(before, after[0]) > CLEAR_PER_S else "steady"


def growth_per_s(swing: Floats, frames_per_s: int) -> float:
    """Of the one oscillation that rules the columns: v[k] = a v[k−d] − r²ᵈ v[k−2d]."""
    lag = max(1, round(_SPACING_S * frames_per_s))
    swing = swing[lag:] - swing[:-lag]
    earlier = np.column_stack([swing[lag:-lag].ravel(), swing[: -2 * lag].ravel()])
    squared = -np.linalg.lstsq(earlier, swing[2 * lag :].ravel())[0][1]
    return float(np.log(max(squared, 1e-3)) * frames_per_s / (2 * lag))
