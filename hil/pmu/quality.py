"""Whether a measurement may be used: by what its device says, and by common sense."""

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.pmu.data_codec import wrap_angle
from hil.pmu.frame import Stat, TimeQuality
from hil.pmu.sample import Quality

MAX_FREQUENCY_ERROR = 0.1  # of nominal; generators have tripped well before
MAX_MAGNITUDE = 1e7  # volts or amperes
_MIN_MAGNITUDE = 1e-30  # a phasor of zero has no angle
_MAX_ANGLE_RAD = 2 * np.pi + 1e-3  # some devices count from 0 to 2π
_FIRST_USELESS_CLOCK_CODE = 7  # no better than 1 ms, which is 18° at 50 Hz


def stat_quality(stat: NDArray[np.uint16], time_quality: int) -> NDArray[np.uint8]:
    """The quality of each station by its own report. The trigger bit is not a fault."""
    bad_time = (stat & (Stat.UNSYNCHRONISED | Stat.SORTED_BY_ARRIVAL)) != 0
    bad_time |= time_quality & TimeQuality.CLOCK >= _FIRST_USELESS_CLOCK_CODE
    bad_data = (stat & Stat.DATA_ERROR) != 0
    return (bad_data * Quality.INVALID + bad_time * Quality.UNSYNCHRONISED).astype(np.uint8)


class Plausibility:
    """Limits for an array whose rows are angle, magnitude and frequency, a column a channel."""

    def __init__(self, nominal_hz: Floats) -> None:
        ones = np.ones_like(nominal_hz)
        error_hz = MAX_FREQUENCY_ERROR * nominal_hz
        self._low = np.array([-np.pi * ones, _MIN_MAGNITUDE * ones, nominal_hz - error_hz])
        self._high = np.array([np.pi * ones, MAX_MAGNITUDE * ones, nominal_hz + error_hz])
        self._all_within = np.ones(self._low.shape, bool).tobytes()

    def passes(self, values: Floats) -> bool:
        # On arrays this small, comparing bytes is several times quicker than all().
        within = self._all_within
        return (values >= self._low).tobytes() == within == (values <= self._high).tobytes()

    def judge(self, values: Floats) -> NDArray[np.uint8]:
        """Return each channel's quality, and wrap angles in place."""
        angle_rad = values[0]
        unwrapped = (np.abs(angle_rad) > np.pi) & (np.abs(angle_rad) <= _MAX_ANGLE_RAD)
        angle_rad[unwrapped] = wrap_angle(angle_rad[unwrapped])
        absent = np.isnan(values).any(axis=0)
        impossible = ((values < self._low) | (values > self._high)).any(axis=0)
        return np.asarray(absent * Quality.INVALID + impossible * Quality.IMPLAUSIBLE, np.uint8)
