"""hil emulate: a rig's plant in real time."""

from typing import TYPE_CHECKING, Any

import typer

from hil.cli.output import JsonFlag, percent, print_json, printable
from hil.cli.rigs import DurationOption, RigArgument, SeedOption, line_log

if TYPE_CHECKING:
    from hil.bench.emulation import Truth


def emulate(
    rig: RigArgument,
    seed: SeedOption = 1,
    duration: DurationOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a rig's plant in real time, and serve its PMU streams and converters.

    Every 10 s, and at the end, it tells the grid's true least damping under the gains that its
    converters hold. Start `hil run` on the same rig before or after it.

    \b
    Example:
      hil emulate kundur
    """
    import asyncio

    from hil.bench.emulation import Emulation
    from hil.rig.rig import load_rig

    emulation = Emulation(load_rig(rig), seed)
    with line_log() as log:

        def announce() -> None:
            for note in emulation.simulation.notes:
                log(printable(note))
            for name, server in emulation.servers.items():
                log(f"Source {name}: {server.url}")
            for name, url in emulation.urls.items():
                log(f"Converter {name}: {url}")

        truth = asyncio.run(emulation.run(duration, announce, lambda truth: log(_line(truth))))
    if as_json:
        print_json(_as_json(truth))
    else:
        typer.echo(_line(truth))


def _line(truth: "Truth") -> str:
    parts = [f"true least damping {percent(truth.open_modes.least_damping)} in open loop"]
    if closed := truth.closed_modes:
        unstable = "" if closed.stable else " (unstable)"
        parts[0] += f", {percent(closed.least_damping)}{unstable} with the gains held"
    parts += [f"{name} {power_pu:+.2f} pu" for name, power_pu in truth.power_pu.items()]
    if truth.late_frames:
        parts.append(f"{truth.late_frames} frames sent late")
    return f"{truth.time_s:6.0f} s  " + "; ".join(parts)


def _as_json(truth: "Truth") -> dict[str, Any]:
    closed = truth.closed_modes
    return {
        "time_s": truth.time_s,
        "least_damping_open": truth.open_modes.least_damping,
        "least_damping_closed": closed.least_damping if closed else None,
        "stable": closed.stable if closed else None,
        "power_pu": truth.power_pu,
        "peak_power_pu": truth.peak_pu,
        "late_frames": truth.late_frames,
    }
