"""What every command shares: exit codes, JSON, progress, and words and tables for a terminal."""

import json
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rich.console import Console

    from hil.identify.mode import Mode

MODE_HEADER = ("Mode", "Damping", "95 % interval")

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]


class Exit(IntEnum):
    DONE = 0
    MISSED = 1
    BAD_INPUT = 2
    REFUSED = 3
    RECORD_LOST = 4
    NOT_RELEASED = 5
    PIPE_CLOSED = 141
    """As a shell reports a program that SIGPIPE has ended."""


def print_json(value: object) -> None:
    """Print one line of strict JSON: a missing number must already be None."""
    print(json.dumps(value, allow_nan=False))


def printable(text: str) -> str:
    """Words from a device must not steer the terminal."""
    return "".join(each if each.isprintable() else "?" for each in text)


def percent(ratio: float) -> str:
    return f"{100 * ratio:.1f} %"


def interval(ratios: Iterable[float]) -> str:
    """In brackets, to follow a percentage."""
    return "({:.1f} to {:.1f})".format(*(100 * end for end in ratios))


def mode_cells(mode: "Mode") -> list[str]:
    """A row under `MODE_HEADER`."""
    ends = "{:.1f} to {:4.1f} %".format(*(100 * end for end in mode.damping_interval))
    return [f"{mode.frequency_hz:.3f} Hz", percent(mode.damping_ratio), ends]


def plain_console(stderr: bool = False, width: int | None = None) -> "Console":
    """One that reads nothing as markup."""
    from rich.console import Console

    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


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


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], words: Container[int] = (0,)
) -> None:
    """The columns numbered in `words` keep to the left, and the figures to the right."""
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    for number, name in enumerate(header):
        table.add_column(name, justify="left" if number in words else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = plain_console(width=None if sys.stdout.isatty() else 160)
    if title:
        console.print(title, style="bold")
    console.print(table)
    console.print()
