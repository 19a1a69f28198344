"""hil run: the controller, in real time."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import Exit, JsonFlag, print_json, printable
from hil.cli.rigs import DurationOption, RigArgument, event_line, line_log
from hil.cli.status import print_status
from hil.cli.watching import DashboardAddress, DashboardFlag, dashboard

if TYPE_CHECKING:
    from hil.loop.snapshot import Snapshot


def run(
    rig: RigArgument,
    arm: Annotated[bool, typer.Option("--arm", help="Command the converters at once.")] = False,
    law: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Start from a law that hil design or hil export wrote."),
    ] = None,
    duration: DurationOption = None,
    until_settled: Annotated[
        bool, typer.Option("--until-settled", help="Stop when no more probing or design is due.")
    ] = False,
    with_dashboard: DashboardFlag = False,
    address: DashboardAddress = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the controller on whatever a rig names, until interrupted.

    Unless it is armed it only monitors: it computes and logs, and commands nothing. Events go
    to standard error as they happen. Ctrl-C and SIGTERM ramp the output down before it exits.

    \b
    Example:
      hil run kundur --until-settled
      hil run bench.toml --law law.json --dashboard
    """
    import asyncio

    from hil.loop.loop import Given
    from hil.rig.law import read_law
    from hil.rig.rig import load_rig
    from hil.runtime.live import LiveRun
    from hil.runtime.orders import operator

    described = load_rig(rig)
    given = Given(read_law(law, described.setup), printable(law.name), operator()) if law else None
    with dashboard(with_dashboard, address) as publish, line_log() as log:
        live = LiveRun(
            described,
            lambda event: log(event_line(event.time_s, event.kind, event.text)),
            [publish] if publish else [],
            given,
        )
        last = asyncio.run(live.run(duration, arm, until_settled))
    journal = described.journal_path and str(described.journal_path)
    if as_json:
        print_json(last.as_json() | {"journal": journal})
    else:
        print_status(last.as_json(), with_events=False)
        typer.echo(f"Journal: {journal or 'none'}")
    raise typer.Exit(_exit_status(last, until_settled))


def _exit_status(last: "Snapshot", until_settled: bool) -> Exit:
    status = last.status
    if last.unreleased:
        return Exit.NOT_RELEASED
    if status.state == "tripped" or (until_settled and not status.settled):
        return Exit.MISSED
    if last.journal_loss:
        return Exit.RECORD_LOST
    if not until_settled:
        return Exit.DONE
    if status.verified:
        return Exit.DONE
    return Exit.MISSED if status.design else Exit.REFUSED
