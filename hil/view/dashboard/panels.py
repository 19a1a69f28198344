"""The live page: a fixed frame, and the panels and charts that fill it once a second."""

from collections.abc import Sequence
from typing import Any

from hil.control.messages import State
from hil.identify.mode import least_damped
from hil.loop.snapshot import ConverterHealth, Snapshot
from hil.view.blocks import (
    Html,
    badge,
    columns,
    figures,
    markup,
    paragraph,
    percent,
    printable,
    section,
    table,
    tag,
    verdict,
)
from hil.view.charts import AFTER, BEFORE, Figure, ModeSet, damping_history, mode_map
from hil.view.dashboard.watch import Watch
from hil.view.events import STATE_TONES, event_table, utc
from hil.view.modes import forced_table, shapes
from hil.view.page import document

SCRIPTS = ("plotly.js", "charts.js", "dashboard.js")
SHOWN_EVENTS = 20


def frame() -> str:
    def panel(name: str) -> Html:
        return tag("div", id=name)

    def plot(name: str, title: str) -> Html:
        return tag("figure", tag("h3", title), tag("div", id=name, class_="chart"))

    modes = plot("modes", "Modes, with 95 % intervals")
    body = markup(
        tag("header", id="heading"),
        tag("div", "Waiting for the controller.", id="stale", role="alert"),
        tag(
            "main",
            panel("state"),
            panel("figures"),
            columns(modes, plot("history", "Least damping over time")),
            columns(section("Converters", panel("converters")), section("PMUs", panel("pmus"))),
            panel("shapes"),
            section("Events", panel("events")),
            class_="live",
        ),
        tag("footer", "This page can only watch. Orders go through hil arm, disarm and reset."),
        *(tag("script", src=name) for name in SCRIPTS),
    )
    return document("wadc-hil", body, "script-src 'self'; connect-src 'self'")


def view(watch: Watch, now_s: float) -> dict[str, Any]:
    """What dashboard.js puts into the frame, by the ids of its elements."""
    snapshot, stale = watch.snapshot, watch.staleness(now_s)
    if snapshot is None:
        return {"title": "wadc-hil", "stale": stale, "panels": {}, "charts": {}}
    status = snapshot.status
    clock = f"{utc(status.time_s):%Y-%m-%d %H:%M:%S} UTC by the PMUs" if status.time_s else ""
    events = snapshot.events[::-1][:SHOWN_EVENTS]
    panels = {
        "heading": markup(tag("h1", f"Damping control on {snapshot.rig_name}"), paragraph(clock)),
        "state": _state(snapshot, watch.silence(now_s)),
        "figures": _figures(snapshot),
        "shapes": markup(
            forced_table(status.forced) if status.forced else "", shapes(status.modes)
        ),
        "converters": _converters(snapshot, watch.recent_power_pu),
        "pmus": _pmus(snapshot),
        "events": event_table(events) if events else paragraph("Nothing has happened yet."),
    }
    title = printable(f"{'stale' if stale else status.state}: {snapshot.rig_name}")
    return {"title": title, "stale": stale, "panels": panels, "charts": _charts(watch, snapshot)}


def _state(snapshot: Snapshot, silence: str | None) -> Html:
    status = snapshot.status
    details = [status.reason, *([] if status.activity in status.reason else [status.activity])]
    if status.state == State.TRIPPED:
        details[1:] = ["The output stays off until hil reset and hil arm"]
    warnings = [verdict("warn", _sentence(t)) for t in (silence, snapshot.journal_alarm) if t]
    headline = verdict(STATE_TONES[status.state], status.state.title(), *map(_sentence, details))
    return markup(headline, *warnings)


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def _figures(snapshot: Snapshot) -> Html:
    status, latency = snapshot.status, snapshot.latency
    gains = "none" if not status.design else "verified" if status.verified else "not verified"
    if status.verified and status.design and status.design.shortfall:
        gains = "under target"
    least = percent(least_damped(status.modes).damping_ratio) if status.modes else "–"
    numbers = {
        "Least damping": least,
        "Gains": gains,
        "Output level": f"{100 * status.level:.0f} %",
    }
    if latency:
        spread = " / ".join(f"{1000 * s:.1f}" for s in (latency.median_s, latency.p99_s))
        numbers["Latency, 50 / 99 %"] = f"{spread} ms"
        numbers["Worst frame or stall"] = _milliseconds(max(latency.max_s, latency.longest_stall_s))
        numbers["Deadlines missed"] = str(latency.deadline_misses)
    return figures(numbers)


