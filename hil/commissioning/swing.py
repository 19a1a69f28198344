"""Holds the test signals of `hil check --pulse` to the swing rule of the controller's probe."""

from collections.abc import Callable
from math import inf
from time import monotonic

import numpy as np

from hil.control.governor import Governor
from hil.pmu import Sample
from hil.rig.rig import Rig

LISTEN_S = 10.0
"""Nothing goes out until the ambient swing has been heard for this long."""
STALE_S = 0.5
"""A site's last frequency stands in for this long. After that its swing is out of sight."""
_HELD_BACK = 0.9


class SwingWatch:
    """Give it every sample. It serves all converters in turn, as one's swing outlasts its test."""

    def __init__(self, rig: Rig, largest_pu: float, clock: Callable[[], float] = monotonic) -> None:
        self._clock, self._sighted_s = clock, -inf
        self._rig, sites = rig, len(rig.sites)
        self._governor = Governor(
            sites, rig.grid.frames_per_s, rig.control.max_swing_hz, largest_pu
        )
        self._frequency_hz, self._seen_s = np.full((2, sites), np.nan)
        self._testing = False
        self._heard_s = 0.0
        self._sent: list[float] = []
        self._blind = 0
        self._worst_site = 0

    @property
    def has_listened(self) -> bool:
        return self._heard_s >= LISTEN_S

    @property
    def share(self) -> float:
        """How much of the full signal may go out now."""
        return self._governor.share if self._in_sight and self.has_listened else 0.0

    @property
    def must_stop(self) -> bool:
        return self._governor.shut or not self._in_sight

    @property
    def _in_sight(self) -> bool:
        """By this host's clock too, as streams that stop give no sample to say so."""
        return self._clock() - self._sighted_s <= STALE_S

    def start(self) -> None:
        self._governor.start_small()
        self._testing, self._sent, self._blind = True, [], 0

    def stop(self) -> None:
        self._testing = False

    def add(self, sample: Sample) -> None:
        frequency_hz = sample.frequency_hz[: len(self._seen_s)]
        known = np.isfinite(frequency_hz)
        self._frequency_hz[known], self._seen_s[known] = frequency_hz[known], sample.time_s
        stale = sample.time_s - self._seen_s > STALE_S
        blind = stale.any() or np.isnan(self._seen_s).all()
        self._sighted_s = -inf if blind else self._clock()
        if self._in_sight:
            self._governor.add(self._frequency_hz, self._testing and self.has_listened)
            self._heard_s += self._rig.setup.step_s
        if self._testing:
            self._sent.append(self.share)
            self._blind += not self._in_sight
            self._worst_site = self._governor.worst_site

    def restraint(self) -> tuple[float, str, str] | None:
        """If the last test was held back: the rms share of its later half, why, and the remedy."""
        later = self._sent[len(self._sent) // 2 :] or [0.0]
        share = float(np.sqrt(np.mean(np.square(later))))
        if share >= _HELD_BACK:
            return None
        if 4 * self._blind >= len(self._sent):
            return share, "gaps in the PMUs' data", "mend the PMUs' data, which must show the swing"
        why = f"the swing at {self._rig.site_names[self._worst_site]}"
        limit_hz = self._rig.control.max_swing_hz
        mend = f"try when the grid is calmer, or raise control.max_swing_hz from {limit_hz:g}"
        return share, why, mend
