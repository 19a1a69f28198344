"""One instant of all sites, as the controller receives it."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats


class Quality(IntFlag):
    """What is known against one site's value in one sample."""

    GOOD = 0
    MISSING = 1  # no frame came in time
    INVALID = 2  # STAT reports a data error, or the value is marked as absent
    UNSYNCHRONISED = 4  # the PMU has lost its time source
    IMPLAUSIBLE = 8  # a value or time stamp that cannot be true, whatever STAT says
    BACKUP = 16  # taken from the redundant source; usable
    UNUSABLE = MISSING | INVALID | UNSYNCHRONISED | IMPLAUSIBLE


class Sample(NamedTuple):
    """One aligned instant of n sites. The arrays have shape (n,).

    A site's values are NaN exactly where its quality has a bit of `Quality.UNUSABLE`.
    """

    index: int  # type: ignore[assignment]  # frames since the epoch; strictly rising
    time_s: float  # index / rate
    arrival_s: float  # the caller's clock when the sample was released
    angle_rad: Floats  # wrapped to [-pi, pi]
    magnitude: Floats
    frequency_hz: Floats
    quality: NDArray[np.uint8]
