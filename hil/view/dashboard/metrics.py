"""The latest snapshot as Prometheus metrics. docs/dashboard.md lists them."""

from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hil.control.damping import Basis
from hil.control.messages import State
from hil.loop.snapshot import Snapshot
from hil.view.blocks import printable
from hil.view.dashboard.watch import Watch

# Each row: the metric's name, the field that it shows, and its help.
_SOURCE = (
    ("streaming", "streaming", "1 while the source delivers frames."),
    ("frames_total", "frames", "Data frames received."),
    ("late_frames_total", "late_frames", "Frames that came after their sample was used."),
    ("implausible_frames_total", "implausible_frames", "Frames with impossible times or values."),
    ("damaged_frames_total", "damaged_frames", "Frames that could not be decoded."),
)
_SITE = (("usable", "usable", "1 if the site's last value could be used."),)
_CONVERTER = (
    ("reachable", "reachable", "1 while the converter answers."),
    ("power_pu", "power_pu", "The power that the converter reports."),
    ("limit_pu", "limit_pu", "The most that it may be commanded."),
    ("round_trip_seconds", "round_trip_s", "From a command to its answer."),
    ("dropped_commands_total", "dropped_commands", "Commands that were not delivered."),
    ("reboots_total", "reboots", "Restarts that the controller noticed."),
)
_RUN = (
    ("output_level", "status.level", "The share of the law and the probe that is commanded."),
    ("gains_verified", "status.verified", "1 if the gains were measured to meet the target."),
    ("target_damping_ratio", "target_damping", "The least damping wanted."),
    ("base_mva", "base_mva", "What 1 pu of power is."),
)
_LATENCY = (
    ("latency_median_seconds", "median_s", "From a sample to its commands, over the run."),
    ("latency_p99_seconds", "p99_s", "Its 99th percentile."),
    ("latency_max_seconds", "max_s", "Its maximum."),
    ("longest_stall_seconds", "longest_stall_s", "The latest that the frame path has woken."),
    ("deadline_misses_total", "deadline_misses", "Frames that took more than a frame period."),
)


class _Reading(Collector):
    def __init__(self, watch: Watch, now_s: float) -> None:
        self._watch, self._now_s = watch, now_s

    def collect(self) -> Iterator[Metric]:
        # Old values would pass for present ones, so a stale snapshot gives none.
        fresh = not self._watch.staleness(self._now_s)
        yield _single("up", "1 while the controller reports.", fresh)
        if fresh and (snapshot := self._watch.snapshot(self._now_s)):
            yield from _metrics(snapshot)
            yield from _damping(snapshot)


def exposition(watch: Watch, now_s: float) -> bytes:
    return generate_latest(_Reading(watch, now_s))


def _metrics(snapshot: Snapshot) -> Iterator[Metric]:
    status = snapshot.status
    states = ((state, state == status.state) for state in State)
    yield _labelled("state", "1 for the supervisor's present state.", "state", states)
    yield _single("journal_alarm", "1 while the journal fails.", bool(snapshot.journal_alarm))
    yield _single("forced_oscillations", "How many are present.", len(status.forced))
    for rows, holder in ((_RUN, snapshot), (_LATENCY, snapshot.latency)):
        if holder:
            yield from (
                _single(name, text, attrgetter(field)(holder)) for name, field, text in rows
            )
    steering = snapshot.steering
    yield _single("design_waiting", "1 while one waits for approval.", bool(steering.proposal))
    for name, text, seconds in (
        ("test_left_seconds", "Of the test that runs or is due, at most.", steering.probing.left_s),
        ("probe_budget_left_seconds", "Of today's budget.", steering.probing.budget_left_s),
    ):
        if seconds is not None:
            yield _single(name, text, seconds)
    if status.time_s:
        yield _single("sample_timestamp_seconds", "The PMUs' last time.", status.time_s)
    yield from _of_each("source", snapshot.sources, _SOURCE)
    yield from _of_each("site", snapshot.sites, _SITE)
    yield from _of_each("converter", snapshot.converters, _CONVERTER)
    for unit, scale in (("pu", 1.0), ("megawatts", snapshot.base_mva)):
        powers = zip(snapshot.converters, status.power_pu, strict=True)
        commands = ((converter.name, scale * power_pu) for converter, power_pu in powers)
        yield _labelled(f"converter_command_{unit}", "The power commanded.", "converter", commands)


def _damping(snapshot: Snapshot) -> Iterator[Metric]:
    damping = snapshot.damping.as_json(snapshot.now_s)
    bases = ((basis, basis == damping["basis"]) for basis in get_args(Basis))
    yield _labelled("damping_basis", "1 for what the least damping is of.", "basis", bases)
    yield _single("target_met", "1 while the target is known to be met.", damping["meets_target"])
    for name, key, text in (
        ("least_damping_ratio", "least", "Of the grid under whatever acts on it now."),
        ("least_damped_frequency_hertz", "frequency_hz", "That mode's frequency."),
        ("damping_age_seconds", "age_s", "Since it was estimated."),
    ):
        if damping[key] is not None:
            yield _single(name, text, damping[key])
    if damping["interval"]:
        bounds = zip(("low", "high"), damping["interval"], strict=True)
        yield _labelled("least_damping_bound_ratio", "Its 95 % interval.", "bound", bounds)


def _of_each(label: str, things: Sequence[Any], rows: Iterable[Sequence[str]]) -> Iterator[Metric]:
    for name, field, text in rows:
        values = ((thing.name, getattr(thing, field)) for thing in things)
        yield _labelled(f"{label}_{name}", text, label, values)


def _single(name: str, text: str, value: float) -> Metric:
    family = _family(name, text, [])
    family.add_metric([], value)
    return family


def _labelled(name: str, text: str, label: str, values: Iterable[tuple[str, Any]]) -> Metric:
    family = _family(name, text, [label])
    for key, value in values:
        if value is not None:
            family.add_metric([printable(key)], value)
    return family


def _family(name: str, text: str, labels: list[str]) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"wadc_{name}", text, labels=labels)
