"""Find a table's shape from its first lines: separator, header rows and decimal marks."""

import csv
import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from statistics import mode
from typing import NamedTuple

from hil.errors import InputError
from hil.recordings import names
from hil.recordings.job import MAX_COLUMNS, Job
from hil.recordings.numerals import bare, is_missing, is_numeral, proven_marks
from hil.recordings.simulators import POWERFACTORY_TIME
from hil.recordings.times import is_stamp, time_role

_SEPARATORS = "\t;|, "  # a comma may be decimal and a space may be padding, so they come last
_SAMPLE_LINES, _SAMPLE_ROWS = 10_000, 300  # a line may be empty; a row is not
_WIDE_COLUMNS, _WIDE_SAMPLE_ROWS = 100, 60  # a wide table shows as much in fewer rows
_LATE_ROWS = 40
_NATIVE_VERSION = 1
_AS_SPACES = str.maketrans("\N{NO-BREAK SPACE}\0", "  ")
_APOSTROPHES = re.compile(r"""(?<!\S)'([^'"]*)'(?!\S)""")


class Row(NamedTuple):
    line: int  # the last line of the row, counted from 1
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """Headers, types and units hold one text a column; `sample` holds the first cells of each."""

    separator: str
    header_lines: int
    headers: list[str]
    types: list[str] | None  # only JSIS files have them
    units: list[str]
    sample: list[list[str]]
    owners: list[str] | None = None  # a row above the headers that says whose each column is
    overflows: bool = False  # the rows have more cells than the header

    @cached_property
    def shown(self) -> list[str]:
        return [header or f"#{number}" for number, header in enumerate(self.headers, 1)]

    def full_headers(self, headers: dict[int, str]) -> dict[int, str]:
        owners = self.owners or [""] * len(self.headers)
        return {at: f"{owners[at]} {header}".strip() for at, header in headers.items()}

    def numerals(self, column: int) -> list[str]:
        return [cell for cell in self.sample[column] if is_numeral(cell)]

    def holds_numbers(self, column: int) -> bool:
        return 2 * len(self.numerals(column)) > len(self.sample[column])


def split_rows(lines: list[str], separator: str, most: int | None = None) -> list[Row]:
    """The rows that hold anything."""
    # Where spaces part the cells, a name that holds some may stand between apostrophes.
    if separator == " ":
        lines = [
            _APOSTROPHES.sub(r'"\1"', line.translate(_AS_SPACES)) if "'" in line else line
            for line in lines
        ]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = (Row(reader.line_num, [bare(cell) for cell in cells]) for cells in reader if cells)
    return list(islice((row for row in rows if any(row.cells)), most))


def used_width(cells: list[str]) -> int:
    return max((number for number, cell in enumerate(cells, 1) if cell), default=0)


def find_layout(text: str) -> Layout:
    layout = _first_layout(text)
    # A simulation's first rows may be flat, and show neither its decimal mark nor its range.
    late = text.rsplit("\n", _LATE_ROWS + 1)[1:-1] if text.count("\n") > _SAMPLE_ROWS * 2 else []
    try:
        rows = [row.cells for row in split_rows(late, layout.separator)]
    except csv.Error:
        return layout
    more = _by_column([row for row in rows if any(map(_is_datum, row))], len(layout.headers))
    return replace(layout, sample=[a + b for a, b in zip(layout.sample, more, strict=True)])


def _first_layout(text: str) -> Layout:
    lines = [line + "\n" for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]]
    fallback = None
    for separator in _SEPARATORS:
        if separator in text and (layout := _try_separator(lines, separator)):
            if (
                not layout.overflows
                and any(layout.headers)
                and len(layout.headers) > 1
                and layout.header_lines
            ):
                return layout
            fallback = fallback or layout
    layout = fallback or _try_separator(lines, ",", least_width=1)
    if layout is None:
        raise InputError("found no rows of numbers, and it is not COMTRADE or C37.118")
    return layout


def _is_datum(cell: str) -> bool:
    return is_numeral(cell) or is_stamp(cell)


def _try_separator(lines: list[str], separator: str, least_width: int = 2) -> Layout | None:
    is_wide = any(line.count(separator) > _WIDE_COLUMNS for line in lines[:_WIDE_SAMPLE_ROWS])
    try:
        rows = split_rows(lines, separator, _WIDE_SAMPLE_ROWS if is_wide else _SAMPLE_ROWS)
    except csv.Error:
        return None
    if any(len(row.cells) > MAX_COLUMNS for row in rows):
        raise InputError(f"the table is past the limit of {MAX_COLUMNS} columns")
    is_data = _data_rows(rows)
    body = [row.cells for row, datum in zip(rows, is_data, strict=True) if datum]
    if not body or (width := mode(map(len, body))) < least_width:
        return None
    # A title may look like data, but not for three rows on end.
    start = next((at for at in range(len(rows)) if all(is_data[at : at + 3])), is_data.index(True))
    candidates = [at for at in range(start) if not is_data[at] and _may_head(rows[at], width)]
    if not candidates:
        first = is_data.index(True)
        blank = [""] * max(map(used_width, body))
        skipped = rows[first - 1].line if first else 0
        return Layout(separator, skipped, blank, None, blank, _by_column(body, len(blank)))
    typed = [at for at in candidates if at + 2 < start and _are_types_and_units(rows[at + 1 :])]
    top = typed[0] if typed else max(candidates, key=lambda at: _header_score(rows[at], width))
    end = is_data.index(True, top + 1)
    body = [row.cells for row, datum in zip(rows[end:], is_data[end:], strict=True) if datum]
    layout = _with_header(separator, rows[top:end], body)
    above = rows[top - 1].cells if top and rows[top - 1].line + 1 == rows[top].line else []
    return _with_owners(layout, above, rows[top + 1].cells if top + 1 < end else [])


