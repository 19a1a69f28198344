"""Find the steps, spikes and faults in ambient data.

An event is an abrupt start: a signal bends far more sharply than it did in the seconds before.
The ring-down that follows is the grid's own motion, so it stays, as does a growing oscillation.
"""

import numpy as np
from scipy import ndimage

from hil.arrays import Bools, Floats
from hil.identify.meter.signals import haste, runs

MEMORY_S = 5.0
# In medians of the absolute bend: 8 standard deviations of Gaussian noise.
THRESHOLD = 12.0
# Kicks that come more often than this are how the signal is, as under a square wave.
SHORTEST_MEAN_SPACING_S = 10.0


def find_events(step_s: float, signals: Floats) -> Bools:
    """Flag the samples of each column that an event disturbs. NaN is a gap and is never flagged.

    The columns may have any unit, but angles must be unwrapped. Use about 10 samples/s.
    """
    flags = np.zeros(signals.shape, dtype=bool)
    for column, values in enumerate(signals.T):
        flags[:, column] = _abrupt(step_s / haste(step_s), values)
    return flags & np.isfinite(signals)


def _abrupt(step_s: float, values: Floats) -> Bools:
    bend = np.abs(np.diff(values, 2, prepend=np.nan, append=np.nan))
    known = np.isfinite(bend)
    flags = np.zeros(len(values), dtype=bool)
    half = round(MEMORY_S / step_s / 2)
    if known.sum() <= 2 * half:
        return flags
    bend = bend[known]
    # A coarsely rounded signal stands still most of the time, and its median bend is 0.
    usual = np.median(bend[bend > 0]) if bend.any() else 0.0
    if bend.max() <= THRESHOLD * usual:
        return flags
    before = ndimage.median_filter(bend, 2 * half + 1, origin=half, mode="reflect")
    flags[known] = bend > THRESHOLD * np.maximum(before, usual)
    flags = ndimage.binary_dilation(flags, iterations=2)
    starts = len(runs(ndimage.binary_closing(flags, iterations=2)))
    return flags if starts * SHORTEST_MEAN_SPACING_S <= len(bend) * step_s else flags & False
