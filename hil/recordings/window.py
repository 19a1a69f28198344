"""The part of a recording that --start and --end choose."""

import math

import numpy as np

from hil.errors import InputError
from hil.recordings.job import Job
from hil.recordings.times import DAY_S, StampReader


def window_s(first_s: float, last_s: float, job: Job) -> tuple[float, float]:
    """The first and the last time to keep, of a recording that has these."""
    start, end = job.options.start, job.options.end
    start_s = first_s if start is None else _time_s("--start", start, first_s, job)
    end_s = last_s if end is None else _time_s("--end", end, first_s, job)
    if (start, end) != (None, None) and min(end_s, last_s) <= max(start_s, first_s):
        raise InputError(
            f"--start and --end leave nothing: they choose {start_s - first_s:.6g} to "
            f"{end_s - first_s:.6g} s of a recording that lasts {last_s - first_s:.6g} s"
        )
    return max(start_s, first_s), min(end_s, last_s)


def _time_s(flag: str, given: float | str, first_s: float, job: Job) -> float:
    """Seconds into the recording or since 1970, a date and time, or a time of day."""
    try:
        seconds = float(given)
        time_s = seconds if seconds > 1e8 and first_s > 1e8 else first_s + seconds
    except ValueError:
        time_s = _written_s(str(given), first_s, job)
    if not math.isfinite(time_s):
        raise InputError(
            f"{flag} is seconds from the start, or a time such as 14:05:30 or "
            f"2024-03-25T14:05:30Z, not {given!r}"
        )
    return time_s


def _written_s(text: str, first_s: float, job: Job) -> float:
    reader = StampReader(job)
    try:
        parts = reader.parts(np.array([text]), np.array([0]))
        time_s = float(reader.seconds(*parts)[0])
    except InputError:
        return math.nan
    if parts[1, 0] >= 0:
        return time_s
    # A time of day is the one nearest to the start.
    return first_s + (time_s - first_s + DAY_S / 2) % DAY_S - DAY_S / 2
