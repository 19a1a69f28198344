"""`hil study`: repeatable experiments on the emulator."""

from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import Exit, JsonFlag, print_json, print_table, progress_bar
from hil.cli.paths import check_output

if TYPE_CHECKING:
    from hil.studies.study import Study


class Name(StrEnum):
    PAPER = "paper"
    ADAPTIVE = "adaptive"
    FAULTS = "faults"


def study(
    name: Annotated[Name, typer.Argument(metavar="paper|adaptive|faults")],
    seeds: Annotated[
        int | None, typer.Option(min=1, max=1000, metavar="N", help="Run seeds 1 to N.")
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write the report, NAME.html.")
    ] = Path("out"),
    as_json: JsonFlag = False,
) -> None:
    """Run an experiment on the emulator, on all cores.

    `paper` repeats the source paper's experiments with both methods. `adaptive` changes the grid
    under the controller. `faults` breaks PMUs, links, converters and processes in closed loop.

    \b
    Example:
      hil study adaptive --seeds 20
    """
    report = out / f"{name}.html"
    check_output(report)
    module = import_module(f"hil.studies.{name}")
    count = seeds or module.DEFAULT_SEEDS
    with progress_bar(f"Study {name}") as progress:
        result: Study = module.run(range(1, count + 1), progress)
    result.write_report(report, f"hil study {name} --seeds {count}")
    if as_json:
        print_json(result.as_json())
    else:
        header, rows = result.table()
        print_table(result.title, header, rows)
        typer.echo(f"{result.headline}. Report: {report}")
    raise typer.Exit(Exit.DONE if result.passed else Exit.MISSED)
