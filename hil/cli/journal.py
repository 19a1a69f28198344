"""hil replay, hil report and hil export: the commands that work on a run's journal."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import Exit, JsonFlag, print_json, progress_bar
from hil.cli.paths import check_output
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.journal import Run
    from hil.journal.replay import Replay

JournalPath = Annotated[Path, typer.Argument(metavar="JOURNAL", help="From hil run or hil demo.")]
RunNumber = Annotated[
    int | None, typer.Option("--run", metavar="N", help="Which run of the journal; the latest.")
]


def replay(journal: JournalPath, number: RunNumber = None, as_json: JsonFlag = False) -> None:
    """Give a run's inputs to the controller again, and compare the commands.

    The exit status is 1 if a command differs, and the first difference is shown. Nothing is sent
    to any device.

    \b
    Example:
      hil replay kundur.journal
    """
    from hil.journal.replay import WARM_UP_S
    from hil.journal.replay import replay as replay_run

    with _opened(journal, number) as run, progress_bar("Replaying") as progress:
        result = replay_run(run, progress)
    if not (result.exact or result.partial or result.difference):
        why = "its frames are gone" if run.origin_s else "no PMU data came"
        if result.unchecked:
            why = f"its start is gone and under {WARM_UP_S:g} s are left"
        raise InputError(f"run {run.number} of {journal} has no command to compare: {why}")
    if as_json:
        print_json({"run": run.number, "same": not result.difference, **asdict(result)})
    else:
        typer.echo("\n".join(_replay_lines(run, result)))
    raise typer.Exit(Exit.MISSED if result.difference else Exit.DONE)


def _replay_lines(run: "Run", result: "Replay") -> Iterator[str]:
    from hil import __version__

    if result.exact:
        yield f"{result.exact} commands are the same as in the run."
    if run.by_release_1 and not result.unchecked:
        yield (
            f"{result.partial} commands follow from the recorded frames and gains. Release 1 made "
            "this run, so its decisions are taken from the journal and not made again."
        )
    if result.unchecked:
        yield (
            "Part of the run is missing: it was rotated away, or could not be written. After such "
            "a gap the supervisor's decisions cannot be replayed, and are taken from the journal."
        )
        yield (
            f"{result.partial} commands after it follow from the recorded frames and gains; "
            f"{result.unchecked} went unchecked while the filter warmed up."
        )
        yield "To replay a whole run, raise runtime.journal_limit_mb in its rig."
    if difference := result.difference:
        elapsed_s = max(0.0, difference.time_s - (run.origin_s or 0.0))
        yield f"The first difference is {elapsed_s:.2f} s into the run: {difference.text}."
        if run.version != __version__:
            yield f"The run was made by wadc-hil {run.version}, and this is {__version__}."


def report(
    journal: JournalPath,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write; JOURNAL's name with .html.")
    ] = None,
    number: RunNumber = None,
) -> None:
    """Write a run's report as one HTML file that needs no network.

    \b
    Example:
      hil report kundur.journal --out commissioning.html
    """
    from hil.view.run_report import write_run_report

    with _opened(journal, number) as run, progress_bar("Reading") as progress:
        out = out or journal.with_suffix(".html")
        out = out / "report.html" if out.is_dir() else out
        check_output(out, ".html", [journal])
        write_run_report(out, run, progress)
    typer.echo(f"Wrote {out}")


def export(
    journal: JournalPath,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; JOURNAL's name with -runN.")
    ] = None,
    number: RunNumber = None,
    start: Annotated[float, typer.Option(metavar="S", help="Seconds into the run.")] = 0.0,
    end: Annotated[
        float, typer.Option(metavar="S", help="Seconds into the run.", show_default=False)
    ] = math.inf,
) -> None:
    """Write a run's samples as a native recording, its designs, and its incidents as COMTRADE.

    The files are recording.csv, designs.json, designs.mat and incident-N.cfg with its .dat and
    .hdr. --start and --end cut the recording.

    \b
    Example:
      hil export kundur.journal --out test1
      hil design test1/recording.csv
    """
    from hil.journal.comtrade import write_comtrade
    from hil.journal.export import write_designs, write_frames

    if not start < end:
        raise InputError(f"--start ({start:g}) must be less than --end ({end:g})")
    with _opened(journal, number) as run, progress_bar("Exporting") as progress:
        out = out or journal.with_name(f"{journal.stem}-run{run.number}")
        paths = [out / name for name in ("recording.csv", "designs.json", "designs.mat")]
        records = {number: out / f"incident-{number}.cfg" for number in run.incident_kinds()}
        for path in (*paths, *records.values()):
            check_output(path, sources=[journal])
        for path in (paths[0], *records.values()):
            if path.exists() and not paths[1].exists():
                raise InputError(f"{path} exists and is from no export; choose another --out")
        out.mkdir(parents=True, exist_ok=True)
        samples = write_frames(run, paths[0], (start, end), progress)
        designs = write_designs(run, paths[1], paths[2])
        for incident in run.incidents(records):
            write_comtrade(run, incident, records[incident.number])
    typer.echo(f"Wrote {paths[0]} (samples: {samples})")
    typer.echo(f"Wrote {paths[1]} and {paths[2]} (designs: {designs})")
    if records:
        typer.echo(f"Wrote {out / 'incident-N.cfg'} with .dat and .hdr (incidents: {len(records)})")
    if run.setup.control.reactive:
        typer.echo("The recording leaves out the reactive power that was commanded.", err=True)


@contextmanager
def _opened(path: Path, number: int | None) -> Iterator["Run"]:
    from hil.journal import JournalReader

    with JournalReader(path) as journal:
        run, numbers = journal.run(number), journal.run_numbers()
        if number is None and len(numbers) > 1:
            others = f"--run chooses from {numbers[0]} to {numbers[-1]}"
            typer.echo(f"Run {run.number}, started {run.started_utc} UTC ({others}).", err=True)
        yield run
