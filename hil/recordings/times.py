"""Time columns in any spelling, to seconds: since 1970 in UTC, or as the file counts them."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings.dates import days_since_1970
from hil.recordings.job import SECONDS_PER_UNIT, Job
from hil.recordings.names import split_unit
from hil.recordings.numerals import bare

DAY_S = 86400.0
_ROLES = {
    "time": r"(utc|gps|local|unix|epoch|elapsed|rel(ative)?)?(date)?"
    r"(time(stamp)?s?|b?tnow|t|ts|soc|epoch|utc)(utc|gmt|local)?|zeit(stempel)?|uhrzeit|temps|heure|tiempo|hora",
    "date": r"date(utc)?|datum|fecha",
    "fraction": r"frac(sec|tion)?",
}
_SUFFIX = r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>[a-z]{1,5})? ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?"
_STAMP = re.compile(
    r"(?:(?P<date>.{6,}?)(?:,? +|[t_:-]))??(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d?)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?)?" + _SUFFIX,
    re.I | re.ASCII,
)
_COMPACT_STAMP = re.compile(
    r"(?P<date>\d{8})[t_ ](?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d+))?" + _SUFFIX,
    re.I | re.ASCII,
)
_LOOKS_LIKE_STAMP = re.compile(
    r"(?:[a-z]{3,9},? ){0,2}\d[^;|\t]{0,30}?(?:(?<=\d):\d\d|[t_]\d{6})[\w:.,+ -]{0,24}"
    r"|\d{1,4}([-/.])\w{1,9}\1\d{1,4}",
    re.I,
)
# Counts that only an absolute time reaches: (least value, seconds a count, seconds at 1970).
_EPOCH_COUNTS = (
    (6.7e17, 1e-9, 0.0),
    (6.2e17, 1e-7, 62135596800.0),  # .NET ticks, as openPDC writes them
    (1e14, 1e-6, 0.0),
    (1e11, 1e-3, 0.0),
    (1e8, 1.0, 0.0),
)
_SPREADSHEET_1970, _MATLAB_1970 = 25569, 719529


def time_role(header: str) -> str:
    """'time', 'date', 'fraction' (of a second), or nothing."""
    name, unit = split_unit(header)
    if not name and unit in SECONDS_PER_UNIT:
        return "time" if unit == "s" else "fraction"
    letters = re.sub(r"[\W_]", "", re.sub(r"\(.*\)|\[.*\]", "", name)).lower()
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, letters)), "")


def is_stamp(cell: str) -> bool:
    """Whether a cell looks like a date, a time of day or both."""
    return bool(_LOOKS_LIKE_STAMP.fullmatch(cell))


def offset_s(text: str) -> float:
    """The seconds in an offset from UTC such as '+05:30', '-0600' or '-6h30'."""
    found = re.fullmatch(r"([-+]?)(\d\d??)[:h]?(\d\d)?", text.strip(), re.I)
    return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0)) if found else 0


def count_scale(counts: Floats, header_unit: str, job: Job) -> tuple[float, float]:
    """A numeric time's count at 1970 or 0, and seconds a count: as stated, or by size and step."""
    distinct = np.unique(counts[np.abs(counts) < 1e20])
    if len(distinct) < 2:
        return 0.0, 1.0 if not len(distinct) or abs(distinct[0]) < 1e11 else 0.0
    size, step = float(np.median(distinct)), float(np.median(np.diff(distinct)))
    unit = job.options.time_unit or (header_unit if header_unit in SECONDS_PER_UNIT else "")
    if unit == "days" or (not unit and step < 1e-4 and 2e4 < size < 1e6):
        return _MATLAB_1970 if size > 5e5 else _SPREADSHEET_1970 if size > 2e4 else 0, DAY_S
    if unit:
        return 0.0, SECONDS_PER_UNIT[unit]
    for least, seconds, origin_s in _EPOCH_COUNTS:
        if size >= least:
            return origin_s / seconds, seconds
    if not 1e-4 <= step <= 2.001:
        raise InputError(f"times go up by {step:g} a row, in no stated unit; give --time-unit")
    if (
        step >= 1
        and (job.options.rate or 0) > 1
        and job.options.rate
        and not (counts % 1 > 0).any()
        and len(distinct) == len(counts)
    ):
        job.note(f"the times count the rows, which were spaced at --rate {job.options.rate:g}")
        return 0.0, 1 / (step * job.options.rate)
    if step >= 1 and 2 * len(distinct) > len(counts):
        job.note(f"times go up by {step:g} a row, and are taken as seconds (see --time-unit)")
    return 0.0, 1.0


