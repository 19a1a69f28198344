"""Floating-point FREQ fields that hold the deviation from nominal, as some devices send them."""

import numpy as np

from hil.pmu.configuration import Configuration
from hil.pmu.data_codec import Measurements
from hil.pmu.frame import Stat

MAX_DEVIATION_HZ = 2.0


class Deviations:
    """A station sends deviations if all that it has sent is near 0 Hz, and not all of it is 0.

    One value further off settles for good that it does not. So a glitch of an ordinary device,
    and a device that counts in mHz, stay implausible.
    """

    def __init__(self, configuration: Configuration) -> None:
        stations = configuration.stations
        self._nominal_hz = np.array([station.nominal_hz for station in stations], float)
        self._possible = np.array([station.float_frequency for station in stations], bool)
        self._shown = np.zeros(len(stations), bool)
        self.are_possible = bool(self._possible.any())

    def add_nominal(self, measurements: Measurements) -> None:
        """In place."""
        size_hz = np.abs(measurements.frequency_hz)
        valid = measurements.stat & Stat.DATA_ERROR == 0
        self._possible &= ~(valid & (size_hz >= MAX_DEVIATION_HZ))
        self._shown = self._possible & (self._shown | (valid & (size_hz > 0)))
        measurements.frequency_hz[self._shown] += self._nominal_hz[self._shown]
        self.are_possible = bool(self._possible.any())