def _milliseconds(seconds: float | None) -> str:
    return "–" if seconds is None else f"{1000 * seconds:.1f} ms"


def _charts(watch: Watch, snapshot: Snapshot) -> dict[str, Figure]:
    status, target = snapshot.status, snapshot.target_damping
    sets = [ModeSet.estimated("Now", status.modes, AFTER)]
    if status.design and status.open_modes:
        sets.insert(0, ModeSet.estimated("Without control", status.open_modes, BEFORE))
    # In steps of ten seconds, so that the chart is not drawn again on every refresh.
    now_s = 10 * -(-status.time_s // 10)
    readings = [(time_s - now_s, mode) for time_s, mode in watch.readings]
    history = damping_history(readings, target, "Minutes from now")
    oldest = readings[0][0] / 60 if readings else 0
    history["layout"]["xaxis"]["range"] = [min(-10, 1.05 * oldest), -0.02 * min(-10, oldest)]
    return {"modes": mode_map(sets, target), "history": history}


def _converters(snapshot: Snapshot, recent_pu: Sequence[Sequence[float]]) -> Html:
    status, rows, problems = snapshot.status, [], []
    for at, converter in enumerate(snapshot.converters):
        power_pu = status.power_pu[at]
        link = badge("good", _milliseconds(converter.round_trip_s) if snapshot.latency else "up")
        rows.append(
            [
                converter.name,
                _gauge(power_pu, [each[at] for each in recent_pu], converter.limit_pu),
                f"{power_pu:+.3f}".replace("-", "−"),
                f"±{converter.limit_pu:g}",
                link if converter.reachable else badge("bad", "lost"),
            ]
        )
        problems += _troubles(converter)
    if status.state == State.SHADOW and status.design:
        wanted = zip(snapshot.converters, status.wanted_pu, strict=True)
        problems.append(
            "Armed, it would ask: " + ", ".join(f"{c.name} {pu:+.3f}" for c, pu in wanted)
        )
    header = ["Converter", "Commanded", "pu", "Limit", "Link"]
    return markup(table(header, rows), *map(paragraph, problems))


def _troubles(converter: ConverterHealth) -> list[str]:
    counts = {"restarts": converter.reboots, "commands dropped": converter.dropped_commands}
    tally = ", ".join(f"{name}: {count}" for name, count in counts.items() if count)
    sentences = [converter.problem, tally and f"{converter.name} {tally}."]
    return [" ".join(filter(None, sentences))] if any(sentences) else []


def _gauge(power_pu: float, recent_pu: Sequence[float], limit_pu: float) -> Html:
    """A needle between the two limits, over the range of the recent snapshots."""
    low, high, now = (50 + 50 * pu / limit_pu for pu in (min(recent_pu), max(recent_pu), power_pu))
    return tag(
        "div",
        tag("div", class_="range", style=f"left:{low:.1f}%;right:{100 - high:.1f}%"),
        tag("div", class_="needle", style=f"left:{now:.1f}%"),
        class_="gauge",
    )


def _pmus(snapshot: Snapshot) -> Html:
    sites = (
        badge("good", site.name)
        if site.quality == "good"
        else badge("warn" if site.usable else "bad", f"{site.name}: {site.quality}")
        for site in snapshot.sites
    )
    rows = (
        [
            source.name,
            badge("good", "streaming") if source.streaming else badge("bad", "down"),
            source.frames,
            source.late_frames,
            source.implausible_frames + source.damaged_frames,
        ]
        for source in snapshot.sources
    )
    return markup(
        table(["Source", "Link", "Frames", "Late", "Bad"], rows),
        tag("div", *sites, class_="badges"),
        *(paragraph(f"{each.name}: {each.problem}") for each in snapshot.sources if each.problem),
    )
