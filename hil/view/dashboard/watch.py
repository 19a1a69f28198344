"""What the server remembers of the snapshots: the latest, a little history, and their age."""

from collections import deque

from hil.identify.mode import Mode, least_damped
from hil.loop.snapshot import Snapshot

STALE_AFTER_S = 5.0
MAX_READINGS = 720
"""A day, at one every two minutes."""
RECENT_SNAPSHOTS = 60


class Watch:
    """Times passed in are on the server's monotonic clock."""

    def __init__(self) -> None:
        self.snapshot: Snapshot | None = None
        self.readings: deque[tuple[float, Mode]] = deque(maxlen=MAX_READINGS)
        self.recent_power_pu: deque[list[float]] = deque(maxlen=RECENT_SNAPSHOTS)
        self.heard_s = self._advanced_s = 0.0

    def add(self, snapshot: Snapshot, now_s: float) -> None:
        status, earlier = snapshot.status, self.snapshot.status if self.snapshot else None
        if not earlier or status.time_s != earlier.time_s:
            self._advanced_s = now_s
        if status.modes and (not earlier or status.modes != earlier.modes):
            self.readings.append((status.time_s, least_damped(status.modes)))
        self.recent_power_pu.append(status.power_pu)
        self.snapshot, self.heard_s = snapshot, now_s

    def staleness(self, now_s: float) -> str | None:
        """Why the page does not show the grid as it is now, if it does not."""
        if self.snapshot is None:
            return "Waiting for the controller."
        if now_s - self.heard_s > STALE_AFTER_S:
            return f"Stale: the controller has not reported for {now_s - self.heard_s:.0f} s."
        return None

    def silence(self, now_s: float) -> str | None:
        """The controller is alive, but has no PMU data."""
        if self.snapshot and not self.snapshot.status.time_s:
            return "No PMU data has come yet."
        if now_s - self._advanced_s <= STALE_AFTER_S:
            return None
        if self.snapshot and not self.snapshot.latency:
            return "The run in virtual time has stopped. This is how it stands."
        return f"No PMU data for {now_s - self._advanced_s:.0f} s: the modes are stale."