def _with_owners(layout: Layout, above: list[str], below: list[str]) -> Layout:
    """Two rows of headers: one says whose a column is, and the other what."""
    width, headers = len(layout.headers), layout.headers
    named = [header for header in headers[1:] if header]
    repeats = len(set(named)) < len(named)
    below = [names.clean(cell) for cell in _fit(below, width)]
    worded = [cell for cell in below[1:] if not names.known_unit(cell)]
    if layout.types:
        return layout
    if (repeats or len(named) < width - 1) and 2 * sum(
        bool(names.describe(c)) for c in worded
    ) >= width:
        above, headers = headers, [headers[0], *below[1:]]
    elif not (
        used_width(above) > 1 and (repeats or any(map(POWERFACTORY_TIME.fullmatch, headers)))
    ):
        return layout
    # A spreadsheet's merged cell has its text in the first of its columns.
    owners: list[str] = []
    for owner in map(names.clean, _fit(above, width)):
        owners.append(owner or "".join(owners[-1:]))
    return replace(layout, headers=headers, owners=owners)


def _data_rows(rows: list[Row]) -> list[bool]:
    """Mark the rows that have numbers and times where the later rows have them."""
    late = [row.cells for row in rows[len(rows) // 2 :]][-20:]
    columns = [
        at
        for at, cells in enumerate(_by_column(late, max(map(len, late), default=0)))
        if 2 * sum(map(_is_datum, cells)) >= len(late)
    ][:8]

    def is_data(cells: list[str]) -> bool:
        found = [cells[at] if at < len(cells) else "" for at in columns]
        fitting = sum(_is_datum(cell) or is_missing(cell) for cell in found)
        if not found or 2 * fitting < len(found) or time_role(found[0]):
            return False
        return _is_datum(found[0]) or sum(map(_is_datum, found)) > (not is_missing(found[0]))

    return [is_data(row.cells) for row in rows]


def _may_head(row: Row, width: int) -> bool:
    return len(row.cells) >= min(width, 2) and not any(map(is_stamp, row.cells))


def _header_score(row: Row, width: int) -> tuple[bool, bool, int, int]:
    some = [names.clean(cell) for cell in row.cells[:20] if cell]
    worded = [cell for cell in some if not names.known_unit(cell)]
    understood = sum(bool(time_role(cell) or names.describe(cell)) for cell in worded)
    filled = sum(map(bool, row.cells))
    return 2 * filled > width, any(map(time_role, worded)), understood, -abs(len(row.cells) - width)


def _are_types_and_units(rows: list[Row]) -> bool:
    """The second and third header rows of a JSIS file."""
    return (
        len(rows) >= 2
        and (rows[0].cells[0].lower() == "type" or any(map(names.is_type_code, rows[0].cells[1:])))
        and any(map(names.known_unit, rows[1].cells))
    )


def _with_header(separator: str, heading: list[Row], body: list[list[str]]) -> Layout:
    width = max(used_width(heading[0].cells), mode(map(used_width, body)))
    headers, *below = ([names.clean(cell) for cell in _fit(row.cells, width)] for row in heading)
    headers[0] = headers[0].lstrip("#% ")
    if (version := re.search(r"\[wadc-hil (\d+)\]", headers[0])) and (
        int(version[1]) > _NATIVE_VERSION
    ):
        raise InputError(f"written in version {version[1]} of the format: upgrade wadc-hil")
    types = below.pop(0) if _are_types_and_units(heading[1:]) else None
    units = next((row for row in below if any(map(names.known_unit, row))), [""] * width)
    sample, overflows = _by_column(body, width), len(heading[0].cells) < width
    return Layout(separator, heading[-1].line, headers, types, units, sample, None, overflows)


def _fit(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _by_column(rows: list[list[str]], width: int) -> list[list[str]]:
    return [
        [cells[at] for cells in rows if at < len(cells) and not is_missing(cells[at])]
        for at in range(width)
    ]


def decimal_marks(layout: Layout, columns: list[int], job: Job) -> dict[int, str]:
    """Each column's decimal mark: as its own numbers show it, else as the others do."""
    if job.options.decimal:
        return dict.fromkeys(columns, "." if job.options.decimal == "point" else ",")
    numerals = {at: layout.numerals(at) for at in columns}
    proven = {at: proven_marks(cells) for at, cells in numerals.items()}
    seen = {at: set("".join(cells)) & set(".,") for at, cells in numerals.items()}
    common = set().union(*proven.values()) or set().union(*seen.values()) or {"."}
    marks = {}
    for at in columns:
        possible = proven[at] or common
        if len(possible) > 1 and seen[at] and not proven[at]:
            example = next(cell for cell in numerals[at] if seen[at] & set(cell))
            raise InputError(
                f"column {layout.headers[at]!r}, below line {layout.header_lines}: the mark in "
                f"{example!r} may be decimal or part thousands; give --decimal point or comma"
            )
        marks[at] = max(possible)  # the point, where there is a choice
    return marks
