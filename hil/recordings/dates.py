"""Calendar dates in any order of day, month and year."""

import re
from datetime import date

from hil.errors import InputError
from hil.recordings.job import Job

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_EPOCH = date(1970, 1, 1)


def days_since_1970(first_lines: dict[str, int], job: Job) -> list[int]:
    """Read a file's distinct dates, given with the line where each first stands."""
    orders = [job.options.date_order] if job.options.date_order else ["dmy", "mdy"]
    readings: dict[str, list[int]] = {order: [] for order in orders}
    for text, line in first_lines.items():
        days = {order: _day(text, order) for order in readings}
        for order, day in days.items():
            if day is None:
                del readings[order]
            else:
                readings[order].append(day)
        if not readings:
            raise InputError(
                f"line {line}: {text!r} is not a date in the order {' or '.join(days)}; "
                "check --date-order"
            )
    if len({tuple(days) for days in readings.values()}) == 1:
        return readings.popitem()[1]
    return _settle(readings, first_lines, job)


def _settle(readings: dict[str, list[int]], first_lines: dict[str, int], job: Job) -> list[int]:
    text, line = next(iter(first_lines.items()))
    if "." in text:  # nobody writes the month first with dots
        return readings["dmy"]
    spans = {order: max(days) - min(days) for order, days in readings.items()}
    if overnight := [order for order, span in spans.items() if span == 1]:
        return readings[overnight[0]]
    doubt = f"line {line}: {text!r} may have the day or the month first"
    if len(first_lines) > 1 or not job.alone:
        raise InputError(f"{doubt}; give --date-order dmy or mdy")
    job.note(f"{doubt}; took the day, which changes no signal (--date-order mdy for the other)")
    return readings["dmy"]


def _day(text: str, order: str) -> int | None:
    text = _WEEKDAY.sub("", text.lower())
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[a-z]+", text)
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (date(full_year(int(year)), month_number, int(day)) - _EPOCH).days
    except (ValueError, OverflowError):
        return None


def full_year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 70 else 2000)
