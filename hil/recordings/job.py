"""What the readers share while they work: the user's options, the limits and the notes."""

import codecs
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from hil.errors import InputError
from hil.recordings.shelf import Shelf

MAX_VALUES = 250_000_000  # 2 GB of float64: two hours of 50 PMUs at 120 frames/s
MAX_COLUMNS = 10_000
_MOST_LISTED = 6

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86400.0}
_CHOICES = {
    "time_unit": tuple(SECONDS_PER_UNIT),
    "date_order": ("dmy", "mdy", "ymd"),
    "angle_unit": ("deg", "rad"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True)
class Options:
    """What a user may state about the files. None leaves it to be inferred."""

    columns: Sequence[str] | None = None  # each "HEADER=SITE.QUANTITY"
    time_column: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    angle_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    rate: float | None = None
    quantity: str | None = None  # of every column that names none; a unit may follow
    start: float | str | None = None  # seconds from the start of the files, or a written time
    end: float | str | None = None
    thin_above: int | None = None  # values; a larger recording is filtered down to 10 rows a second

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} is one of {', '.join(choices)}, not {value!r}")
        if self.rate is not None and not 0.001 <= self.rate <= 10_000:
            raise InputError(f"--rate is 0.001 to 10000 frames a second, not {self.rate}")
        try:
            codecs.lookup(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")  # refuses codecs that are not for text
        except (LookupError, ValueError):
            raise InputError(f"--encoding: {self.encoding!r} is not a known encoding") from None


@dataclass
class Job:
    """The reading of one file."""

    options: Options
    alone: bool  # no other file has to line up with this one
    progress: Callable[[float], None]
    shelf: Shelf
    quantity: tuple[str, str] | None  # that of --quantity, and its unit
    notes: list[str] = field(default_factory=list)
    renamed: set[str] = field(default_factory=set)  # the --column options that found their column

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def check_size(values: float) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"about {values:,.0f} values is past the limit of {MAX_VALUES:,}; "
            "take a shorter span or fewer columns"
        )


def listing(names: Sequence[str]) -> str:
    """Users' names for a message: quoted, so that control characters stay text, and few."""
    shown = ", ".join(repr(name[:60]) for name in names[:_MOST_LISTED])
    rest = names[_MOST_LISTED:]
    return f"{shown} and {len(rest)} more" if rest else shown
