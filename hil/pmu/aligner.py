"""Gather the readings of many sources into samples, with a bounded wait."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hil.pmu.sample import Quality, Sample
from hil.pmu.sites import Reading, Site

MAX_OPEN_INSTANTS = 256
GIVE_UP_S = 0.5  # a source that has been silent for this long is no longer waited for


@dataclass
class _Instant:
    deadline_s: float
    awaited: set[str]
    readings: dict[str, Reading] = field(default_factory=dict)


class Aligner:
    """Releases an instant when all it waits for has come, or `wait_s` after its first reading.

    Fresh data matter more to a controller than whole data: an instant that is complete takes all
    older ones out with it, as they are. An instant of which nothing has come makes no sample.

    Columns are the n sites and then their backups. `channels` lists those of each source.
    """

    def __init__(self, sites: Mapping[str, Site], rate: int, wait_s: float) -> None:
        self.wait_s = wait_s
        self.newest_index = -1  # of those released
        self.mistimed: set[str] = set()  # sources that send, but with stamps we do not believe
        self.channels: dict[str, list[tuple[str, Site]]] = {}
        self._rate = rate
        self._open: dict[int, _Instant] = {}
        self._heard_s: dict[str, float] = {}
        self._spared: deque[tuple[int, _Instant]] = deque(maxlen=MAX_OPEN_INSTANTS)
        self._site_count = len(sites)
        self._primaries = {site.source for site in sites.values()}
        self._backed = np.flatnonzero([site.backup is not None for site in sites.values()])

        backups = [(name, site.backup) for name, site in sites.items() if site.backup]
        columns: dict[str, list[int]] = {}
        for column, (name, site) in enumerate([*sites.items(), *backups]):
            self.channels.setdefault(site.source, []).append((name, site))
            columns.setdefault(site.source, []).append(column)
        self._columns = {source: np.array(places) for source, places in columns.items()}
        self._is_direct = len(columns) == 1 and not backups

    @property
    def deadline_s(self) -> float | None:
        return min([instant.deadline_s for instant in self._open.values()]) if self._open else None

    def expect_all(self, now_s: float) -> None:
        self._heard_s = dict.fromkeys(self.channels, now_s)

    def add(
        self, source: str, index: int, reading: Reading, now_s: float, released: list[Sample]
    ) -> bool:
        """Append to `released` the samples that this reading frees. Return False if it is late."""
        self._heard_s[source] = now_s
        if index <= self.newest_index:
            # A standby that was not needed is late only if it would have come too late.
            return any(
                at == index and source in spared.awaited and now_s <= spared.deadline_s
                for at, spared in reversed(self._spared)
            )
        if self._is_direct:
            released.append(self._sample(index, reading, now_s))
            return True
        if (instant := self._open.get(index)) is None:
            awaited = {name for name, at_s in self._heard_s.items() if now_s - at_s < GIVE_UP_S}
            instant = self._open[index] = _Instant(now_s + self.wait_s, awaited)
        instant.readings.setdefault(source, reading)
        instant.awaited.discard(source)
        if self._is_complete(instant):
            if instant.awaited:
                self._spared.append((index, instant))
            released += self.release_through(index, now_s)
        elif len(self._open) > MAX_OPEN_INSTANTS:
            released += self.release_through(min(self._open), now_s)
        return True

    def expire(self, now_s: float) -> list[Sample]:
        if not self._open:
            return []
        due = [index for index, instant in self._open.items() if instant.deadline_s <= now_s]
        return self.release_through(max(due), now_s) if due else []

    def release_through(self, last_index: float, now_s: float) -> list[Sample]:
        return [
            self._sample(index, self._merge(self._open.pop(index).readings), now_s)
            for index in sorted(self._open)
            if index <= last_index
        ]

    def release_all(self, now_s: float) -> list[Sample]:
        return self.release_through(math.inf, now_s)

    def _is_complete(self, instant: _Instant) -> bool:
        if not instant.awaited:
            return True
        readings = instant.readings
        return instant.awaited.isdisjoint(self._primaries) and all(
            source in readings and readings[source].all_good for source in self._primaries
        )

    def _merge(self, readings: Mapping[str, Reading]) -> Reading:
        count = self._site_count
        values = np.full((3, count + len(self._backed)), np.nan)
        quality = np.full(values.shape[1], Quality.MISSING, np.uint8)
        for source in self.mistimed:
            quality[self._columns[source]] = Quality.IMPLAUSIBLE
        for source, reading in readings.items():
            columns = self._columns[source]
            values[:, columns], quality[columns] = reading.values, reading.quality
        if len(self._backed):
            rescued = np.flatnonzero((quality[self._backed] != 0) & (quality[count:] == 0))
            values[:, self._backed[rescued]] = values[:, count + rescued]
            quality[self._backed[rescued]] = Quality.BACKUP
        return Reading(values[:, :count], quality[:count], not quality[:count].any())

    def _sample(self, index: int, reading: Reading, now_s: float) -> Sample:
        self.newest_index = index
        values = reading.values
        time_s = index / self._rate
        fields = index, time_s, now_s, values[0], values[1], values[2], reading.quality
        return tuple.__new__(Sample, fields)
