"""hil arm, disarm, reset and status: orders to a running controller."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from hil.cli.output import JsonFlag, interval, percent, print_json, printable
from hil.cli.rigs import event_line

RunningRig = Annotated[
    str | None,
    typer.Argument(metavar="RIG", help="Which controller, if more than one is running."),
]
_EVENTS_SHOWN = 5


def arm(rig: RunningRig = None, as_json: JsonFlag = False) -> None:
    """Let a running controller command its converters, once data and links are healthy.

    \b
    Example:
      hil arm bench.toml
    """
    _order("arm", rig, as_json)


def disarm(rig: RunningRig = None, as_json: JsonFlag = False) -> None:
    """Ramp a running controller's output to zero, and leave it in shadow.

    \b
    Example:
      hil disarm
    """
    _order("disarm", rig, as_json)


def reset(rig: RunningRig = None, as_json: JsonFlag = False) -> None:
    """Clear a trip. The controller forgets its gains and stays in shadow until it is armed.

    \b
    Example:
      hil reset && hil arm
    """
    _order("reset", rig, as_json)


def status(rig: RunningRig = None, as_json: JsonFlag = False) -> None:
    """Show a running controller's state and its reason, the modes, the links and the latency.

    \b
    Example:
      hil status
      hil status bench.toml --json
    """
    _order("status", rig, as_json)


def _order(order: str, rig: str | None, as_json: bool) -> None:
    from hil.runtime.orders import send_order

    answer = send_order(order, rig)
    if as_json:
        print_json(answer)
    elif order == "status":
        print_status(answer, with_events=True)
    else:
        typer.echo(printable(f"{answer['rig']} is {answer['state']}: {answer['reason']}"))


def print_status(status: dict[str, Any], with_events: bool) -> None:
    """Print `Snapshot.as_json()` for a person."""
    rows = list(_rows(status))
    if with_events:
        rows += [("Events", event_line(**event)) for event in status["events"][-_EVENTS_SHOWN:]]
    previous = None
    for label, text in rows:
        typer.echo(f"{label if label != previous else '':<11} {printable(text)}")
        previous = label


def _rows(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Rig", status["rig"]
    yield "State", f"{status['state']}: {status['reason']}"
    if status["activity"] != status["reason"]:
        yield "Activity", status["activity"]
    for mode in status["modes"]:
        damping = f"{percent(mode['damping_ratio'])} {interval(mode['damping_interval'])}"
        yield "Modes", f"{mode['frequency_hz']:.3f} Hz  {damping}"
    for forced in status["forced"]:
        yield "Forced", f"{forced['frequency_hz']:.3f} Hz, strongest at {forced['strongest_at']}"
    for source in status["sources"]:
        state = "streaming" if source["streaming"] else source["problem"] or "connecting"
        yield (
            "Sources",
            f"{source['name']}: {state}; {source['frames']} frames, {source['late_frames']} late",
        )
    sites = status["sites"]
    yield "Sites", f"{sum(site['usable'] for site in sites)} of {len(sites)} usable"
    if any(source["streaming"] for source in status["sources"]):
        yield from (
            ("Sites", f"{s['name']}: {s['quality']}") for s in sites if s["quality"] != "good"
        )
    for converter in status["converters"]:
        yield "Converters", _converter(converter)
    if latency := status["latency"]:
        times = ", ".join(
            f"{name} {1e3 * latency[f'{name}_s']:.2f} ms" for name in ("median", "p99", "max")
        )
        yield (
            "Latency",
            f"{times}; {latency['deadline_misses']} deadlines missed in {latency['frames']} frames",
        )
    if status["journal_alarm"]:
        yield "Journal", status["journal_alarm"]


def _converter(converter: dict[str, Any]) -> str:
    if not converter["reachable"]:
        return converter["problem"] or f"{converter['name']} is not answering"
    return (
        f"{converter['name']}: {converter['commanded_pu']:+.3f} of ±{converter['limit_pu']:g} pu; "
        f"round trip {1e3 * (converter['round_trip_s'] or 0):.1f} ms, "
        f"{converter['dropped_commands']} commands dropped"
    )
