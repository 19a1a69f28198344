"""Measures a converter's sign and response time from the PMUs, with a train of small pulses.

Power put into a bus advances the voltage angles around it at once. So each site's change of angle
is regressed on its own past, which takes out the swings, and on past changes of the command:

    Δθ[k] = c + Σ a_i Δθ[k−i] + Σ b_l Δu[k−l]

The first b that stands clear of the noise gives the sign. Where that first lobe peaks is the
delay round the whole loop, which needs no clock but the PMUs' own.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.arrays import Floats

DURATION_S = 12.0
LONGEST_DELAY_S = 0.8
_PULSE_S = 0.1
_OWN_LAGS = 4
_CLEAR = 5.5
"""In standard errors. Noise alone reaches this about once in a thousand tests of 200 sites."""


class Response(NamedTuple):
    sign: int
    delay_s: float
    site: int
    """Where it showed best."""


def pulse_train(size_pu: float, frames_per_s: int) -> Floats:
    """A command for each frame: ±size in random order, with no net energy."""
    width = max(1, round(_PULSE_S * frames_per_s))
    pairs = round(DURATION_S * frames_per_s / width / 2)
    signs = np.random.default_rng(0).permutation(np.tile([1.0, -1.0], pairs))
    return size_pu * np.repeat(signs, width)


def find_response(commands_pu: Floats, angles_rad: Floats, step_s: float) -> Response | None:
    """Row k holds frame k's angles, NaN if lost, and the command that was given on seeing them."""
    lags = round(LONGEST_DELAY_S / step_s)
    if len(commands_pu) < 4 * lags:
        return None
    turns = (np.diff(angles_rad, axis=0) + np.pi) % (2 * np.pi) - np.pi
    pushes = sliding_window_view(np.diff(commands_pu), lags)[:-1, ::-1]
    scores = np.array([_scores(turn, pushes) for turn in turns.T])
    site = int(abs(scores).max(axis=1).argmax())
    score = scores[site]
    if abs(score).max() < _CLEAR:
        return None
    # A lobe's foot may be clear at one site and not another, so take the first large one.
    lag = int(np.argmax(abs(score) >= max(_CLEAR, abs(score).max() / 3)))
    sign = int(np.sign(score[lag]))
    while lag + 1 < lags and sign * score[lag + 1] > sign * score[lag]:
        lag += 1
    return Response(sign, (lag + 1) * step_s, site)


def _scores(turn: Floats, pushes: Floats) -> Floats:
    """Each b in standard errors, for l = 1, 2, ..."""
    lags = pushes.shape[1]
    own = sliding_window_view(turn, _OWN_LAGS)[lags - _OWN_LAGS : -1]
    table = np.column_stack([pushes, own, np.ones(len(own)), turn[lags:]])
    table = table[np.isfinite(table).all(axis=1)]
    regressors, target = table[:, :-1], table[:, -1]
    spare = len(target) - regressors.shape[1]
    if spare < regressors.shape[1] or np.ptp(target) == 0:
        return np.zeros(lags)
    inverse = np.linalg.pinv(regressors)
    fitted = inverse @ target
    noise = np.linalg.norm(target - regressors @ fitted) / np.sqrt(spare)
    return fitted[:lags] / (noise * np.linalg.norm(inverse[:lags], axis=1))
