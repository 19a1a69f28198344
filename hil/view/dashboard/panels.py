"""The live page: a fixed frame, and the panels and charts that fill it once a second."""

from collections.abc import Sequence
from typing import Any

from hil.control.messages import State
from hil.loop.snapshot import ConverterHealth, Snapshot
from hil.view import words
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
from hil.view.damping import verdict_table
from hil.view.dashboard.plots import charts
from hil.view.dashboard.watch import Watch
from hil.view.events import event_table, utc
from hil.view.modes import shapes
from hil.view.page import document

SCRIPTS = ("plotly.js", "charts.js", "dashboard.js")
SHOWN_EVENTS = 20
GAUGE_S = 30.0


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
            columns(plot("swings", "The sites that swing most"), plot("power", "Converter power")),
            columns(modes, plot("history", "Least damping over time")),
            panel("shapes"),
            columns(section("Converters", panel("converters")), section("PMUs", panel("pmus"))),
            section("Events", panel("events")),
            panel("host"),
            class_="live",
        ),
        tag("footer", "This page can only watch. Orders are given with the hil command."),
        *(tag("script", src=name) for name in SCRIPTS),
    )
    return document("wadc-hil", body, "script-src 'self'; connect-src 'self'")


def view(watch: Watch, now_s: float) -> dict[str, Any]:
    """What dashboard.js puts into the frame, by the ids of its elements."""
    snapshot, stale = watch.snapshot(now_s), watch.staleness(now_s)
    if snapshot is None:
        return {"title": "wadc-hil", "stale": stale, "panels": {}, "charts": {}}
    status, told = snapshot.status, snapshot.as_json()
    clock = f"{utc(status.time_s):%Y-%m-%d %H:%M:%S} UTC by the PMUs" if status.time_s else ""
    events = snapshot.events[::-1][:SHOWN_EVENTS]
    panels = {
        "heading": markup(tag("h1", f"Damping control on {snapshot.rig_name}"), paragraph(clock)),
        "state": _state(told, watch.silence(now_s)),
        "figures": _figures(told),
        "shapes": _modes(snapshot),
        "converters": _converters(snapshot, watch),
        "pmus": _pmus(snapshot),
        "events": event_table(events) if events else paragraph("Nothing has happened yet."),
        "host": _host(snapshot),
    }
    least = snapshot.damping.claim.least_damping
    brief = f"{'unknown' if least is None else percent(least)}, {words.STATES[status.state][1]}"
    title = printable(f"{'stale' if stale else brief}: {snapshot.rig_name}")
    return {"title": title, "stale": stale, "panels": panels, "charts": charts(watch, snapshot)}


def _state(status: words.Json, silence: str | None) -> Html:
    grid, controller = words.of_the_grid(status), words.of_the_controller(status)
    waiting = words.of_the_proposal(status)
    troubles = filter(None, (silence, status["journal_alarm"]))
    return markup(
        verdict(grid.tone, grid.headline, *grid.details),
        verdict(controller.tone, controller.headline, *controller.details),
        _progress(status["probing"]),
        verdict(waiting.tone, waiting.headline, *waiting.details) if waiting else "",
        *(verdict("warn", words.sentence(text)) for text in troubles),
    )


def _progress(probing: words.Json) -> Html:
    if not probing["running"]:
        return markup()
    done_s, whole_s = round(probing["done_s"]), round(probing["done_s"] + probing["left_s"])
    return tag("progress", value=done_s, max=whole_s, aria_label="The test's progress")


def _figures(status: words.Json) -> Html:
    gains = (
        "none" if not status["has_gains"] else "verified" if status["verified"] else "unverified"
    )
    if status["has_gains"] and (status["reserve_for"] or not status["level"]):
        gains = "reserve law" if status["level"] else "off"
    numbers, notes = {}, {}
    for name, key in (("Least damping", "damping"), ("Without control", "damping_without_control")):
        numbers[name] = "unknown"
        if (damping := status[key]) and damping["least"] is not None:
            numbers[name] = percent(damping["least"])
            basis = f"{damping['basis']}, " if key == "damping" else ""
            notes[name] = f"{basis}{words.span(damping['age_s'])} old"
    numbers |= {"Target": percent(status["target_damping"]), "Gains": gains}
    notes["Target"] = "for {:g} to {:g} Hz".format(*status["band_hz"])
    if status["has_gains"]:
        level = status["level"]
        notes["Gains"] = f"acting at {100 * level:.0f} %" if level else "not acting"
    return figures(numbers, notes)


def _modes(snapshot: Snapshot) -> Html:
    damping = snapshot.damping
    if not damping.claim.modes:
        return markup()
    verdicts = markup(tag("h3", f"Each mode, {damping.basis}"), verdict_table(damping.claim))
    return columns(verdicts, shapes(damping.modes))


def _host(snapshot: Snapshot) -> Html:
    if not (latency := snapshot.latency):
        return markup()
    spread = " / ".join(f"{1000 * s:.1f}" for s in (latency.median_s, latency.p99_s))
    numbers = {
        "Latency, 50 / 99 %": f"{spread} ms",
        "Worst frame or stall": _milliseconds(max(latency.max_s, latency.longest_stall_s)),
        "Deadlines missed": str(latency.deadline_misses),
    }
    return section("This computer's timing", figures(numbers))


def _milliseconds(seconds: float | None) -> str:
    return "–" if seconds is None else f"{1000 * seconds:.1f} ms"


def _converters(snapshot: Snapshot, watch: Watch) -> Html:
    status, base_mva, rows, problems = snapshot.status, snapshot.base_mva, [], []
    recent = [point.power_pu for point in watch.points if point.time_s > snapshot.now_s - GAUGE_S]
    for at, converter in enumerate(snapshot.converters):
        power_pu = status.power_pu[at]
        link = badge("good", _milliseconds(converter.round_trip_s) if snapshot.latency else "up")
        rows.append(
            [
                converter.name,
                _gauge(power_pu, [power_pu, *(each[at] for each in recent)], converter.limit_pu),
                *(
                    f"{p:+.{n}f}".replace("-", "−")
                    for p, n in ((base_mva * power_pu, 1), (power_pu, 3))
                ),
                f"±{base_mva * converter.limit_pu:.4g} MW",
                link if converter.reachable else badge("bad", "lost"),
            ]
        )
        problems += _troubles(converter)
    if status.state == State.SHADOW and status.design:
        wanted = zip(snapshot.converters, status.wanted_pu, strict=True)
        asks = (f"{each.name} {words.power(pu, base_mva, '+')}" for each, pu in wanted)
        problems.append(f"Armed, it would ask: {', '.join(asks)}.")
    header = ["Converter", "Commanded", "MW", "pu", "Limit", "Link"]
    return markup(table(header, rows), *map(paragraph, problems))


def _troubles(converter: ConverterHealth) -> list[str]:
    counts = {"restarts": converter.reboots, "commands dropped": converter.dropped_commands}
    tally = ", ".join(f"{name}: {count}" for name, count in counts.items() if count)
    sentences = [converter.problem, tally and f"{converter.name} {tally}."]
    return [" ".join(filter(None, sentences))] if any(sentences) else []


def _gauge(power_pu: float, recent_pu: Sequence[float], limit_pu: float) -> Html:
    """A needle between the two limits, over the range of the last half minute."""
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
