"""hil rehearse: any rig, emulator and controller together, on loopback."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.emulate import narrated, truth_as_json, truth_line
from hil.cli.output import Exit, JsonFlag, print_json, printable
from hil.cli.rigs import DurationOption, RigArgument, SeedOption, line_log
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.bench.emulation import Emulation, Truth

_HEAD = "# Written by hil rehearse, which replaces it each time.\n"


def rehearse(
    rig: RigArgument,
    arm: Annotated[bool, typer.Option("--arm", help="Command the converters at once.")] = False,
    until_settled: Annotated[
        bool, typer.Option("--until-settled", help="Stop when no more probing or design is due.")
    ] = False,
    duration: DurationOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep the rig's copy and journal here.")
    ] = None,
    seed: SeedOption = 1,
    as_json: JsonFlag = False,
) -> None:
    """Run any rig on loopback: `hil emulate` and `hil run` together, on a copy of it.

    None of the rig's own addresses or ports is touched. A rig with no [plant] is given a stand-in.
    `hil status`, `hil arm` and `hil disturb` work meanwhile.

    \b
    Example:
      hil rehearse rtds --arm --duration 60
    """
    import asyncio

    from hil.bench.emulation import Emulation
    from hil.bench.rehearsal import rehearsal_of
    from hil.rig.rig import load_rig

    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hil-")))
        copy, notes = rehearsal_of(load_rig(rig), folder)
        path = folder / f"{copy.name}.toml"
        if path.exists() and not path.read_bytes().startswith(_HEAD.encode()):
            raise InputError(f"{path} exists and is not a rehearsal's; choose another --out")
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(_HEAD + copy.text, encoding="utf-8")
        emulation = Emulation(load_rig(path), seed)
        options = ["--arm"] * arm + ["--until-settled"] * until_settled
        options += ["--duration", str(duration)] if duration else []
        with line_log() as log:
            for note in notes:
                log(printable(f"Note: {note}"))
            truth, code, summary = asyncio.run(_both(emulation, [str(path), *options], log))
    faults = _faults(summary) if summary else []
    if as_json:
        plant = truth_as_json(emulation, truth)
        print_json({"notes": notes, "plant": plant, "controller": summary, "faults": faults})
    else:
        typer.echo(truth_line(truth))
        if summary:
            verdict = "; ".join(faults) or "every site and converter was in order"
            typer.echo(printable(f"The controller ended {summary['state']}: {verdict}"))
    raise typer.Exit(code or (Exit.MISSED if faults else Exit.DONE))


async def _both(
    emulation: "Emulation", arguments: list[str], log: Callable[[str], None]
) -> tuple["Truth", int, dict[str, Any] | None]:
    """The truth is taken after the controller has withdrawn, with the gains that it left."""
    import asyncio

    ready = asyncio.Event()
    plant = asyncio.create_task(narrated(emulation, log, None, ready.set))
    waiting = asyncio.create_task(ready.wait())
    await asyncio.wait([plant, waiting], return_when=asyncio.FIRST_COMPLETED)
    if plant.done():
        return await plant, Exit.DONE, None
    controller = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "hil", "run", "--json", *arguments), stdout=subprocess.PIPE
    )
    printed = asyncio.create_task(controller.communicate())
    await asyncio.wait([plant, printed], return_when=asyncio.FIRST_COMPLETED)
    if controller.returncode is None:
        controller.terminate()
    output, _ = await printed
    emulation.stop.request("the controller has ended")
    return await plant, max(controller.returncode or 0, 0), json.loads(output) if output else None


def _faults(summary: dict[str, Any]) -> list[str]:
    sites = [f"site {s['name']} is {s['quality']}" for s in summary["sites"] if not s["usable"]]
    return sites + [each["problem"] for each in summary["converters"] if not each["reachable"]]
