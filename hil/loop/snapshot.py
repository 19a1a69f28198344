"""How a running rig is doing, for `hil status` and the dashboard."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from firmware_bridge.health import Health
from hil.control.authority import Steering
from hil.control.damping import Damping
from hil.control.messages import Event, Status
from hil.loop.latency import Latency
from hil.loop.loop import ControlLoop
from hil.loop.scope import Point
from hil.pmu import LinkHealth, LinkState, Quality
from hil.rig.rig import Rig

RECENT_EVENTS = 50


@dataclass(frozen=True)
class SourceHealth:
    name: str
    streaming: bool
    problem: str | None
    frames: int
    late_frames: int
    implausible_frames: int
    damaged_frames: int


@dataclass(frozen=True)
class SiteHealth:
    name: str
    usable: bool
    quality: str
    """'good', or the flags of the last sample: 'missing', 'unsynchronised', 'backup'..."""


@dataclass(frozen=True)
class ConverterHealth:
    name: str
    reachable: bool
    problem: str | None
    power_pu: float | None
    """As the converter itself reports it."""
    limit_pu: float
    round_trip_s: float | None
    dropped_commands: int
    reboots: int


@dataclass(frozen=True)
class Snapshot:
    rig_name: str
    status: Status
    target_damping: float
    sources: list[SourceHealth]
    sites: list[SiteHealth]
    converters: list[ConverterHealth]
    latency: Latency | None
    """None in virtual time, and before the first command."""
    events: list[Event]
    journal_alarm: str | None
    now_s: float
    """The PMUs' time, carried on through a silence."""
    damping: Damping
    without_control: Damping | None
    base_mva: float
    band_hz: tuple[float, float]
    has_gains: bool
    """A law acts, or would if the output were on."""
    steering: Steering
    points: list[Point] = field(default_factory=list)
    journal_loss: str | None = None
    unreleased: tuple[str, ...] = ()
    """Why converters were not handed back. Both are only in the last snapshot of a run."""

    def as_json(self) -> dict[str, Any]:
        status = self.status
        without_control = self.without_control and self.without_control.as_json(self.now_s)
        predicted = status.design.modes if status.design else []
        return {
            "rig": self.rig_name,
            "time_s": status.time_s,
            "state": str(status.state),
            "reason": status.reason,
            "activity": status.activity,
            "settled": status.settled,
            "verified": status.verified,
            "level": status.level,
            "target_damping": self.target_damping,
            "band_hz": list(self.band_hz),
            "base_mva": self.base_mva,
            "reserve_for": status.reserve_for,
            "has_gains": self.has_gains,
            "damping": self.damping.as_json(self.now_s),
            "damping_without_control": without_control,
            **self.steering.as_json(self.now_s),
            "modes": [mode.as_json() for mode in self.damping.modes],
            "open_modes": [mode.as_json() for mode in status.open_modes],
            "predicted_modes": [mode.as_json() for mode in predicted],
            "forced": [oscillation.as_json() for oscillation in status.forced],
            "sources": [asdict(source) for source in self.sources],
            "sites": [asdict(site) for site in self.sites],
            "converters": [
                asdict(converter) | {"commanded_pu": commanded, "wanted_pu": wanted}
                for converter, commanded, wanted in zip(
                    self.converters, status.power_pu, status.wanted_pu, strict=True
                )
            ],
            "latency": asdict(self.latency) if self.latency else None,
            "events": [asdict(event) for event in self.events],
            "now_s": self.now_s,
            "journal_alarm": self.journal_alarm,
            "journal_loss": self.journal_loss,
            "unreleased": list(self.unreleased),
        }


def take_snapshot(
    rig: Rig,
    loop: ControlLoop,
    fleet_health: Sequence[Health],
    events: Iterable[Event],
    *,
    links: Mapping[str, LinkHealth] | None = None,
    latency: Latency | None = None,
    journal_alarm: str | None = None,
) -> Snapshot:
    """Without `links`, as in virtual time, a source streams once it has sent a frame."""
    controller, status, sources = loop.controller, loop.controller.status(), []
    for name, counts in loop.receiver.counts.items():
        link, drops = links[name] if links else None, loop.receiver.drops(name)
        streaming = link.state is LinkState.STREAMING if link else counts.frames > 0
        damaged = drops.bad_checksums + drops.undecoded_frames
        tally = counts.frames, counts.late, counts.implausible, damaged
        sources.append(SourceHealth(name, streaming, link.problem if link else None, *tally))
    heard = loop.sample and any(source.streaming for source in sources)
    flags = loop.sample.quality if loop.sample and heard else [Quality.MISSING] * len(rig.sites)
    return Snapshot(
        rig.name,
        status,
        rig.control.target_damping,
        sources,
        [_site(name, Quality(int(each))) for name, each in zip(rig.sites, flags, strict=True)],
        [_converter(health, rig.converters[health.name].limit_pu) for health in fleet_health],
        latency,
        list(events)[-RECENT_EVENTS:],
        journal_alarm,
        loop.clock.now_s(loop.sample),
        controller.damping.now,
        controller.damping.without_control,
        rig.grid.base_mva,
        rig.control.band_hz,
        controller.acting is not None if status.level else not controller.gains.is_zero,
        controller.steering(),
        list(loop.scope.points),
    )


def _site(name: str, quality: Quality) -> SiteHealth:
    words = ", ".join(str(flag.name).lower() for flag in quality)
    return SiteHealth(name, not quality & Quality.UNUSABLE, words or "good")


def _converter(health: Health, limit_pu: float) -> ConverterHealth:
    return ConverterHealth(
        health.name,
        health.reachable,
        health.error,
        health.power_pu,
        limit_pu,
        health.round_trip_s,
        health.dropped,
        health.reboots,
    )
