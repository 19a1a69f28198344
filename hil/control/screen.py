"""Frame-by-frame checks on the measurements and the links: the faults that may pass."""

from collections.abc import Sequence
from math import inf, isfinite, remainder, tau
from statistics import median
from typing import NamedTuple

import numpy as np

from hil.arrays import Bools, Floats
from hil.control.messages import Link
from hil.control.settings import Setup
from hil.control.supervisor import RAMP_OUT_S
from hil.pmu.sample import Quality, Sample

BRIDGE_S = 0.12
"""A site is extrapolated, or a lost frame's values are held, for this long. Then they are lost."""

# A swing of 1 rad at 1 Hz stays under both. Faults and switching exceed them, but briefly.
JUMP_RAD_S = 6.0
JUMP_HZ_S = 8.0
ERRATIC_S = 0.5
"""Jumping for this long is no grid's doing. Each calm frame takes a quarter of a frame off."""
WILD_RAD = 1.0
"""Nor is a lasting jump this large. It is believed only once the output has been withdrawn."""

FROZEN_ANGLE_RAD = 1e-3
"""An angle is frozen if it repeats while it should have turned this far: ten integer steps."""
ROUNDING_HZ = 0.0005
FROZEN_FREQUENCY_RAD = 0.01
"""A frequency is frozen if it repeats while its own angle slips this far from it."""
COARSE_HZ = 0.01
"""A slower slip does not count: some PMUs report frequency no more finely."""

CLOCK_DRIFT = 1e-4
"""The most by which the host's clock may run fast or slow, in s/s."""

_FROZEN = "repeats a frozen value"
_CAUSES = {
    Quality.UNSYNCHRONISED: "has lost its GPS lock",
    Quality.IMPLAUSIBLE: "sends impossible values or time stamps",
    Quality.INVALID: "sends invalid data",
    Quality.MISSING: "sends no data",
}


class _Suspicion(NamedTuple):
    """Of a site whose value is absent or repeated."""

    frames: int = 0
    cause: str | None = None
    """Why it cannot be used, if that is known."""
    due_rad: float = 0.0
    """How far a repeated angle should have turned."""
    slip_rad: float = 0.0
    """How far the angle has turned from where a repeated frequency would have taken it."""


def bridge_frames(setup: Setup) -> int:
    return max(1, int(BRIDGE_S * setup.frames_per_s))


