"""hil emulate and hil disturb: a rig's plant in real time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.output import JsonFlag, percent, print_json, printable
from hil.cli.rigs import DurationOption, RigArgument, SeedOption, line_log
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.bench.emulation import Emulation, Path, Truth


def emulate(
    rig: RigArgument,
    seed: SeedOption = 1,
    duration: DurationOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a rig's plant in real time, and serve its PMU streams and converters.

    Every 10 s, after each event and at the end, it tells the grid's true least damping. Start
    `hil run` on the same rig before or after it.

    \b
    Example:
      hil emulate kundur
    """
    import asyncio

    from hil.bench.emulation import Emulation
    from hil.rig.rig import load_rig

    described = load_rig(rig)
    if described.plant is None:
        raise InputError(
            f"rig {described.name} has no [plant] table, so there is nothing to emulate; "
            f"hil rehearse {rig} runs it on loopback against a stand-in"
        )
    emulation = Emulation(described, seed)
    with line_log() as log:
        truth = asyncio.run(narrated(emulation, log, duration))
    if as_json:
        print_json(truth_as_json(emulation, truth))
    else:
        typer.echo(truth_line(truth))


def disturb(
    kind: Annotated[str, typer.Argument(help="bus_fault, line_outage, pmu_outage...")],
    keys: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="As in plant.events.")
    ] = None,
    rig: Annotated[
        str | None, typer.Option("--rig", metavar="RIG", help="If more than one is emulated.")
    ] = None,
    in_s: Annotated[
        float, typer.Option("--in", min=0, max=1e6, metavar="SECONDS", help="Wait this long first.")
    ] = 0.0,
    as_json: JsonFlag = False,
) -> None:
    """Give a running `hil emulate` any plant event.

    \b
    Example:
      hil disturb bus_fault bus=8 duration_s=0.05
      hil disturb line_outage from_bus=7 to_bus=8
      hil disturb pmu_outage site=G2 duration_s=10
    """
    import asyncio

    from hil.bench import disturbing

    event = {"kind": kind.replace("-", "_")}
    for pair in keys or ():
        key, has_value, value = pair.partition("=")
        if not has_value or key in event:
            raise InputError(f"give each key once, as KEY=VALUE, not {pair!r}")
        event[key] = value
    scheduled = asyncio.run(disturbing.disturb(event, in_s, rig))
    if as_json:
        print_json(scheduled)
    else:
        typer.echo(f"At {scheduled['at_s']:.1f} s: {printable(disturbing.in_words(scheduled))}")


async def narrated(
    emulation: "Emulation",
    log: Callable[[str], None],
    duration_s: float | None,
    on_ready: Callable[[], None] = lambda: None,
) -> "Truth":
    from hil.bench.disturbing import in_words

    def announce() -> None:
        lines = [*emulation.simulation.notes]
        lines += [f"Source {name}: {server.url}" for name, server in emulation.servers.items()]
        for name, url in emulation.devices.urls.items():
            how = "external, its power from " * (name in emulation.devices.externals)
            lines.append(f"Converter {name}: {how}{url}")
        lines += [f"Feed of {name}: {url}" for name, url in emulation.feeds.urls.items()]
        for event in sorted(emulation.events, key=lambda event: event.at_s):
            lines.append(f"Scheduled for {event.at_s:g} s: {in_words(event.model_dump())}")
        for line in lines:
            log(printable(line))
        on_ready()

    emulation.on_news = lambda time_s, text: log(f"{time_s:6.0f} s  {printable(text)}")
    return await emulation.run(duration_s, announce, lambda truth: log(truth_line(truth)))


def truth_line(truth: "Truth") -> str:
    parts = [f"true least damping {percent(truth.open_modes.least_damping)} in open loop"]
    if closed := truth.closed_modes:
        unstable = "" if closed.stable else " (unstable)"
        held = f"{percent(closed.least_damping)}{unstable} with the gains held"
        parts[0] += f", {held}" if truth.acts else f", as no converter acts ({held})"
    elif truth.acts:
        parts[0] += ", unknown under control, as no controller here tells its gains"
    for name, power_pu in truth.power_pu.items():
        path = f" ({_path(truth.paths[name])})" if name in truth.paths else ""
        parts.append(f"{name} {power_pu:+.2f} pu{path}")
    if truth.late_frames:
        parts.append(f"{truth.late_frames} frames sent late")
    return f"{truth.time_s:6.0f} s  " + "; ".join(parts)


def _path(path: "Path") -> str:
    if path.silent or path.path_delay_s is None:
        return "silent"
    words = f"its path adds {path.path_delay_s * 1e3:.1f} ms"
    if path.loop_delay_s is not None:
        words += f", loop {path.loop_delay_s * 1e3:.0f} ms"
    if path.share is not None and abs(path.share - 1) > 0.1:
        words += f", {path.share:.2f} times its commands"
    return words


def truth_as_json(emulation: "Emulation", truth: "Truth") -> dict[str, Any]:
    closed = truth.closed_modes
    now = closed if truth.acts else truth.open_modes
    return {
        "time_s": truth.time_s,
        "least_damping": now.least_damping if now else None,
        "acts": truth.acts,
        "least_damping_open": truth.open_modes.least_damping,
        "least_damping_closed": closed.least_damping if closed else None,
        "stable": closed.stable if closed else None,
        "power_pu": truth.power_pu,
        "peak_power_pu": truth.peak_pu,
        "external": {name: path._asdict() for name, path in truth.paths.items()},
        "events": [event.model_dump() for event in emulation.events],
        "late_frames": truth.late_frames,
    }
