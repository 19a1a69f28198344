"""`hil study`: repeatable experiments on the emulator."""

import sys
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.output import Exit, JsonFlag, print_json, print_table, progress_bar
from hil.cli.paths import check_folder, check_output
from hil.errors import InputError


class Name(StrEnum):
    PAPER = "paper"
    ADAPTIVE = "adaptive"
    FAULTS = "faults"
    GRIDS = "grids"


def study(
    name: Annotated[Name, typer.Argument(metavar="paper|adaptive|faults|grids")],
    seeds: Annotated[
        int | None, typer.Option(min=1, max=1000, metavar="N", help="Run N seeds.")
    ] = None,
    first_seed: Annotated[int, typer.Option(min=0, metavar="N", help="The first of them.")] = 1,
    case: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="For `grids`: a case to draw among the others."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write the report, NAME.html.")
    ] = Path("out"),
    cluster: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run an experiment on the emulator, on all cores.

    `paper` repeats the source paper's experiments with both methods. `adaptive` changes the grid
    under the controller. `faults` breaks PMUs, links, converters and processes in closed loop.
    `grids` draws rigs at random, and scores harm, false claims and damping.

    An interrupted study resumes from the runs that it has kept in DIR/NAME.runs.

    \b
    Example:
      hil study adaptive --seeds 20
      hil study grids --case my-grid.raw
      hil study grids --seeds 600 --cluster tcp://127.0.0.1:8786
    """
    from hil.studies.study import Study, resumable

    if case and name != Name.GRIDS:
        raise InputError("--case applies to the study grids alone")
    report, runs = out / f"{name}.html", out / f"{name}.runs"
    check_output(report)
    check_folder(runs)
    module = import_module(f"hil.studies.{name}")
    count = seeds or module.DEFAULT_SEEDS
    given = [case] if case else []
    with resumable(runs, _tell, cluster), progress_bar(f"Study {name}") as progress:
        result: Study = module.run(range(first_seed, first_seed + count), progress, *given)
        result.write_report(report, f"hil study {name} --seeds {count} --first-seed {first_seed}")
    if as_json:
        print_json(result.as_json())
    else:
        header, rows = result.table()
        print_table(result.title, header, rows)
        typer.echo(f"{result.headline}. Report: {report}")
    raise typer.Exit(Exit.DONE if result.passed else Exit.MISSED)


def _tell(text: str) -> None:
    print(text, file=sys.stderr)
