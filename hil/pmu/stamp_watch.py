"""Whether a live stream's time stamps advance at its rate."""

from collections import deque

import numpy as np

from hil.pmu.decoder import Message

_FEWEST_FRAMES, _MOST_FRAMES = 10, 1000


class StampWatch:
    """Frames with such stamps cannot be aligned, which would otherwise look like a bad link."""

    def __init__(self) -> None:
        self._stamps_s: deque[float] = deque(maxlen=_MOST_FRAMES)
        self._idcode: int | None = None
        self._rate_hz = 0.0

    def add(self, message: Message) -> None:
        frame, configuration = message.frame, message.configuration
        if message.measurements and configuration and self._idcode in (None, frame.idcode):
            self._idcode, self._rate_hz = frame.idcode, configuration.rate_hz
            self._stamps_s.append(frame.soc + frame.fracsec / configuration.time_base)

    @property
    def problem(self) -> str | None:
        if len(self._stamps_s) < _FEWEST_FRAMES or not self._rate_hz:
            return None
        steps_s = np.diff(self._stamps_s)
        if not steps_s.any():
            return f"all of {len(self._stamps_s)} frames have the same time stamp"
        # Frames that come twice, by two paths, leave half of the steps right.
        if np.quantile(np.abs(steps_s), 0.7) * self._rate_hz > 0.6:
            return None
        return (
            f"the time stamps come in bunches, {1e3 * np.median(np.abs(steps_s)):.3g} ms apart; "
            f"at {self._rate_hz:g} frames/s they must be {1e3 / self._rate_hz:.3g} ms apart"
        )
