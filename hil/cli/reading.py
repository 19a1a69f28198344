"""The FILE arguments and reading options that commands on recordings share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.output import progress_bar
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.recordings import Recording


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


@dataclass(frozen=True)
class RecordingFiles:
    """The files on the command line, and how to read them."""

    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="CSV, Excel, MATLAB, Parquet, COMTRADE or captures; they merge by time.",
        ),
    ]
    columns: Annotated[
        list[str] | None,
        _option("--column", "HEADER=SITE.QUANTITY", "Name a column, as in 'f1=North.freq'."),
    ] = None
    time_column: Annotated[
        str | None, _option("--time-column", "HEADER", "The column that holds the time.")
    ] = None
    time_unit: Annotated[
        str | None, _option("--time-unit", "s|ms|us|ns|days", "The unit of numeric times.")
    ] = None
    date_order: Annotated[
        str | None, _option("--date-order", "dmy|mdy|ymd", "How to read a date like 01/02/2024.")
    ] = None
    angle_unit: Annotated[
        str | None, _option("--angle-unit", "deg|rad", "The unit of angles in the files.")
    ] = None
    decimal: Annotated[
        str | None, _option("--decimal", "point|comma", "The decimal mark of numbers like 1,234.")
    ] = None
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "The text encoding, such as cp1251.")
    ] = None
    rate: Annotated[
        float | None,
        _option("--rate", "PER_SECOND", "Frames a second, if the times are missing or broken."),
    ] = None
    quantity: Annotated[
        str | None,
        _option(
            "--quantity", "NAME", "The quantity of every column that names none, such as vang."
        ),
    ] = None
    start: Annotated[
        str | None, _option("--start", "TIME", "Seconds from the start, or a time like 14:05:30.")
    ] = None
    end: Annotated[str | None, _option("--end", "TIME", "The same, for the end.")] = None

    def read(self, thin_above: int | None = None) -> "Recording":
        """Read behind a progress bar, and tell on standard error what was dropped or assumed."""
        from hil.recordings import read_recording

        options: dict[str, Any] = asdict(self) | {"thin_above": thin_above}
        with progress_bar("Reading") as progress:
            recording = read_recording(*options.pop("paths"), progress=progress, **options)
        for note in recording.notes:
            typer.echo(f"note: {note}", err=True)
        return recording


def reads_recordings(command: Callable[..., None]) -> Callable[..., None]:
    """Fill a command's first parameter, a `RecordingFiles`, from the command line."""
    shared = inspect.signature(RecordingFiles).parameters
    _, *own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        files = RecordingFiles(**{name: arguments.pop(name) for name in shared})
        try:
            command(files, **arguments)
        except MemoryError:
            raise InputError(
                f"{files.paths[0]}: there is not enough memory; take a part of the recording with "
                "--start and --end, or fewer signals"
            ) from None

    # Typer builds the command line from these two.
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
