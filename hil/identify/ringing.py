"""Fits a few damped sinusoids to the swing after a disturbance, to draw beside it.

    y(t) = Σ exp(σ t) (a cos ωt + b sin ωt) + c + d t

The poles are found by nonlinear least squares, one at a time, with the amplitudes projected out.
Ambient swings and converters at their limits bias it, so it describes, and verifies nothing.
"""

from math import tau
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from hil.arrays import Floats
from hil.identify.mode import BAND_HZ

MOST_MODES = 3
LEAST_S = 5.0
WORTH = 0.03
"""A further mode must explain this share of the variance."""
LEAST_EXPLAINED = 0.7
_DECAY_PER_S = (-3.0, 1.0)


class Ringing(NamedTuple):
    frequency_hz: float
    damping_ratio: float
    """Of the mode that carries the most of the swing."""
    explained: float
    """The share of the variance that the whole fit explains."""
    fitted: Floats


def fit_ringing(time_s: Floats, values: Floats) -> Ringing | None:
    """The times need not be evenly spaced. None if damped sinusoids do not describe the values."""
    if len(values) < 8 * MOST_MODES or np.ptp(time_s) < LEAST_S:
        return None
    time_s = time_s - time_s[0]
    poles = np.zeros(0)
    left = _residual(poles, time_s, values)
    total = left @ left
    if total <= 1e-20 * (values @ values):
        return None
    tried_hz = np.arange(*BAND_HZ, 0.01)[1:]
    spectrum = np.exp(-1j * tau * np.outer(tried_hz, time_s))
    for count in range(1, MOST_MODES + 1):
        start = np.append(poles, [-0.1, tried_hz[np.abs(spectrum @ left).argmax()]])
        bounds = np.tile(np.transpose([_DECAY_PER_S, BAND_HZ]), count)
        found = least_squares(_residual, start, bounds=bounds, args=(time_s, values))
        if left @ left - found.fun @ found.fun < WORTH * total:
            break
        poles, left = found.x, found.fun
    explained = float(1 - left @ left / total)
    if explained < LEAST_EXPLAINED:
        return None
    basis = _basis(poles, time_s)
    parts = (basis * np.linalg.lstsq(basis, values)[0])[:, 2:]
    energies = (parts.reshape(len(values), 2, -1).sum(axis=1) ** 2).sum(axis=0)
    decay, frequency_hz = poles.reshape(-1, 2)[energies.argmax()].tolist()
    ratio = -decay / abs(complex(decay, tau * frequency_hz))
    return Ringing(frequency_hz, ratio, explained, values - left)


def _basis(poles: Floats, time_s: Floats) -> Floats:
    waves = np.exp(np.outer(time_s, poles[::2] + 1j * tau * poles[1::2]))
    waves /= np.abs(waves).max(axis=0)
    return np.column_stack([np.ones_like(time_s), time_s, waves.real, waves.imag])


def _residual(poles: Floats, time_s: Floats, values: Floats) -> Floats:
    basis = _basis(poles, time_s)
    return values - basis @ np.linalg.lstsq(basis, values)[0]