class DataScreen:
    """Decides which sites of a sample can be used, and when too much has been bridged."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._patience = bridge_frames(setup)
        self._last_rad = self._last_hz = np.full(len(setup.sites), np.nan)
        self._suspects: dict[int, _Suspicion] = {}
        self.flaw: str | None = None
        """What is wrong with the last sample."""
        self.dead: list[int] = []
        """The sites whose flaw has lasted too long to be bridged."""

    def usable(self, sample: Sample, frames: int) -> Bools | None:
        """The sites to use, or None for all. `frames` have passed since the last sample."""
        # One product shows both a repeated value (0) and an absent one (NaN).
        turned_rad, changed_hz = (
            sample.angle_rad - self._last_rad,
            sample.frequency_hz - self._last_hz,
        )
        products = (turned_rad * changed_hz).tolist()
        if not self._suspects and all(products) and isfinite(sum(products)):
            self._last_rad, self._last_hz = sample.angle_rad, sample.frequency_hz
            return None
        self._suspects = {
            site: self._examine(sample, site, frames)
            for site, product in enumerate(products)
            if not 0 < abs(product) < inf
        }
        self._last_rad, self._last_hz = sample.angle_rad, sample.frequency_hz
        self.flaw, self.dead = None, []
        bad = {site: suspicion for site, suspicion in self._suspects.items() if suspicion.cause}
        if bad:
            site, others = max(bad, key=lambda site: bad[site].frames), len(bad) - 1
            self.flaw = f"PMU {self._setup.sites[site]} {bad[site].cause}"
            if others:
                self.flaw += f", and {others} more cannot be used"
            self.dead = [site for site in bad if bad[site].frames > self._patience]
        else:
            return None
        usable = np.ones(len(self._setup.sites), bool)
        usable[list(bad)] = False
        return usable

    def _examine(self, sample: Sample, site: int, frames: int) -> _Suspicion:
        """Integer formats and still benches repeat values too: a repeat must also be impossible."""
        angle_rad, frequency_hz = sample.angle_rad.item(site), sample.frequency_hz.item(site)
        known = self._suspects.get(site, _Suspicion())
        # A blackout of all sites is not counted against this one.
        counted = min(frames, self._patience + 1)
        if not isfinite(angle_rad + frequency_hz):
            quality = sample.quality.item(site) & Quality.UNUSABLE or Quality.INVALID
            cause = next(cause for flag, cause in _CAUSES.items() if quality & flag)
            return _Suspicion(counted + (known.frames if known.cause else 0), cause)

        turned_rad = angle_rad - self._last_rad.item(site)
        same_frequency = frequency_hz == self._last_hz.item(site)
        if turned_rad != 0 and not same_frequency:
            return _Suspicion()
        off_hz, rad_per_hz = (
            frequency_hz - self._setup.nominal_hz,
            tau * frames * self._setup.step_s,
        )
        due_rad = slip_rad = 0.0
        if turned_rad == 0:
            # A frequency that is frozen too may happen to be nominal. Then the other sites tell.
            off_hz = max(abs(off_hz), self._typical_off_hz(sample) if same_frequency else 0)
            due_rad = known.due_rad + rad_per_hz * max(0, off_hz - ROUNDING_HZ)
        elif isfinite(turned_rad):
            slip_rad = known.slip_rad + remainder(turned_rad - rad_per_hz * off_hz, tau)
            slip_rad -= max(-rad_per_hz * COARSE_HZ, min(rad_per_hz * COARSE_HZ, slip_rad))
        impossible = due_rad > FROZEN_ANGLE_RAD or abs(slip_rad) > FROZEN_FREQUENCY_RAD
        # One repeat may be chance, even in floating point.
        frozen = known.cause or (impossible and known.frames)
        return _Suspicion(known.frames + counted, _FROZEN if frozen else None, due_rad, slip_rad)

    def _typical_off_hz(self, sample: Sample) -> float:
        present_hz = filter(isfinite, sample.frequency_hz.tolist())
        return median(abs(each_hz - self._setup.nominal_hz) for each_hz in present_hz)


class JumpScreen:
    """Ignores a spike, believes a jump that lasts, and finds fault with jumps that go on."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._patience = bridge_frames(setup)
        self._per_limit = setup.frames_per_s / np.array(
            [[JUMP_HZ_S / setup.nominal_hz], [JUMP_RAD_S]]
        )
        self._in_a_row = 0
        self._wild = False
        self._jumping_s = 0.0
        self.site = ""
        """The one that last jumped the furthest."""
        self.fault: str | None = None

    def is_spike(self, movement: Floats, frames: int) -> bool:
        """`movement` is the conditioner's, over this many frames."""
        excess = np.abs(movement) * self._per_limit
        if excess.item(excess.argmax()) <= frames:  # several times quicker than max()
            self._in_a_row, self._wild = 0, False
            self._jumping_s = max(0.0, self._jumping_s - self._setup.step_s / 4)
            if not self._jumping_s:
                self.fault = None
            return False
        self.site = self._setup.sites[excess.max(axis=0).argmax()]
        self._in_a_row += 1
        self._wild |= bool(np.abs(movement[1]).max() > WILD_RAD)
        overdue_s = (self._in_a_row - self._patience) * self._setup.step_s
        weight_s = ERRATIC_S if self._wild and overdue_s > 0 else self._setup.step_s
        self._jumping_s = min(ERRATIC_S, self._jumping_s + weight_s)
        if self._jumping_s == ERRATIC_S and not self.fault:
            self.fault = f"PMU {self.site} keeps jumping faster than a grid can move"
        return overdue_s <= (RAMP_OUT_S if self._wild else 0)


class DelayScreen:
    """Notices that the loop has become slower, or quicker, than the one that was identified.

    The host's clock is not trusted to agree with GPS, only to run steadily. So the delay, a
    sample's age plus half the longest round trip, is known only against its usual value. That is
    the least seen until gains rest on it. Then it follows the median, as slowly as clocks drift.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._patience = bridge_frames(setup)
        self.forget()

    def forget(self) -> None:
        """Take the present delay as the usual one."""
        self._usual_s = inf
        self._unusual_frames = 0
        self._fault: str | None = None

    @property
    def unusual_for_s(self) -> float:
        return self._unusual_frames * self._setup.step_s

    def fault(self, sample: Sample, links: Sequence[Link], learning: bool) -> str | None:
        """While `learning`, a shorter delay becomes the usual one."""
        trip_s = max([link.round_trip_s for link in links])
        delay_s = sample.arrival_s - sample.time_s + trip_s / 2
        if learning or self._usual_s == inf:
            self._usual_s = min(self._usual_s, delay_s)
        extra_s = delay_s - self._usual_s
        if abs(extra_s) <= self._setup.control.max_extra_delay_s:
            drift_s = CLOCK_DRIFT * self._setup.step_s
            self._usual_s += drift_s if extra_s > 0 else -drift_s
            self._unusual_frames, self._fault = 0, None
            return None
        self._unusual_frames += 1
        if self._unusual_frames == self._patience + 1:
            how = "grown" if extra_s > 0 else "shrunk"
            self._fault = f"the loop delay has {how} by {abs(extra_s) * 1000:.0f} ms"
        return self._fault


def link_fault(name: str, link: Link) -> str | None:
    if link.fault:
        return f"converter {name} {link.fault}"
    return f"converter {name} has lost its gains, as after a restart" if link.lost_gains else None
