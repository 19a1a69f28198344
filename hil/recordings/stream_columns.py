"""The native columns of a C37.118 stream, the same for a capture and for a live recording."""

from collections import Counter

import numpy as np

from hil.arrays import Floats
from hil.pmu.configuration import Configuration, Station
from hil.pmu.data_codec import Measurements
from hil.pmu.quality import stat_quality
from hil.pmu.sample import Quality
from hil.recordings.names import ANGLES, clean


class StreamColumns:
    """Each station's frequency, and its first voltage and current: of positive sequence, if any."""

    def __init__(self, configuration: Configuration) -> None:
        stations = configuration.stations
        self.sites = _site_names(stations)
        phasor_count = sum(len(station.phasors) for station in stations)
        # Each column's place in: all magnitudes, all angles, all frequencies.
        columns: list[tuple[int, str, int]] = []
        first = 0
        for number, station in enumerate(stations):
            for kind in "vi":
                if (chosen := station.main_phasor(is_current=kind == "i")) is not None:
                    columns.append((number, f"{kind}mag", first + chosen))
                    columns.append((number, f"{kind}ang", phasor_count + first + chosen))
            columns.append((number, "freq", 2 * phasor_count + number))
            first += len(station.phasors)
        self.names = [f"{self.sites[number]}.{quantity}" for number, quantity, _ in columns]
        self._stations = np.array([number for number, _, _ in columns], int)
        self._places = np.array([place for _, _, place in columns], int)
        self._is_angle = np.array([quantity in ANGLES for _, quantity, _ in columns], bool)

    def values(self, measurements: Measurements) -> Floats:
        """A value for each name, whatever the status says."""
        parts = measurements.magnitude, measurements.angle_rad, measurements.frequency_hz
        return np.concatenate(parts)[self._places]

    def row(self, measurements: Measurements, time_quality: int) -> Floats:
        """A row to store: NaN where a station reports bad data, and for angles by a bad clock."""
        quality = stat_quality(measurements.stat, time_quality)[self._stations]
        bad = (quality & Quality.INVALID != 0) | ((quality != 0) & self._is_angle)
        return np.where(bad, np.nan, self.values(measurements))


def _site_names(stations: tuple[Station, ...]) -> list[str]:
    plain = [clean(station.name) or str(station.idcode) for station in stations]
    uses = Counter(name.casefold() for name in plain)
    return [
        name if uses[name.casefold()] == 1 else f"{name} #{number}"
        for number, name in enumerate(plain, 1)
    ]
