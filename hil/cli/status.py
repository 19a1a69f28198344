"""A controller's status, printed for a person."""

from collections.abc import Iterator
from typing import Any

import typer

from hil.cli.output import interval, percent, printable
from hil.cli.rigs import event_line
from hil.view import words

_EVENTS_SHOWN = 5

Rows = Iterator[tuple[str, str]]


def print_status(status: dict[str, Any], with_events: bool) -> None:
    """Print `Snapshot.as_json()`."""
    rows = [("Rig", status["rig"]), *_grid(status), *_controller(status), *_devices(status)]
    if with_events:
        rows += [("Events", event_line(**event)) for event in status["events"][-_EVENTS_SHOWN:]]
    previous = None
    for label, text in rows:
        typer.echo(f"{label if label != previous else '':<11} {plain(text)}")
        previous = label


def plain(text: str) -> str:
    """With the page's spaces and minus signs as any terminal shows them."""
    return printable(text.replace("\N{NO-BREAK SPACE}", " ").replace("−", "-"))


def _grid(status: dict[str, Any]) -> Rows:
    _, headline, details = words.of_the_grid(status)
    yield from (("Grid", text) for text in (f"{headline}.", *details))
    without = status["damping_without_control"]
    if without and status["damping"]["basis"] != "without control":
        yield (
            "Grid",
            f"Without control it is {words.estimate(without)}, {words.provenance(without)}.",
        )
    yield from (("Modes", _mode(mode)) for mode in status["damping"]["modes"])


def _mode(mode: dict[str, Any]) -> str:
    damping = f"{percent(mode['damping_ratio']):>6} {interval(mode['damping_interval']):<14}"
    return f"{mode['frequency_hz']:.3f} Hz  {damping}  {words.VERDICTS[mode['verdict']][1]}"


def _controller(status: dict[str, Any]) -> Rows:
    _, headline, details = words.of_the_controller(status)
    yield from (("Controller", text) for text in (f"{headline}.", *details))
    if waiting := words.of_the_proposal(status):
        yield from (("Design", text) for text in (f"{waiting.headline}.", *waiting.details))
        modes = status["proposal"]["predicted"]["modes"]
        yield from (("Predicted", _mode(mode)) for mode in modes)


def _devices(status: dict[str, Any]) -> Rows:
    for source in status["sources"]:
        state = "streaming" if source["streaming"] else source["problem"] or "connecting"
        counts = f"{source['frames']} frames, {source['late_frames']} late"
        yield "Sources", f"{source['name']}: {state}; {counts}"
    sites = status["sites"]
    yield "Sites", f"{sum(site['usable'] for site in sites)} of {len(sites)} usable"
    if any(source["streaming"] for source in status["sources"]):
        yield from (
            ("Sites", f"{s['name']}: {s['quality']}") for s in sites if s["quality"] != "good"
        )
    for converter in status["converters"]:
        yield "Converters", _converter(converter, status["base_mva"])
    if latency := status["latency"]:
        times = ", ".join(
            f"{name} {1e3 * latency[f'{name}_s']:.2f} ms" for name in ("median", "p99", "max")
        )
        missed = f"{latency['deadline_misses']} deadlines missed in {latency['frames']} frames"
        yield "Host", f"latency {times}; {missed}"
    for trouble in filter(None, (status["journal_alarm"], status["journal_loss"])):
        yield "Journal", trouble


def _converter(converter: dict[str, Any], base_mva: float) -> str:
    if not converter["reachable"]:
        return converter["problem"] or f"{converter['name']} is not answering"
    return (
        f"{converter['name']}: {words.power(converter['commanded_pu'], base_mva, '+')} of "
        f"{words.power(converter['limit_pu'], base_mva, '±')}; "
        f"round trip {1e3 * (converter['round_trip_s'] or 0):.1f} ms, "
        f"{converter['dropped_commands']} commands dropped"
    )