def fraction_scale(largest: float, header_unit: str) -> float:
    """Seconds a count within the second: by its unit, or else by the least base that it fits."""
    if header_unit in SECONDS_PER_UNIT:
        return SECONDS_PER_UNIT[header_unit]
    return 1 / next((base for base in (1, 1e3, 1e6) if largest < base), 2**24)


class BrokenStamp(InputError):
    """A cell that is no time. --rate overrides it."""


class StampReader:
    """Reads written times run by run. The dates wait for the end, when their order is known."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._date_numbers: dict[str, int] = {}
        self._first_lines: dict[str, int] = {}
        self._zone_names: set[str] = set()
        self._leap_stamps: set[tuple[float, int]] = set()
        self._quarters: set[float] = set()  # of the day, that times fall in

    def parts(self, stamps: NDArray[np.str_], lines: NDArray[np.int64]) -> Floats:
        """The three arguments of `seconds`, which must wait until all stamps have been read."""
        known: dict[str, tuple[float, int, bool]] = {}  # a long table repeats each stamp
        cells = stamps.tolist()
        for cell, line in zip(cells, lines.tolist(), strict=True):
            if cell not in known:
                known[cell] = self._parse(" ".join(bare(cell).split()), line)
        self._leap_stamps.update((second, day) for second, day, leaps in known.values() if leaps)
        parts = np.array([known[cell] for cell in cells], float).reshape(-1, 3).T
        self._quarters.update(np.unique(parts[0][np.isfinite(parts[0])] // (DAY_S / 4)).tolist())
        return parts

    def _parse(self, text: str, line: int) -> tuple[float, int, bool]:
        """Seconds into the day in UTC, the date's number (-1: none), and if it is a leap second."""
        stamp = _STAMP.fullmatch(text) or _COMPACT_STAMP.fullmatch(text)
        if not stamp:
            if not re.search(r"\d", text):
                return math.nan, -1, False
            if re.fullmatch(r"(\S+ )?\d\d:\d\d[.,]\d+", text):
                raise BrokenStamp(
                    f"line {line}: {text!r} has lost its hour, as when a spreadsheet saves the "
                    "file; use the original export, or --rate if no row is missing"
                )
            raise BrokenStamp(
                f"line {line}: {text!r} is not a time; check --time-column, or give --rate"
            )
        hour, minute = int(stamp["hour"]), int(stamp["minute"])
        second = float(f"{stamp['second'] or 0}.{stamp['fraction'] or 0}")
        if hour > (12 if stamp["half"] else 24) or minute > 59 or second >= 61:
            raise BrokenStamp(f"line {line}: {text!r} is not a time of day")
        if stamp["half"]:
            hour = hour % 12 + (12 if stamp["half"][0] in "pP" else 0)
        seconds = 3600 * hour + 60 * minute + second
        if stamp["offset"]:
            seconds -= offset_s(stamp["offset"])
        elif stamp["zone"]:
            self._meet_zone(stamp["zone"].upper(), line)
        return seconds, self._date_number(stamp["date"], line), second >= 60

    def _meet_zone(self, name: str, line: int) -> None:
        self._zone_names.add("UTC" if name in ("Z", "GMT") else name)
        if len(self._zone_names) > 1:
            raise InputError(f"line {line}: the time zone changes to {name}; export in UTC")
        if "UTC" not in self._zone_names:
            self._job.note(f"the zone name {name} has no single offset; times are taken as UTC")

    def _date_number(self, date: str | None, line: int) -> int:
        if date is None:
            return -1
        self._first_lines.setdefault(date, line)
        return self._date_numbers.setdefault(date, len(self._date_numbers))

    def seconds(self, time_s: Floats, date_numbers: Floats, leaping: Floats) -> Floats:
        time_s = self._dated(time_s, date_numbers)
        leap_s = self._dated(*np.array(list(self._leap_stamps)).reshape(-1, 2).T)
        # One row at second 60 is only a rounding of 59.9996.
        if len(np.unique(leap_s)) > 1 and np.ptp(leap_s) < 1:
            self._job.note("times after the leap second are one second later than written")
            time_s = time_s + ((time_s >= np.floor(leap_s.min())) & (leaping == 0))
        return time_s

    def _dated(self, time_s: Floats, date_numbers: Floats) -> Floats:
        if self._first_lines:
            days = np.array([*days_since_1970(self._first_lines, self._job), math.nan])
            return time_s + DAY_S * days[date_numbers.astype(int)]
        if max(self._quarters, default=0) > 2 and self._quarters.isdisjoint((1, 2)):
            return np.where(time_s < DAY_S / 2, time_s + DAY_S, time_s)  # through midnight
        return time_s
