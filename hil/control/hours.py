"""Hours of the week as a rig writes them: "09:00-16:00", or "Mon-Fri 22:00-04:00"."""

import re
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY = f"({'|'.join(_DAYS)})[a-z]*"
_TIME = r"(\d\d?)(?:[:.](\d\d))?"
_SPAN = re.compile(rf"\s*(?:{_DAY}(?:\s*[-–]\s*{_DAY})?\s+)?{_TIME}\s*[-–]\s*{_TIME}\s*", re.I)
_MINUTES_A_DAY = 24 * 60


class Span(NamedTuple):
    """One that passes midnight belongs to the day on which it starts."""

    days: frozenset[int]
    start_min: int
    length_min: int

    def holds(self, when: datetime) -> bool:
        back, since_min = divmod(60 * when.hour + when.minute - self.start_min, _MINUTES_A_DAY)
        return since_min < self.length_min and (when.weekday() + back) % 7 in self.days


def parse_span(text: str) -> Span:
    found = _SPAN.fullmatch(text)
    hour, minute, end_hour, end_minute = (
        (int(part or 0) for part in found.groups()[2:]) if found else (0, 0, 0, 0)
    )
    start, end = 60 * hour + minute, 60 * end_hour + end_minute
    if not found or start == end or max(minute, end_minute) > 59 or max(start + 1, end) > 1440:
        raise ValueError(f'hours are written "09:00-16:00" or "Mon-Fri 9-16", not {text!r:.60}')
    first = _DAYS.index((found[1] or "mon").lower())
    last = _DAYS.index((found[2] or found[1] or "sun").lower())
    days = frozenset((first + later) % 7 for later in range((last - first) % 7 + 1))
    return Span(days, start, (end - start) % _MINUTES_A_DAY or _MINUTES_A_DAY)


def time_zone(name: str) -> tzinfo:
    try:
        return UTC if name == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f'this system knows no time zone {name!r:.60}; they are named as "Europe/Oslo" is'
        ) from None
