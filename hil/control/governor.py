"""How large a test signal may be: as large as the grid's answer allows, and no larger.

A site's swing is the rms of its frequency without the system's slow drift, and also the rms of
that less the mean of all sites. Its limit is the rig's, or twice its ambient swing if that is
more. The *use* is the share of the room between the ambient swing and that limit that is taken, in
power, at the worst site. The signal starts tiny and grows while the use is low. A gate shuts it
off while the use is high.
"""

import math
from collections import deque

import numpy as np

from hil.arrays import Floats

FIRST_PU = 0.01
AGAIN = 0.25
"""A signal that was sent before starts from this share of the size at which it ended."""
DOUBLING_S = 2.5
OVER_AMBIENT = 2.0
AIMED_USE = 0.2
"""A weak mode's swing comes and goes, so the mean must lie well under the limit."""
SHUT_USE, OPEN_USE = 0.55, 0.4
SHUT_S, OPEN_S = 0.5, 2.0

_BLOCK_S = 0.25
_QUICK_S, _SLOW_S = 1.5, 8.0
_OFFSET_S = 10.0
_DRIFT_HZ = 0.15
"""The whole system's frequency drifts more slowly than this, and the probe has no part in it."""
_AMBIENT_SPAN_S, _AMBIENT_SPANS = 2.0, 150
_DIES_S = 60.0
"""Until this long after a test, the swing may still be the test's doing."""


class Governor:
    """Give it every frame, testing or not. `share` is how much of the largest signal may go out."""

    def __init__(self, sites: int, frames_per_s: int, limit_hz: float, largest_pu: float) -> None:
        self._frames = np.zeros((max(1, round(_BLOCK_S * frames_per_s)), sites))
        self._block_s = len(self._frames) / frames_per_s
        self._count = 0
        self._limit_hz = limit_hz
        self._first = min(1 / 8, FIRST_PU / largest_pu)
        self._high_pass = _high_pass(frames_per_s, len(self._frames))
        self._filter_state: Floats | None = None
        self._offsets_hz = np.zeros(sites)
        self._quick, self._slow, self._ambient, self._span = np.zeros((4, 2 * sites))
        self._spans: deque[Floats] = deque(maxlen=_AMBIENT_SPANS)
        self._span_blocks = 0
        self._idle_s = math.inf
        self._size, self._gate = self._first, 1.0
        self._borne = 0.0
        self.share = self._first
        self.shut = False
        """The swing is so near its limit that nothing may go out."""
        self.worst_site = 0

    def start_small(self, same_signal: bool = False) -> None:
        self._size = self.share = max(self._first, AGAIN * self._borne * same_signal)

    def add(self, frequency_hz: Floats, testing: bool) -> None:
        """Each site's frequency in one frame, NaN where it is not known."""
        self._frames[self._count] = frequency_hz
        self._count += 1
        if self._count < len(self._frames):
            return
        self._count = 0
        power = self._power()
        self._quick += (power - self._quick) * self._block_s / _QUICK_S
        self._slow += (power - self._slow) * self._block_s / _SLOW_S
        self._slow = np.minimum(self._slow, self._most)
        felt = testing and self.share > self._first
        self._idle_s = 0.0 if felt else self._idle_s + self._block_s
        if self._idle_s > _DIES_S:
            self._learn_ambient(power)
        self._regulate(testing)

    def _power(self) -> Floats:
        """The mean square of the block. A site that is not known counts as still."""
        known = np.isfinite(self._frames)
        seen = known.any(axis=1)
        if not seen.all():
            self._filter_state = None
            return 0 * self._quick
        common = np.where(known, self._frames, 0).sum(axis=1) / known.sum(axis=1)
        apart = np.where(known, self._frames - common[:, None], self._offsets_hz) - self._offsets_hz
        self._offsets_hz += apart.mean(axis=0) * self._block_s / _OFFSET_S
        if self._filter_state is None:
            self._filter_state = np.array([common[0], 0.0])
        filtered = self._high_pass @ np.concatenate([common, self._filter_state])
        common, self._filter_state = filtered[:-2], filtered[-2:]
        return np.mean(np.hstack([apart + common[:, None], apart]) ** 2, axis=0)

    def _learn_ambient(self, power: Floats) -> None:
        """The mean, with the largest spans cut down so that a disturbance is not taken as usual."""
        self._span += power
        self._span_blocks += 1
        if self._span_blocks * self._block_s >= _AMBIENT_SPAN_S:
            self._spans.append(self._span / self._span_blocks)
            self._span, self._span_blocks = 0 * self._span, 0
            spans = np.array(self._spans)
            self._ambient = np.minimum(spans, 5 * np.median(spans, axis=0)).mean(axis=0)

    @property
    def _most(self) -> Floats:
        """Each limit, as a power."""
        return np.maximum(self._limit_hz**2, OVER_AMBIENT**2 * self._ambient)

    def _regulate(self, testing: bool) -> None:
        room = self._most - self._ambient
        uses = (self._quick - self._ambient) / room
        quick, slow = uses.max(), ((self._slow - self._ambient) / room).max()
        self.worst_site = int(uses.argmax()) % self._frames.shape[1]
        self.shut = bool(quick > (OPEN_USE if self.shut else SHUT_USE))
        step = -self._block_s / SHUT_S if self.shut else self._block_s / OPEN_S
        self._gate = min(1.0, max(0.0, self._gate + step))
        if testing:
            # The quick reading only restrains growth: its chance peaks are the gate's affair.
            use = max(slow, min(quick, AIMED_USE), 1e-9)
            haste = min(1.0, max(-1.0, math.log(AIMED_USE / use) / 3))
            self._size *= 2 ** (haste * self._block_s / DOUBLING_S)
            self._size = min(1.0, max(self._first, self._size))
            self._borne = self._size
        self.share = self._size * self._gate


def _high_pass(frames_per_s: int, frames: int) -> Floats:
    """Of the second order, for a whole block: from [values, state] to [filtered values, state].

    The state is the drift and its rate, which follow the values as a damped mass on a spring.
    """
    turn, rows = 2 * np.pi * _DRIFT_HZ / frames_per_s, np.eye(frames + 2)
    drift, rate = rows[-2], rows[-1]
    filtered = []
    for value in rows[:-2]:
        filtered.append(value - drift - np.sqrt(2) * rate)
        rate = rate + turn * filtered[-1]
        drift = drift + turn * rate
    return np.array([*filtered, drift, rate])
