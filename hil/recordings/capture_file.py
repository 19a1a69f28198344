"""Read the C37.118 data frames of a packet capture or a raw byte file."""

import zlib
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.pmu.capture import read_capture
from hil.pmu.configuration import Configuration
from hil.pmu.data_codec import Measurements
from hil.pmu.frame import Frame, Stat
from hil.pmu.leap import LeapSeconds
from hil.pmu.quality import stat_quality
from hil.pmu.sample import Quality
from hil.recordings import stamps
from hil.recordings.job import Job, check_size
from hil.recordings.names import Channel
from hil.recordings.shelf import Pages
from hil.recordings.signals import Table
from hil.recordings.stream_columns import StreamColumns

_BYTES_PER_PAGE = 1 << 18


class _Rows:
    """The frames that one sender sent under one configuration."""

    def __init__(self, sender: str, configuration: Configuration, job: Job) -> None:
        self.sender, self.configuration = sender, configuration
        self.columns = StreamColumns(configuration)
        self.time_s = array("d")
        self._checksums = array("I")
        self._pages = Pages(job.shelf)
        self._values = bytearray()
        self._quality = bytearray()

    def add(self, frame: Frame, measurements: Measurements, leap_s: int) -> None:
        self.time_s.append(frame.soc + leap_s + frame.fracsec / self.configuration.time_base)
        self._checksums.append(zlib.crc32(frame.body))
        self._values += self.columns.values(measurements).tobytes()
        self._quality += stat_quality(measurements.stat, frame.time_quality).tobytes()
        if len(self._values) > _BYTES_PER_PAGE:
            self._put_aside()

    def _put_aside(self) -> None:
        values = np.frombuffer(self._values).reshape(-1, len(self.columns.names))
        quality = np.frombuffer(self._quality, np.uint8).reshape(
            len(values), len(self.columns.sites)
        )
        words = (quality & Quality.INVALID != 0) * float(Stat.DATA_ERROR)
        words += (quality & Quality.UNSYNCHRONISED != 0) * Stat.UNSYNCHRONISED
        self._pages.add(dict(enumerate(np.hstack([values, words]).T)))
        self._values, self._quality = bytearray(), bytearray()

    def contradicts(self, other: "_Rows") -> bool:
        """Whether the two mostly differ at the same instants, so that they are two devices."""
        _, own, theirs = np.intersect1d(self.time_s, other.time_s, return_indices=True)
        differing = np.array(self._checksums)[own] != np.array(other._checksums)[theirs]
        return bool(2 * differing.sum() > len(own))

    def table(self, distinct: Callable[[str], str], job: Job) -> Table:
        self._put_aside()
        channels = []
        for name in self.columns.names:
            site, _, quantity = name.rpartition(".")
            unit = "rad" if quantity.endswith("ang") else ""
            channels.append(Channel(name, distinct(site), quantity, unit, native=True))
        channels += [Channel(site, distinct(site), "status") for site in self.columns.sites]
        rate_hz = self.configuration.rate_hz
        time_s = np.rint(stamps.mended(np.array(self.time_s), job) * rate_hz) / rate_hz
        return Table(time_s, [(each, self._pages.column(at)) for at, each in enumerate(channels)])


def read_frames(path: Path, job: Job) -> list[Table]:
    by_configuration: dict[tuple[str, Configuration], _Rows] = {}
    latest: dict[tuple[str, int], tuple[Configuration, _Rows, Frame]] = {}
    leap_seconds = LeapSeconds()
    problems: Counter[str] = Counter()
    values = 0
    capture = read_capture(path, job.progress)
    for stream, _, message in capture:
        frame, configuration = message.frame, message.configuration
        if message.problem:
            problems[message.problem] += 1
        if message.problem or message.measurements is None or configuration is None:
            continue
        known, rows, previous = latest.get((stream, frame.idcode), (None, None, None))
        if rows is None or known is not configuration:  # hashing one at every frame would be slow
            rows = by_configuration.get((stream, configuration)) or _Rows(
                stream, configuration, job
            )
            by_configuration[stream, configuration] = rows
        rows.add(frame, message.measurements, leap_seconds.offset_s(previous, frame))
        latest[stream, frame.idcode] = configuration, rows, frame
        values += len(rows.columns.names)
        check_size(values)
    for note in capture.notes:
        job.note(note)
    if capture.drops.bad_checksums:
        job.note(f"frames with a bad checksum were dropped: {capture.drops.bad_checksums}")
    for problem, count in problems.most_common(3):
        job.note(f"frames not read ({problem}): {count}")
    if not by_configuration:
        raise InputError(". ".join(["no C37.118 data frame could be read", *job.notes]))
    return _tables(list(by_configuration.values()), job)


def _tables(streams: list[_Rows], job: Job) -> list[Table]:
    """Devices left at the maker's station name differ by their id codes, or only by address."""
    by_site: dict[str, list[_Rows]] = defaultdict(list)
    for rows in streams:
        for site in rows.columns.sites:
            by_site[site].append(rows)
    endings: dict[tuple[str, _Rows], str] = {}
    for site, senders in by_site.items():
        idcodes = {rows.configuration.idcode for rows in senders}
        has_twins = any(
            one.configuration.idcode == other.configuration.idcode
            and one.sender != other.sender
            and one.contradicts(other)
            for one, other in pairwise(
                sorted(senders, key=lambda rows: (rows.configuration.idcode, rows.time_s[0]))
            )
        )
        for rows in senders:
            ending = f" {rows.configuration.idcode}" if len(idcodes) > 1 else ""
            endings[site, rows] = ending + (f" at {rows.sender}" if has_twins else "")

    def distinct(rows: _Rows, site: str) -> str:
        return site + endings[site, rows]

    return [rows.table(partial(distinct, rows), job) for rows in streams]
