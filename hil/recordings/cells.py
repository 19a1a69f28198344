"""Turn runs of lines into columns: numpy's C parser, or cell by cell where that balks."""

import csv
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings.job import Job
from hil.recordings.layout import Layout, Row, split_rows, used_width
from hil.recordings.names import clean
from hil.recordings.numerals import NULL_WORDS, is_missing, is_numeral, to_number
from hil.recordings.times import is_stamp

Texts = NDArray[np.str_]
_TEXT = "U64"
_SWAP_MARKS = str.maketrans(".,", ",.")


@dataclass(frozen=True)
class Cells:
    """Some rows of a table, by column number."""

    lines: NDArray[np.int64]
    numbers: dict[int, Floats]
    texts: dict[int, Texts]


class CellParser:
    """Reads the columns in `marks` as numbers with those decimal marks, others as text."""

    def __init__(
        self, layout: Layout, marks: dict[int, str], text_columns: list[int], job: Job
    ) -> None:
        self._layout = layout
        self._marks = marks
        self._text_columns = text_columns
        self._job = job
        self._width = len(layout.headers)
        self._swap_marks = "," in marks.values() and layout.separator != ","
        self._one_mark = len(set(marks.values())) <= 1
        kinds = dict.fromkeys(text_columns, _TEXT) | dict.fromkeys(marks, "f8")
        self._row_type = np.dtype([(str(at), kinds.get(at, "U1")) for at in range(self._width)])
        self._oddities: dict[str, list[int]] = {}

    def parse(self, text: str, first_line: int) -> Cells:
        if self._one_mark and text.endswith("\n"):
            try:
                return self._parse_regular(text, first_line)
            except ValueError:
                pass
        return self._parse_irregular(text, first_line)

    def finish(self) -> None:
        for what, lines in self._oddities.items():
            self._job.note(f"{what}: {len(lines)}, the first at line {lines[0]}")

    def _parse_regular(self, text: str, first_line: int) -> Cells:
        separator = self._layout.separator
        for word in NULL_WORDS:
            if word[0] in text and separator + word in text:
                cell = re.escape(separator + word) + f"(?=[{separator}\n])"
                text = re.sub(cell, separator + "nan", text)
        lines = (text.translate(_SWAP_MARKS) if self._swap_marks else text).split("\n")
        filled = [at for at, line in enumerate(lines) if line.strip(separator + " ")]
        if not filled:
            raise ValueError("no rows")
        rows = np.loadtxt(
            [self._without_empty_cells(lines[at]) for at in filled],
            self._row_type,
            delimiter=None if separator == " " else separator,
            comments=None,
            quotechar='"',
            ndmin=1,
        )
        if len(rows) != len(filled):
            raise ValueError("a quoted cell spans lines")
        texts = {at: rows[str(at)] for at in self._text_columns}
        if self._swap_marks:
            texts = {
                at: np.array([cell.translate(_SWAP_MARKS) for cell in cells.tolist()])
                for at, cells in texts.items()
            }
        numbers = {at: rows[str(at)].copy() for at in self._marks}
        return Cells(np.array(filled) + first_line, numbers, texts)

    def _without_empty_cells(self, line: str) -> str:
        separator = self._layout.separator
        if separator == " ":
            return line
        if line.endswith(separator):
            line = line[:-1] if line.count(separator) == self._width else line + "nan"
        empty, filled = 2 * separator, f"{separator}nan{separator}"
        return line.replace(empty, filled).replace(empty, filled)

    def _parse_irregular(self, text: str, first_line: int) -> Cells:
        try:
            rows = split_rows([line + "\n" for line in text.split("\n")], self._layout.separator)
        except csv.Error:
            raise InputError(f"after line {first_line}: a quotation mark is never closed") from None
        rows = [Row(row.line + first_line - 1, row.cells) for row in rows]
        if rows and not text.endswith("\n") and len(rows[-1].cells) < self._width:
            self._job.note(f"line {rows.pop().line}, the last, is cut short and was dropped")
        rows = [self._fitted(row) for row in rows if self._is_data(row)]
        return Cells(
            np.array([row.line for row in rows], np.int64),
            {at: np.array([self._number(row, at) for row in rows]) for at in self._marks},
            {at: np.array([row.cells[at] for row in rows], _TEXT) for at in self._text_columns},
        )

    def _is_data(self, row: Row) -> bool:
        first = row.cells[0]
        if not first.startswith("#") and any(is_numeral(c) or is_stamp(c) for c in row.cells):
            # A label where the sample has only numbers marks a row of totals.
            if is_numeral(first) or is_missing(first) or not self._layout.holds_numbers(0):
                return True
            if any(map(str.isdigit, first)):
                return True
        found = [clean(cell).casefold() for cell in row.cells[: used_width(row.cells)]]
        headers = [header.casefold() for header in self._layout.headers]
        is_header = len(found) > 1 and not set(found).isdisjoint(filter(None, headers))
        if is_header and found != headers and self._layout.types is None:
            raise InputError(
                f"line {row.line}: a second header names other columns; "
                "give each table as a file of its own"
            )
        self._oddities.setdefault("rows of text skipped", []).append(row.line)
        return False

    def _fitted(self, row: Row) -> Row:
        if used_width(row.cells) > self._width:
            raise InputError(
                f"line {row.line} has {used_width(row.cells)} cells, and the table {self._width}"
            )
        if len(row.cells) < self._width:
            self._oddities.setdefault("short rows, read as ending in gaps", []).append(row.line)
        return Row(row.line, row.cells + [""] * (self._width - len(row.cells)))

    def _number(self, row: Row, column: int) -> float:
        try:
            return to_number(row.cells[column], self._marks[column])
        except ValueError:
            header = self._layout.headers[column] or f"#{column + 1}"
            raise InputError(
                f"line {row.line}, column {header!r}: {row.cells[column][:40]!r} is not a number"
            ) from None
