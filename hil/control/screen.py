"""Frame-by-frame checks on the measurements and the links: the faults that may pass."""

from collections.abc import Sequence

import numpy as np

from hil.arrays import Bools, Floats
from hil.control.messages import Link
from hil.control.settings import Setup
from hil.pmu.sample import Quality, Sample

BRIDGE_S = 0.12
"""A site's last value may stand in for it this long. Then the output is withdrawn."""

# A swing of 1 rad at 1 Hz stays under both. Faults and switching exceed them, and last.
JUMP_RAD_S = 6.0
JUMP_HZ_S = 8.0

FROZEN_DRIFT_RAD = 1e-3
"""A value is frozen if it repeats while the grid's angle turned this far: ten integer steps."""

CLOCK_DRIFT = 1e-4
"""The most by which the host's clock may run fast, in s/s."""

_CAUSES = {
    Quality.UNSYNCHRONISED: "has lost its GPS lock",
    Quality.IMPLAUSIBLE: "sends impossible values or time stamps",
    Quality.INVALID: "sends invalid data",
    Quality.MISSING: "sends no data",
}


class DataScreen:
    """Decides which sites of a sample can be used, and when too much has been bridged."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.bridge_frames = max(1, int(BRIDGE_S * setup.frames_per_s))
        self._jump_limits = setup.step_s * np.array([[JUMP_HZ_S / setup.nominal_hz], [JUMP_RAD_S]])
        self._last_angle = np.full(len(setup.sites), np.nan)
        self._repeats = np.zeros(len(setup.sites), int)
        self._drift_rad = np.zeros(len(setup.sites))
        self._bad_frames = np.zeros(len(setup.sites), int)
        self._clean = True
        self._jumps = 0
        self.fault: str | None = None

    def usable(self, sample: Sample, frames: int) -> Bools | None:
        """The sites to use, or None for all. `frames` have passed since the last sample."""
        previous, self._last_angle = self._last_angle, sample.angle_rad
        # One product finds both a repeated angle (0) and a missing one (NaN), as fast as any test.
        if self._clean and abs(np.sign(sample.angle_rad - previous).prod()) == 1:
            self.fault = None
            return None
        present = np.isfinite(sample.angle_rad)
        frozen = self._frozen(sample, previous, present)
        self._bad_frames = np.where(present, 0, self._bad_frames + frames)
        self._clean = not (self._bad_frames.any() or self._repeats.any())
        self.fault = self._describe(sample, frozen)
        usable = present & ~frozen
        return None if usable.all() else usable

    def _frozen(self, sample: Sample, previous: Floats, present: Bools) -> Bools:
        repeated = sample.angle_rad == previous
        self._repeats = np.where(repeated, self._repeats + 1, 0)
        if repeated.any():
            # If all sites repeat, their own frequency says how far they should have turned.
            off_hz = np.abs(sample.frequency_hz[present] - self._setup.nominal_hz)
            own_hz = np.abs(sample.frequency_hz - self._setup.nominal_hz)
            turn_rad = 2 * np.pi * self._setup.step_s * np.fmax(own_hz, np.median(off_hz))
            self._drift_rad = np.where(self._repeats > 1, self._drift_rad, 0) + turn_rad
        return (self._repeats > self.bridge_frames) & (self._drift_rad > FROZEN_DRIFT_RAD)

    def _describe(self, sample: Sample, frozen: Bools) -> str | None:
        failed = np.flatnonzero((self._bad_frames > self.bridge_frames) | frozen)
        if not len(failed):
            return None
        first = failed[0]
        quality = Quality(int(sample.quality[first]))
        causes = (cause for flag, cause in _CAUSES.items() if flag in quality)
        others = f", and {len(failed) - 1} more are at fault" if len(failed) > 1 else ""
        return f"PMU {self._setup.sites[first]} {next(causes, 'repeats a frozen value')}{others}"

    def spiked_site(self, movement: Floats, frames: int) -> int | None:
        """The site whose jump is to be ignored. A jump that lasts is believed in the end."""
        excess = np.abs(movement) / self._jump_limits
        if excess.max() <= frames or self._jumps >= self.bridge_frames:
            self._jumps = self._jumps if excess.max() > frames else 0
            return None
        self._jumps += 1
        return int(excess.max(axis=0).argmax())


class DelayScreen:
    """Notices that the loop has become slower than the one that was identified.

    The host's clock is not trusted to agree with GPS, only to run steadily. So lateness is
    measured from the earliest that samples have come, relative to their own stamps.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._patience = max(1, int(BRIDGE_S * setup.frames_per_s))
        self._late_frames = 0
        self.forget()

    def forget(self) -> None:
        """Take the present delay as the usual one."""
        self._earliest_s = self._quickest_trip_s = np.inf

    def fault(self, sample: Sample, links: Sequence[Link]) -> str | None:
        age_s = sample.arrival_s - sample.time_s
        trip_s = max(link.round_trip_s for link in links)
        self._earliest_s = min(self._earliest_s, age_s)
        if trip_s > 0:
            self._quickest_trip_s = min(self._quickest_trip_s, trip_s)
        extra_s = age_s - self._earliest_s + max(0.0, trip_s - self._quickest_trip_s) / 2
        if extra_s <= self._setup.control.max_extra_delay_s:
            self._earliest_s += CLOCK_DRIFT * self._setup.step_s
            self._late_frames = 0
            return None
        self._late_frames += 1
        if self._late_frames <= self._patience:
            return None
        return f"the loop delay has grown by {extra_s * 1000:.0f} ms"


def link_fault(setup: Setup, links: Sequence[Link]) -> str | None:
    for converter, link in zip(setup.converters, links, strict=True):
        if link.fault:
            return f"converter {converter.name} {link.fault}"
        if link.lost_gains:
            return f"converter {converter.name} has lost its gains, as after a restart"
    return None
