"""What the commands that take a rig share: their arguments, and a log that never blocks."""

import os
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Annotated

import typer

from hil.cli.output import printable
from hil.view.words import event_sentence

_BACKLOG_LINES = 1000


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < 1e9:
        raise typer.BadParameter("must be a positive number of seconds")
    return seconds


RigArgument = Annotated[
    str, typer.Argument(metavar="RIG", help="A rig file, or the name of a shipped rig.")
]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="Chooses the grid's noise.")]
DurationOption = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", callback=_positive, help="Stop after this long."),
]
ListenOption = Annotated[
    float,
    typer.Option(min=0.5, max=600, metavar="SECONDS", callback=_positive, help="Time to listen."),
]


def event_line(time_s: float, kind: str, text: str) -> str:
    clock = f"{datetime.fromtimestamp(time_s, UTC):%H:%M:%S}" if time_s else "--:--:--"
    return f"{clock}  {kind:<6}  {printable(event_sentence(kind, text))}"


@contextmanager
def line_log() -> Iterator[Callable[[str], None]]:
    """Yield a function that prints on standard error. If no one reads, lines are lost, not time."""
    lines: queue.Queue[str | None] = queue.Queue(_BACKLOG_LINES)

    def put(line: str | None) -> None:
        with suppress(queue.Full):
            lines.put_nowait(line)

    def write() -> None:
        while (line := lines.get()) is not None:
            with suppress(OSError):
                os.write(2, f"{line}\n".encode(errors="replace"))

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield put
    finally:
        put(None)
        writer.join(timeout=2.0)
