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
"""A rate of growth, or a difference of two, that counts."""
GROWING_PER_S, PLAIN_PER_S = 0.1, 0.075
"""A swing that grew this fast, and slows by this much more than a forced one does as it builds up,
needs no more proof and cannot wait for it. One that dies away at half the output can wait: it may
be a fault's ring-down.
"""
GRAVE_RAD = np.radians(65)
"""Near the loss of synchronism all growth slows, and no return to the full output is risked."""
WIDE_RAD = np.radians(30)
"""So wide a swing is read from the angles. What the law asks for is then full of harmonics."""
GONE = 0.3
"""Of its size, for a swing to have all but ended."""
FADE_S = 0.4
_SETTLES_S = 0.5
_ITERATIONS = 8

Finding = Literal["feeds", "grid grows", "holds back", "unproven", "ring-down"]


class Trial:
    def __init__(self, feedback: Floats, angles_rad: Floats, frames_per_s: int) -> None:
        """What `add` takes, over the last `PHASE_S`, a row for each frame."""
        self._frames_per_s = frames_per_s
        self._wide = np.ptp(angles_rad, axis=1).max() > WIDE_RAD
        recent = angles_rad if self._wide else feedback
        self._rates = [growth_per_s(recent, frames_per_s)]
        self._size = size_of(recent)
        self._frames: list[Floats] = []
        self._swing_rad = 0.0

    @property
    def halved(self) -> bool:
        return len(self._rates) == 1

    def add(self, feedback: Floats, angles_rad: Floats) -> Finding | None:
        """`angles_rad` are the sites', less their steady part."""
        self._frames.append(angles_rad.copy() if self._wide else feedback)
        self._swing_rad = max(self._swing_rad, float(np.ptp(angles_rad)))
        if len(self._frames) < (PHASE_S + _SETTLES_S) * self._frames_per_s:
            return None
        settled, self._frames = self._frames[round(_SETTLES_S * self._frames_per_s) :], []
        self._rates.append(growth_per_s(np.array(settled), self._frames_per_s))
        before, half, *after = self._rates
        if not after:
            plain = before > GROWING_PER_S and -CLEAR_PER_S < half < _forced(before) - PLAIN_PER_S
            grave = before > CLEAR_PER_S and before - half > CLEAR_PER_S
            return "feeds" if plain or (grave and self._swing_rad > GRAVE_RAD) else None
        # A swing that has all but gone was forced, and the forcing has ended.
        lasts = after[0] > -CLEAR_PER_S and size_of(np.array(settled)) > GONE * self._size
        if lasts and after[0] > half and (before + after[0]) / 2 - half > CLEAR_PER_S:
            return "feeds"
        if lasts and min(self._rates) > CLEAR_PER_S:
            return "grid grows"
        return "holds back" if half - (before + after[0]) / 2 > CLEAR_PER_S else "unproven"


def _forced(rate_per_s: float) -> float:
    """The rate one phase later, of a swing that grows by equal strides."""
    return rate_per_s / (1 + rate_per_s * (PHASE_S + _SETTLES_S))


def size_of(swing: Floats) -> float:
    return float(np.linalg.norm(swing.std(axis=0)))


def growth_per_s(swing: Floats, frames_per_s: int) -> float:
    """Of the one oscillation that rules the columns, fitted as A·exp(pole·t) and an offset.

    A recursion on the samples would take the harmonics of a saturated loop for damping.
    """
    ruling = np.linalg.svd(swing - swing.mean(axis=0), full_matrices=False)[0][:, 0]
    time_s = (np.arange(len(ruling)) - len(ruling) / 2) / frames_per_s
    taper, padded = np.sqrt(np.hanning(len(ruling) + 2)[1:-1]), 8 * len(ruling)
    peak = max(2, int(np.abs(np.fft.rfft(taper * ruling, padded)).argmax()))
    pole = 2j * np.pi * peak * frames_per_s / padded
    for _ in range(_ITERATIONS):
        wave = np.exp(pole * time_s)
        waves = np.column_stack([wave, time_s * wave])
        terms = taper[:, None] * np.column_stack([waves.real, -waves.imag, np.ones(len(wave))])
        found = np.linalg.lstsq(terms, taper * ruling)[0]
        size, slope = found[:2] + 1j * found[2:4]
        pole += (
            slope / size
            if abs(slope) < abs(size) / 2
            else np.exp(1j * np.angle(slope * size.conjugate())) / 2
        )
    return float(pole.real)
