"""Measures a converter's sign and response time from the PMUs, with a train of small pulses.

Power put into a bus advances the voltage angles around it at once, and then speeds up the rotors.
Each site's change of angle is regressed on its own past, which takes out the swings, and on past
changes of the command u:

    Δθ[k] = c + Σ a_i Δθ[k−i] + Σ b_l Δu[k−l]

The sign is that of the model's response to a step, where it stands clearest of its standard error.
The b alone would not do: exciters answer with a dip that can be clearer than the jump. The first
large b of that sign gives the delay round the whole loop, which needs no clock but the PMUs' own.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from hil.arrays import Floats

ROUND_S = 10.0
MOST_ROUNDS = 8
"""Pulses go on, a round at a time, until the response is beyond doubt."""
LONGEST_DELAY_S = 0.8
LEAST_RATE = 25
"""Frames a second. Slower frames blur the jump into the dip, and the sign can come out wrong."""
_PULSE_S = 0.1
_OWN_LAGS = 4
_LARGE = 0.6
"""As a share of the largest."""
_BEFORE_DIP_S = 0.1
# In standard errors. Noise alone reaches the first in about 1 of 400 tests of 200 sites.
_CLEAR = 5.0
_BEYOND_DOUBT = 8.0


class Response(NamedTuple):
    sign: int
    delay_s: float
    site: int
    """Where it showed best."""
    beyond_doubt: bool


class PulseTest:
    def __init__(self, size_pu: float, frames_per_s: int) -> None:
        self.response: Response | None = None
        self._size_pu, self._frames_per_s = size_pu, frames_per_s
        self._random = np.random.default_rng(0)
        self._rounds: list[Floats] = []

    def next_train(self) -> Floats | None:
        """A command for each frame of a round: ±size in random order, with no net energy."""
        if len(self._rounds) >= MOST_ROUNDS or (self.response and self.response.beyond_doubt):
            return None
        width = max(1, round(_PULSE_S * self._frames_per_s))
        signs = np.tile([1.0, -1.0], round(ROUND_S * self._frames_per_s / width / 2))
        return self._size_pu * np.repeat(self._random.permutation(signs), width)

    def add(self, train: Floats, angles_rad: Floats) -> None:
        """Row k holds frame k's angles, NaN if lost. `train[k]` was commanded on seeing them,
        and may be smaller than `next_train` asked.
        """
        rows = np.column_stack([train, angles_rad])
        # A row of NaN keeps the regression from reaching across the pause between rounds.
        self._rounds.append(np.vstack([rows, np.full_like(rows[0], np.nan)]))
        rows = np.vstack(self._rounds)
        self.response = _find_response(rows[:, 0], rows[:, 1:], 1 / self._frames_per_s)


def _find_response(commands_pu: Floats, angles_rad: Floats, step_s: float) -> Response | None:
    lags = round(LONGEST_DELAY_S / step_s)
    turns = (np.diff(angles_rad, axis=0) + np.pi) % (2 * np.pi) - np.pi
    pushes = sliding_window_view(np.diff(commands_pu), lags)[:-1, ::-1]
    tables = [_table(turn, pushes) for turn in turns.T]
    site = int(np.argmax([abs(_fit(table, lags)[0]).max() for table in tables]))
    # Each lag before the command can have arrived would only add its noise to the step response.
    sizes = abs(_fit(tables[site], lags)[0])
    first = max(0, int(np.argmax(sizes >= _LARGE * sizes.max())) - ceil(_BEFORE_DIP_S / step_s))
    terms, response = _fit(tables[site][:, first:], lags - first)
    clearest = int(abs(response).argmax())
    score, sign = float(abs(response[clearest])), int(np.sign(response[clearest]))
    if score < _CLEAR:
        return None
    rising = sign * terms[: clearest + 1]
    lag = first + int(np.argmax(rising >= _LARGE * rising.max()))
    return Response(sign, (lag + 1) * step_s, site, score >= _BEYOND_DOUBT)


def _table(turn: Floats, pushes: Floats) -> Floats:
    """The regression's whole rows: Δu by lag, Δθ by lag, 1, and last Δθ itself."""
    lags = pushes.shape[1]
    own = sliding_window_view(turn, _OWN_LAGS)[lags - _OWN_LAGS : -1, ::-1]
    table = np.column_stack([pushes, own, np.ones(len(own)), turn[lags:]])
    return table[np.isfinite(table).all(axis=1)]


def _fit(table: Floats, lags: int) -> tuple[Floats, Floats]:
    """By lag: b, and Δθ after a step of u. Both are in standard errors."""
    regressors, target = table[:, :-1], table[:, -1]
    spare = len(target) - regressors.shape[1]
    if spare < regressors.shape[1] or np.ptp(target) == 0 or not regressors[:, :lags].any():
        return np.zeros(lags), np.zeros(lags)
    inverse = np.linalg.pinv(regressors)
    fitted = inverse @ target
    noise = np.linalg.norm(target - regressors @ fitted) / np.sqrt(spare)

    def scores(estimator: np.ndarray) -> Floats:
        errors = noise * np.linalg.norm(estimator, axis=1)
        return estimator @ target / np.where(errors > 0, errors, np.inf)

    stepped = lfilter([1.0], np.r_[1.0, -fitted[lags:-1]], inverse[:lags], axis=0)
    return scores(inverse[:lags]), scores(stepped)
