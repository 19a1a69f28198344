"""Puts on record what the receiver rode through, and the controller therefore never saw."""

from collections.abc import Iterator

from hil.control.alarms import Alarms
from hil.control.messages import Event
from hil.pmu import Configuration, Receiver
from hil.pmu.sample import Quality, Sample

LOOK_EVERY_S = 1.0


class StreamNotices:
    def __init__(self, receiver: Receiver, sources: tuple[str, ...]) -> None:
        self._receiver = receiver
        self._configurations: dict[str, Configuration | None] = dict.fromkeys(sources)
        self._bad_checksums = dict.fromkeys(sources, 0)
        self._time_jumps = self._leap_s = 0
        self._alarms = Alarms()
        self._look_at_s = 0.0

    def after(self, sample: Sample) -> list[Event]:
        if sample.time_s < self._look_at_s:
            return []
        self._look_at_s = sample.time_s + LOOK_EVERY_S
        texts = [*self._of_time(), *self._of_sources(), *self._of_backups(sample)]
        return [event for text in texts for event in self._alarms.about(text, text, sample.time_s)]

    def _of_time(self) -> Iterator[str]:
        receiver = self._receiver
        if receiver.leap_s != self._leap_s:
            yield "the PMUs report a leap second; the controller's time runs on without it"
        if receiver.time_jumps != self._time_jumps:
            yield f"the PMUs' clock has jumped, and now reads {-receiver.shift_s:+.2f} s from ours"
        self._leap_s, self._time_jumps = receiver.leap_s, receiver.time_jumps

    def _of_sources(self) -> Iterator[str]:
        for source, known in self._configurations.items():
            configuration = self._configurations[source] = self._receiver.configuration(source)
            if known is not None and known is not configuration and known != configuration:
                yield f"source {source} has changed its configuration"
            bad_checksums = self._receiver.drops(source).bad_checksums
            if bad_checksums > self._bad_checksums[source]:
                yield f"frames from source {source} fail their checksum and are dropped"
            self._bad_checksums[source] = bad_checksums

    def _of_backups(self, sample: Sample) -> Iterator[str]:
        for site, quality in zip(self._receiver.site_names, sample.quality.tolist(), strict=True):
            if quality == Quality.BACKUP:
                yield f"PMU {site} is read from its backup"
