"""Commissioning checks on the PMU side: listen for a while, then judge what came."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hil.pmu import LinkState, PmuClient, Quality, Receiver, Sample
from hil.pmu.stamp_watch import StampWatch
from hil.rig.rig import Rig

_GOOD_SHARE = 0.95
_LONGEST_DELAY_S = 0.3
_CLOCK_ERROR_S = 0.75
"""Stamps further than this from the host's clock say more about the clock than about the delay."""

_REMEDIES = {
    Quality.UNSYNCHRONISED: (
        "its clock is not locked",
        "check its GPS antenna; on a bench with no GPS set grid.require_sync = false",
    ),
    Quality.IMPLAUSIBLE: (
        "its values or time stamps are impossible",
        "check its clock, its scaling and its nominal frequency; a float FREQ must be Hz, not mHz",
    ),
    Quality.INVALID: ("it marks its data as invalid", "check the PMU and its voltage inputs"),
    Quality.MISSING: (
        "its data are missing or too late",
        "check its link; if it is only slower than the others, raise grid.wait_s",
    ),
}


@dataclass(frozen=True)
class Check:
    subject: str
    name: str
    detail: str
    mend: str | None = None
    """What to do about it. None if the check passed."""

    @property
    def passed(self) -> bool:
        return self.mend is None


class Listener:
    """Takes every stream of a rig. A backup counts as a site, after the rig's own."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._sites = {name: replace(site, backup=None) for name, site in rig.sites.items()}
        self._sites |= {f"{n} (backup)": s.backup for n, s in rig.sites.items() if s.backup}
        grid = rig.grid
        self._receiver = Receiver(self._sites, grid.frames_per_s, grid.wait_s, grid.require_sync)
        self._stamps = {name: StampWatch() for name in rig.sources}
        self.clients = {
            name: PmuClient(
                source.url, partial(self._receive, name), on_message=self._stamps[name].add
            )
            for name, source in rig.sources.items()
        }
        self.on_sample: Callable[[Sample], None] = lambda sample: None

    @property
    def all_streaming(self) -> bool:
        return all(client.health.state is LinkState.STREAMING for client in self.clients.values())

    def _receive(self, source: str, data: bytes, at_s: float) -> None:
        for sample in self._receiver.feed(source, data, at_s):
            self.on_sample(sample)

    def judge(self, samples: list[Sample]) -> Iterator[Check]:
        for name in self.clients:
            yield from self._source(name)
        for problem in self._receiver.problems:
            yield Check("sites", "found", problem, "correct station or phasor in the rig's sites")
        if any(watch.problem for watch in self._stamps.values()):
            return  # all that follows would blame the link for it
        if len(samples) >= 2:
            yield from self._quality(samples)
            yield from self._timing(samples)
        elif self.all_streaming and not self._receiver.problems:
            mend = "check the PMUs' clocks and their rate"
            yield Check("sites", "aligned", "frames come, but no time stamp can be believed", mend)

    def _source(self, name: str) -> Iterator[Check]:
        subject, client, grid = f"source {name}", self.clients[name], self._rig.grid
        health, configuration = client.health, client.configuration
        if health.state is not LinkState.STREAMING or configuration is None:
            mend = f"check that the device is on, and sources.{name}.url with its ?id="
            yield Check(
                subject, "reachable", f"{client.endpoint}: {health.problem or 'no data'}", mend
            )
            return
        stations = configuration.stations
        yield Check(subject, "reachable", f"{client.endpoint}, {len(stations)} station(s)")
        detail = f"{configuration.rate_hz:g} frames/s; the rig runs at {grid.frames_per_s}"
        slow = configuration.rate_hz < grid.frames_per_s
        yield Check(
            subject, "rate", detail, _if(slow, "raise its rate, or lower grid.frames_per_s")
        )
        nominals = sorted({station.nominal_hz for station in stations})
        detail = f"{' and '.join(map(str, nominals))} Hz; the rig says {grid.nominal_hz}"
        other = grid.nominal_hz not in nominals
        yield Check(subject, "nominal frequency", detail, _if(other, "correct grid.nominal_hz"))
        if stamps := self._stamps[name].problem:
            yield Check(
                subject, "time stamps", stamps, "check its clock, and its FRACSEC and TIME_BASE"
            )
        damaged = health.drops.bad_checksums
        if damaged:
            mend = "check the cable, and the baud rate of a serial line"
            yield Check(subject, "checksums", f"{damaged} frame(s) arrived damaged", mend)

    def _quality(self, samples: list[Sample]) -> Iterator[Check]:
        good = []
        qualities = np.array([sample.quality for sample in samples]).T
        for (name, site), flags in zip(self._sites.items(), qualities, strict=True):
            bad = Counter(int(each) for each in flags if each & Quality.UNUSABLE)
            explained = self.clients[site.source].health.state is not LinkState.STREAMING or any(
                problem.startswith(f"site {name!r}") for problem in self._receiver.problems
            )
            if bad.total() <= (1 - _GOOD_SHARE) * len(samples):
                good.append(name)
            elif not explained:
                commonest = Quality(bad.most_common(1)[0][0])
                cause, mend = next(text for flag, text in _REMEDIES.items() if flag in commonest)
                detail = f"{cause} in {bad.total()} of {len(samples)} samples"
                yield Check(f"site {name}", "usable", detail, mend)
        if good:
            clocks = ", clocks locked" if self._rig.grid.require_sync else ""
            yield Check(
                "sites", "usable", f"{len(good)} of {len(self._sites)} found and valid{clocks}"
            )

    def _timing(self, samples: list[Sample]) -> Iterator[Check]:
        expected = samples[-1].index - samples[0].index + 1
        detail = f"{len(samples)} of {expected} samples came"
        lossy = len(samples) < _GOOD_SHARE * expected
        yield Check("sites", "loss", detail, _if(lossy, "look for a lossy or overloaded link"))

        ages_s = np.array([sample.arrival_s - sample.time_s for sample in samples])
        jitter_s = np.percentile(ages_s, 95) - ages_s.min()
        allowed_s = self._rig.control.max_extra_delay_s
        detail = f"95 % come within {jitter_s * 1e3:.1f} ms of the earliest"
        mend = f"steady the link, or raise control.max_extra_delay_s from {allowed_s:g}"
        yield Check("sites", "jitter", detail, _if(jitter_s > allowed_s, mend))

        delay_s = np.median(ages_s) + time.time() - time.monotonic()
        if not 0 <= delay_s <= _CLOCK_ERROR_S:
            detail = (
                f"unknown, as this host's clock is {delay_s:+.3f} s from the stamps; see --pulse"
            )
            yield Check("sites", "latency", detail)
            return
        detail = f"{delay_s * 1e3:.0f} ms from stamp to host, if this host's clock is right"
        mend = "take the stream from nearer the PMUs, or set this host's clock"
        yield Check("sites", "latency", detail, _if(delay_s > _LONGEST_DELAY_S, mend))


def _if(missed: bool | np.bool_, mend: str) -> str | None:
    return mend if missed else None
