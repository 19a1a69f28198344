"""Read the C37.118 data frames of a packet capture or a raw byte file."""

from array import array
from collections import Counter
from pathlib import Path

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.pmu.capture import read_capture
from hil.pmu.configuration import Configuration
from hil.pmu.data_codec import Measurements
from hil.pmu.frame import Frame, Stat
from hil.pmu.leap import LeapSeconds
from hil.pmu.quality import stat_quality
from hil.pmu.sample import Quality
from hil.recordings.job import Job, check_size
from hil.recordings.names import Channel
from hil.recordings.signals import Table
from hil.recordings.stream_columns import StreamColumns


class _Rows:
    """The frames sent under one configuration."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self.columns = StreamColumns(configuration)
        self._time_s = array("d")
        self._values = bytearray()
        self._quality = bytearray()

    def add(self, frame: Frame, measurements: Measurements, leap_s: int) -> None:
        rate_hz = self.configuration.rate_hz
        time_s = frame.soc + leap_s + frame.fracsec / self.configuration.time_base
        self._time_s.append(round(time_s * rate_hz) / rate_hz)
        self._values += self.columns.values(measurements).tobytes()
        self._quality += stat_quality(measurements.stat, frame.time_quality).tobytes()

    def table(self, shared_sites: set[str]) -> Table:
        def distinct(site: str) -> str:
            return f"{site} {self.configuration.idcode}" if site in shared_sites else site

        rows = len(self._time_s)
        columns: list[tuple[Channel, Floats]] = []
        for name, values in zip(
            self.columns.names, np.frombuffer(self._values).reshape(rows, -1).T, strict=True
        ):
            site, _, quantity = name.rpartition(".")
            unit = "rad" if quantity.endswith("ang") else ""
            columns.append((Channel(name, distinct(site), quantity, unit), values))
        qualities = np.frombuffer(self._quality, np.uint8).reshape(rows, -1).T
        for site, quality in zip(self.columns.sites, qualities, strict=True):
            words = (quality & Quality.INVALID != 0) * float(Stat.DATA_ERROR)
            words += (quality & Quality.UNSYNCHRONISED != 0) * Stat.UNSYNCHRONISED
            columns.append((Channel(site, distinct(site), "status"), words))
        return Table(np.frombuffer(self._time_s), columns)


def read_frames(path: Path, job: Job) -> list[Table]:
    by_configuration: dict[Configuration, _Rows] = {}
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
            rows = by_configuration.setdefault(configuration, _Rows(configuration))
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
    # Devices left at the maker's station name differ only by their id codes.
    devices = {
        (site, configuration.idcode)
        for configuration, rows in by_configuration.items()
        for site in rows.columns.sites
    }
    shared = {site for site, count in Counter(site for site, _ in devices).items() if count > 1}
    return [rows.table(shared) for rows in by_configuration.values()]
