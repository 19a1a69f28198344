"""One source as the receiver sees it: bytes in, readings at the rig's instants out."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hil.pmu.configuration import Configuration
from hil.pmu.data_codec import wrap_angle
from hil.pmu.decoder import Message, StreamDecoder
from hil.pmu.frame import Frame, FrameType
from hil.pmu.leap import LeapSeconds
from hil.pmu.sites import Picker, Reading, Site
from hil.pmu.timeline import Timeline

MIN_RATE, MAX_RATE = 10, 240  # frames per second
_SILENT_AFTER_S = 2.0


@dataclass
class Counts:
    """Data frames of one source."""

    frames: int = 0
    late: int = 0  # their instant had been released
    repeated: int = 0  # stamped like one of the last four
    implausible: int = 0  # by time stamp or by value


class Stamped(NamedTuple):
    number: int  # frames since the epoch at the source's own rate
    rate: int
    reading: Reading


class Source:
    def __init__(
        self,
        name: str,
        sites: Sequence[tuple[str, Site]],
        rate: int,
        require_sync: bool,
        leap_seconds: LeapSeconds,
    ) -> None:
        self.name = name
        self.decoder = StreamDecoder()
        self.timeline: Timeline[Stamped] = Timeline()
        self.configuration: Configuration | None = None
        self.problems: list[str] = []
        self.counts = Counts()
        self.interpolation_delay_s = 0.0
        self._sites = sites
        self._rig_rate = rate
        self._require_sync = require_sync
        self._leap_seconds = leap_seconds
        self._picker: Picker | None = None
        self._frame: Frame | None = None
        self._recent: deque[int] = deque(maxlen=4)
        self._newest: Stamped | None = None
        self._heard_s = -math.inf
        self._passed_over: dict[int, Configuration] = {}

    def admit(self, message: Message, now_s: float) -> list[Stamped]:
        """Return the frames that can be believed now that this one has come."""
        frame, configuration, measurements, _, _, problem = message
        if configuration is None or problem or frame.type is FrameType.CFG1:
            return []
        if configuration is not self.configuration and not self._adopt(configuration, now_s):
            return []
        self._heard_s = now_s
        if measurements is None or self._picker is None:
            return []
        soc = frame.soc + self._leap_seconds.offset_s(self._frame, frame)
        self._frame = frame
        rate, time_base = configuration.data_rate, configuration.time_base
        number = soc * rate + (frame.fracsec * rate + time_base // 2) // time_base
        reading = self._picker.read(measurements, frame.time_quality)
        self.counts.frames += 1
        if number in self._recent:
            self.counts.repeated += 1
            return []
        self._recent.append(number)
        stamped = tuple.__new__(Stamped, (number, rate, reading))
        return self.timeline.admit(stamped, number / rate, 1 / rate, now_s)

    def _adopt(self, configuration: Configuration, now_s: float) -> bool:
        """Follow this configuration, unless it is of a stream that merely shares the link.

        We move to another id code if it has more of our sites, or as many and ours is silent.
        """
        is_silent = now_s - self._heard_s > _SILENT_AFTER_S
        if not is_silent and self._passed_over.get(configuration.idcode) is configuration:
            return False
        picker = Picker(self._sites, configuration, self._require_sync)
        if self.configuration and self.configuration.idcode != configuration.idcode:
            gain = len(self.problems) - len(picker.problems)
            if gain < 0 or (gain == 0 and not is_silent):
                self._passed_over[configuration.idcode] = configuration
                return False
        self.configuration, self.problems = configuration, picker.problems
        self._picker = None if picker.finds_nothing else picker
        if not MIN_RATE <= (rate := configuration.data_rate) <= MAX_RATE:
            self._picker = None
            self.problems.append(
                f"source {self.name!r} sends {configuration.rate_hz:g} frames/s; "
                f"set it to {MIN_RATE} to {MAX_RATE}"
            )
        self.interpolation_delay_s = 1 / rate if self._picker and rate % self._rig_rate else 0.0
        return True

    def resample(self, stamped: Stamped) -> list[tuple[int, Reading]]:
        """The rig's instants since the frame before: picked where they meet, else interpolated."""
        number, rate, reading = stamped
        if rate == self._rig_rate:
            return [(number, reading)]
        previous, self._newest = self._newest, stamped
        follows = previous and (previous.number, previous.rate) == (number - 1, rate)
        readings = []
        first, last = ((at * self._rig_rate) // rate for at in (number - 1, number))
        for index in range(first + 1, last + 1):
            share = (index * rate - (number - 1) * self._rig_rate) / self._rig_rate
            if share == 1:
                readings.append((index, reading))
            elif previous and follows:
                readings.append((index, _between(previous.reading, reading, share)))
        return readings


def _between(before: Reading, after: Reading, share: float) -> Reading:
    change = after.values - before.values
    change[0] = wrap_angle(change[0])
    values = before.values + share * change
    values[0] = wrap_angle(values[0])
    return Reading(values, before.quality | after.quality, before.all_good and after.all_good)
