"""A continuous time scale across leap seconds."""

from hil.pmu.frame import Frame, TimeQuality

_SAME_LEAP_S = 120


class LeapSeconds:
    """Counts the leap seconds that streams report while we listen. Sources share one count.

    An added second repeats a SOC, and only the "occurred" bit tells the two apart. That bit stays
    set for a day and then clears with no step in SOC, so its rising edge is what counts.
    """

    def __init__(self) -> None:
        self._soc: int | None = None  # the first second after the latest leap
        self._before_s = self._after_s = 0

    @property
    def total_s(self) -> int:
        return self._after_s

    def offset_s(self, previous: Frame | None, frame: Frame) -> int:
        """Seconds to add to the SOC of `frame`, which follows `previous` in its stream."""
        occurred = frame.time_quality & TimeQuality.LEAP_OCCURRED
        if occurred and previous and _leaps(previous, frame) and not self._is_counted(frame):
            deleted = frame.time_quality & TimeQuality.LEAP_DELETED
            self._soc, self._before_s = frame.soc, self._after_s
            self._after_s += -1 if deleted else 1
        if self._soc is None or frame.soc > self._soc or occurred:
            return self._after_s
        return self._before_s

    def _is_counted(self, frame: Frame) -> bool:
        return self._soc is not None and abs(frame.soc - self._soc) < _SAME_LEAP_S


def _leaps(previous: Frame, frame: Frame) -> bool:
    """The bit alone could be a glitch: the leap must have been announced, or show in the stamps."""
    if previous.time_quality & TimeQuality.LEAP_OCCURRED:
        return False
    if previous.time_quality & TimeQuality.LEAP_PENDING:
        return 0 <= frame.soc - previous.soc < _SAME_LEAP_S
    return frame.soc == previous.soc and frame.fracsec < previous.fracsec
