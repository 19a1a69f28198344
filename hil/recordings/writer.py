"""Write the native CSV: one header row, `time` first, an empty cell where a value is missing."""

import csv
import gzip
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import InputError
from hil.recordings.recording import Recording

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@")


def _as_text(name: str) -> str:
    # Spreadsheets in many locales split at semicolons and tabs, which would start a new cell.
    name = re.sub(r"[\x00-\x1f\x7f;]", " ", name).strip()
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


class RecordingWriter:
    """Write rows as they come, gzipped if the name ends in `.gz`. Use it in a `with` block."""

    def __init__(self, path: str | os.PathLike[str], column_names: Sequence[str]) -> None:
        header = ["time", *map(_as_text, column_names)]
        if len({name.casefold() for name in header}) < len(header):
            raise InputError(f"{path}: two columns have the same name")
        self._file = (
            gzip.open(path, "wt", compresslevel=3, encoding="utf-8", newline="")  # noqa: SIM115
            if Path(path).suffix.lower() == ".gz"
            else Path(path).open("w", encoding="utf-8", newline="")  # noqa: SIM115
        )
        # Twelve digits hold an unwrapped angle to a microradian, and any PMU's float32 exactly.
        self._row_format = "%.6f" + ",%.12g" * len(column_names) + "\n"
        csv.writer(self._file, lineterminator="\n").writerow(header)

    def write(self, time_s: float, values: ArrayLike) -> None:
        """Add one row: a value for each column, NaN where there is none."""
        row = self._row_format % (time_s, *np.asarray(values, dtype=float).tolist())
        self._file.write(row.replace("nan", ""))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def write_recording(path: str | os.PathLike[str], recording: Recording) -> None:
    """Write a whole recording as a native CSV."""
    rows = np.column_stack(list(recording.columns.values()))
    with RecordingWriter(path, list(recording.columns)) as writer:
        for time_s, values in zip(recording.time_s, rows, strict=True):
            writer.write(time_s, values)
