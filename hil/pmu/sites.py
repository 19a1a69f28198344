"""Where each site's signal is found, and how it is picked out of a data frame."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError
from hil.pmu.configuration import Configuration, Station
from hil.pmu.data_codec import Measurements
from hil.pmu.quality import Plausibility, stat_quality
from hil.pmu.sample import Quality


@dataclass(frozen=True)
class Site:
    """One phasor and its station's frequency.

    `station` is a name or an id code, and may be left out if the stream has only one. Without
    `phasor`, the station's positive-sequence voltage is taken, or else its first.
    """

    source: str
    station: str | int | None = None
    phasor: str | None = None
    backup: "Site | None" = None


class Reading(NamedTuple):
    """Some channels at one instant."""

    values: Floats  # rows: angle, magnitude, frequency; NaN where unusable
    quality: NDArray[np.uint8]
    all_good: bool


def locate(site: Site, configuration: Configuration) -> tuple[int, int]:
    """Return the site's place among the stream's stations and among all its phasors."""
    stations = configuration.stations
    place = _locate_station(site.station, stations)
    phasors_before = sum(len(station.phasors) for station in stations[:place])
    return place, phasors_before + _locate_phasor(site.phasor, stations[place])


def _locate_station(wanted: str | int | None, stations: Sequence[Station]) -> int:
    found = [at for at, each in enumerate(stations) if wanted in (None, each.name, each.idcode)]
    if len(found) == 1:
        return found[0]
    present = _listing(f"{each.name!r} (id {each.idcode})" for each in stations)
    if wanted is None:
        raise InputError(f"name a station; the stream has {present}")
    if found:
        raise InputError(f"more than one station is {wanted!r}; choose by id code from {present}")
    raise InputError(f"there is no station {wanted!r}; the stream has {present}")


def _locate_phasor(wanted: str | None, station: Station) -> int:
    phasors = station.phasors
    if wanted is None:
        found = [] if (main := station.main_phasor()) is None else [main]
    else:
        found = [at for at, each in enumerate(phasors) if each.name == wanted]
    if len(found) == 1:
        return found[0]
    amount = "more than one" if found else "no"
    what = "voltage phasor" if wanted is None else f"phasor {wanted!r}"
    present = _listing(repr(each.name) for each in phasors)
    raise InputError(f"station {station.name!r} has {amount} {what}; it has {present}")


def _listing(items: Iterable[str]) -> str:
    return ", ".join(items) or "none"


class Picker:
    """Takes some sites' values out of the data frames of one configuration, and judges them.

    A site that is not in the stream is named in `problems` and reads as missing.
    """

    def __init__(
        self, sites: Sequence[tuple[str, Site]], configuration: Configuration, require_sync: bool
    ) -> None:
        self.problems: list[str] = []
        places = np.zeros((len(sites), 2), dtype=np.intp)
        self._not_found: NDArray[np.uint8] = np.zeros(len(sites), np.uint8)
        for column, (name, site) in enumerate(sites):
            try:
                places[column] = locate(site, configuration)
            except InputError as error:
                self.problems.append(f"site {name!r} on source {site.source!r}: {error}")
                self._not_found[column] = Quality.MISSING
        self.finds_nothing = bool(self._not_found.all())
        if self.finds_nothing:
            return

        self._stations, phasors = places.T
        count = sum(len(station.phasors) for station in configuration.stations)
        self._positions = np.array([phasors, count + phasors, 2 * count + self._stations])
        nominal_hz = [configuration.stations[at].nominal_hz for at in self._stations]
        self._plausibility = Plausibility(np.array(nominal_hz, dtype=float))
        self._kept_flags = 0xFF if require_sync else 0xFF ^ Quality.UNSYNCHRONISED.value
        self._status: tuple[bytes, int] | None = None
        self._reported, self._reported_good = self._not_found, False

    def read(self, measurements: Measurements, time_quality: int) -> Reading:
        stat, magnitude, angle_rad, frequency_hz = measurements[:4]
        if (status := (stat.tobytes(), time_quality)) != self._status:
            self._status = status
            reported = stat_quality(stat[self._stations], time_quality) & self._kept_flags
            self._reported = (reported | self._not_found).astype(np.uint8)
            self._reported_good = not self._reported.any()
        values = np.concatenate((angle_rad, magnitude, frequency_hz)).take(self._positions)
        if self._reported_good and self._plausibility.passes(values):
            return tuple.__new__(Reading, (values, self._reported.copy(), True))
        quality = self._reported | self._plausibility.judge(values)
        quality[self._not_found != 0] = Quality.MISSING
        values[:, quality != 0] = np.nan
        return Reading(values, quality, not quality.any())
