"""Bring a column down to about 10 rows a second, and keep what lies under 2.5 Hz as it is."""

import numpy as np

from hil.arrays import Floats

RATE = 10.0
LONGEST_BRIDGED_GAP_S = 0.25
# In new steps either side. It stops what would fold into the band to under a thousandth.
_REACH, _KAISER_BETA = 4, 6.5


def thinning_factor(step_s: float) -> int:
    return max(1, int(1.05 / (step_s * RATE)))


def thinned(values: Floats, step_s: float, factor: int, is_angle: bool) -> Floats:
    """Every `factor`th row, filtered with no delay. Angles come out unwrapped."""
    known = np.flatnonzero(np.isfinite(values))
    rows = np.arange(len(values))
    filled = np.interp(rows, known, np.unwrap(values[known]) if is_angle else values[known])
    filled[: known[0]] = filled[known[-1] + 1 :] = np.nan
    for at in np.flatnonzero((np.diff(known) - 1) * step_s > LONGEST_BRIDGED_GAP_S):
        filled[known[at] + 1 : known[at + 1]] = np.nan
    lags = np.arange(-_REACH * factor + 1, _REACH * factor)
    taps = np.sinc(lags / factor) * np.kaiser(len(lags), _KAISER_BETA)
    padded = np.pad(filled, lags[-1], constant_values=np.nan)
    return np.convolve(padded, taps / taps.sum(), "valid")[::factor].copy()
