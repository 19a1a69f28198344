"""What every command shares: exit codes, JSON on standard output, progress on standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Annotated

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]


class Exit(IntEnum):
    DONE = 0
    MISSED = 1
    BAD_INPUT = 2
    REFUSED = 3


def print_json(value: object) -> None:
    """Print one line of strict JSON: a missing number must already be None."""
    print(json.dumps(value, allow_nan=False))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done, 0 to 1. Silent unless on a terminal."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )
    with bar:
        task = bar.add_task(escape(label), total=1.0)
        yield lambda share: bar.update(task, completed=share)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Words in the first column and figures in the rest. No cell is read as markup."""
    from rich.console import Console
    from rich.table import Column, Table

    columns = [Column(header[0], overflow="fold")]
    columns += [Column(name, justify="right", overflow="fold") for name in header[1:]]
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 160
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    console.print(title, style="bold")
    console.print(table, "")
