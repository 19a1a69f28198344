"""Stamps that cannot be the times of the rows: all alike, too coarse, or in bunches."""

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings.job import Job

_FEWEST_ROWS = 10
_FEWEST_BUNCHES = 5
_LONGEST_BUNCH_S = 2.5


def mended(time_s: Floats, job: Job) -> Floats:
    """The times of rows in the file's order. Broken stamps need --rate, which overrides them."""
    rate = job.options.rate
    if len(time_s) >= _FEWEST_ROWS and (time_s == time_s[0]).all():
        if rate is None:
            raise InputError(f"all {len(time_s)} rows have the same time stamp; give --rate")
        return evenly(len(time_s), job, "are all the same") + time_s[0]
    starts = _bunches(time_s)
    if starts is None:
        return _spread_coarse(time_s, rate)
    rows, period_s = np.median(np.diff(starts)), float(np.median(np.diff(time_s[starts])))
    if rate is None or abs(rows / period_s / rate - 1) > 0.2:
        raise InputError(
            f"the time stamps come in bunches, {rows:.0f} rows every {period_s:.3g} s, and cannot "
            f"be when the rows were measured; if those are evenly spaced, give --rate "
            f"{rows / period_s:.3g}"
        )
    job.note(f"the time stamps come in bunches; the rows were spaced at --rate {rate:g}")
    # A bunch that comes far too late follows a gap.
    lags_s = time_s[starts] - starts / rate
    jumps_s = np.diff(lags_s, prepend=lags_s[0])
    lost = np.cumsum(np.where(jumps_s > 0.75 * period_s, np.rint(jumps_s * rate), 0))
    bunch = np.maximum(np.searchsorted(starts, np.arange(len(time_s)), "right") - 1, 0)
    return lags_s[0] + (np.arange(len(time_s)) + lost[bunch]) / rate


def evenly(rows: int, job: Job, fault: str) -> Floats:
    rate = job.options.rate or 1
    job.note(f"the time stamps {fault}; the rows were spaced at --rate {rate:g}, with no gaps")
    return np.arange(rows) / rate


def _bunches(time_s: Floats) -> NDArray[np.int64] | None:
    """The first row of each but the first, if rows crowd together and then pause, time and again.

    A logger that stamps rows as they arrive does that, and so does a wrong time base.
    """
    steps = np.diff(time_s)
    if len(steps) < _FEWEST_ROWS or not (steps >= 0).all() or (usual_s := np.median(steps)) == 0:
        return None
    pauses = np.flatnonzero(steps > 4 * usual_s)
    if len(pauses) < _FEWEST_BUNCHES:
        return None
    short_s, period_s, long_s = np.quantile(np.diff(time_s[pauses + 1]), [0.2, 0.5, 0.8])
    is_regular = long_s < 1.5 * short_s and period_s < _LONGEST_BUNCH_S
    return pauses + 1 if is_regular and np.median(steps[pauses]) > 0.3 * period_s else None


def _spread_coarse(time_s: Floats, rate: float | None) -> Floats:
    """Where several rows in turn share each stamp, space them at the stated rate."""
    if rate is None:
        return time_s
    starts = np.flatnonzero(np.diff(time_s, prepend=np.nan) != 0)
    if len(starts) < 2 or 2 * len(starts) > len(time_s):
        return time_s
    # The first stamp's rows may begin late; the second's begin on time.
    even_s = time_s[starts[1]] + (np.arange(len(time_s)) - starts[1]) / rate
    resolution_s = np.median(np.diff(time_s[starts]))
    if not (np.abs(even_s - time_s) < resolution_s).all():
        raise InputError(
            f"rows share their time stamps, and are not an unbroken run at --rate {rate:g}; "
            "export the times with their fractions of a second"
        )
    return even_s
