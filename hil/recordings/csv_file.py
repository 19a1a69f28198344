"""Read a text table: the native CSV, JSIS CSV, and wide or long exports."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings import names, times
from hil.recordings.cells import CellParser, Texts
from hil.recordings.job import MAX_COLUMNS, Job, check_size, listing
from hil.recordings.layout import Layout, decimal_marks, find_layout
from hil.recordings.names import Channel
from hil.recordings.numerals import bare, is_missing, to_number
from hil.recordings.signals import Table
from hil.recordings.source import Source
from hil.recordings.status import status_words

_VALUE = "value"  # the column of a table that has one row for each tag and time


def read_csv(source: Source, job: Job) -> list[Table]:
    texts = source.texts()
    head = next(texts, "") + next(texts, "")
    layout = find_layout(head)
    clock = _Clock(layout, job)
    channels = _channels(layout, clock.columns, job)
    labels = {
        at: _Labels(each.header)
        for at, each in channels.items()
        if each.quantity in ("site", "status")
    }
    numeric = [at for at in channels if at not in labels] + clock.numeric_columns
    parser = CellParser(
        layout, decimal_marks(layout, numeric, job), [*labels, *clock.text_columns], job
    )
    body = "".join(head.split("\n", layout.header_lines)[layout.header_lines :])
    runs: dict[int, list[Floats]] = defaultdict(list)
    line, rows = layout.header_lines + 1, 0
    for text in chain(_last_line_apart(body), texts):
        cells = parser.parse(text, line)
        line, rows = line + text.count("\n"), rows + len(cells.lines)
        check_size(rows * (len(channels) + 1) / source.share)
        clock.add(cells.texts, cells.lines)
        for at, column in labels.items():
            column.add(cells.texts[at])
        for at, values in cells.numbers.items():
            runs[at].append(values)
    parser.finish()
    if not rows:
        raise InputError("the table has no rows of data")
    numbers = {at: np.concatenate(runs.pop(at)) for at in numeric}
    time_s = clock.seconds(numbers, rows)
    if layout.types:
        time_s = _from_time_in_name(time_s, source.path.name)
    return _tables(time_s, channels, numbers, labels, job)


def _last_line_apart(text: str) -> Iterator[str]:
    """A line with no end may be cut short, and only it needs the careful parser."""
    lines, newline, last = text.rpartition("\n")
    return filter(None, (lines + newline, last))


class _Clock:
    """The one, two or three columns that together tell a row's time."""

    def __init__(self, layout: Layout, job: Job) -> None:
        self._layout = layout
        self._job = job
        self._stamps = times.StampReader(job)
        roles = [times.time_role(header) for header in layout.headers]
        self.columns = {at for at, role in enumerate(roles) if role}
        self._time = self._find_time(roles)
        self._date = self._fraction = None
        self.text_columns: list[int] = []
        if self._time is not None:
            self.columns.add(self._time)
            self._date, self._fraction = (
                next((at for at in self.columns - {self._time} if roles[at] == role), None)
                for role in ("date", "fraction")
            )
            if not layout.holds_numbers(self._time):
                dated = len(re.findall(r"[-/. ]\w", "".join(layout.sample[self._time][:1]))) > 2
                parts = (None if dated else self._date, self._time)
                self.text_columns = [at for at in parts if at is not None]
        counted = (None if self.text_columns else self._time, self._fraction)
        self.numeric_columns = [at for at in counted if at is not None]

    def _find_time(self, roles: list[str]) -> int | None:
        headers, wanted = self._layout.headers, self._job.options.time_column
        if wanted is not None:
            for at, header in enumerate(headers):
                if names.is_called(header, at + 1, wanted):
                    return at
            raise InputError(f"--time-column {wanted!r} is not among {listing(headers)}")
        stamped = [
            at
            for at, cells in enumerate(self._layout.sample)
            if cells and times.is_stamp(cells[0]) and (":" in cells[0] or len(cells[0]) > 12)
        ]
        named = [at for at, role in enumerate(roles) if role == "time"]
        if found := named or stamped or [at for at, role in enumerate(roles) if role]:
            return found[0]
        if self._layout.types and not names.is_type_code(self._layout.types[0]):
            return 0
        if self._job.options.rate is None:
            raise InputError(
                f"no time column among {listing(_shown(headers))}; "
                "give --time-column, or --rate if the rows are evenly spaced"
            )
        return None

    def add(self, texts: dict[int, Texts], lines: NDArray[np.int64]) -> None:
        if self.text_columns:
            *date, time = (texts[at] for at in self.text_columns)
            self._stamps.add(date[0] + " " + time if date else time, lines)

    def seconds(self, numbers: dict[int, Floats], rows: int) -> Floats:
        if self._time is None:
            return np.arange(rows) / (self._job.options.rate or 1)
        if self.text_columns:
            time_s = self._stamps.seconds()
        else:
            time_s = times.counts_to_seconds(numbers[self._time], self._unit(self._time), self._job)
        if self._fraction is not None and not (time_s % 1 > 0).any():
            counts = numbers[self._fraction]
            time_s = time_s + times.fractions_to_seconds(counts, self._unit(self._fraction))
        return time_s

    def _unit(self, column: int) -> str:
        below = names.known_unit(self._layout.units[column])
        return below or names.split_unit(self._layout.headers[column])[1]


class _Labels:
    """A column of few distinct texts, kept as numbers."""

    def __init__(self, header: str) -> None:
        self._header = header
        self._numbers: dict[str, int] = {}
        self._runs: list[NDArray[np.int32]] = []

    def add(self, cells: Texts) -> None:
        texts = cells.tolist()
        local = {}
        for text in dict.fromkeys(texts):
            # A spreadsheet may have turned terminal 12 into 12.0.
            label = re.sub(r"^(-?\d+)[.,]0$", r"\1", names.clean(bare(text)))
            local[text] = self._numbers.setdefault(label, len(self._numbers))
        if len(self._numbers) > MAX_COLUMNS:
            raise InputError(f"{self._header!r} is past the limit of {MAX_COLUMNS} distinct texts")
        self._runs.append(np.fromiter(map(local.__getitem__, texts), np.int32, len(texts)))

    def result(self) -> tuple[list[str], NDArray[np.int32]]:
        return list(self._numbers), np.concatenate(self._runs)


def _shown(headers: list[str]) -> list[str]:
    return [header or f"#{number}" for number, header in enumerate(headers, 1)]


def _channels(layout: Layout, time_columns: set[int], job: Job) -> dict[int, Channel]:
    """The columns to read, by number."""
    found: dict[int, Channel | None] = {}
    for at, (header, unit) in enumerate(zip(layout.headers, layout.units, strict=True)):
        if at in time_columns:
            continue
        if layout.types:
            channel = names.describe_typed(header, layout.types[at], unit)
        elif header.lower() == _VALUE:
            channel = Channel(header, "", _VALUE)
        else:
            channel = names.describe(header, unit)
        found[at] = names.renamed(header, at + 1, channel, job)
    quantities = {channel.quantity for channel in found.values() if channel}
    if "site" not in quantities:
        quantities.discard(_VALUE)
        found = {
            at: each if each and each.quantity != _VALUE else None for at, each in found.items()
        }
    shown = _shown(layout.headers)
    if quantities.isdisjoint((*names.SIGNALS, _VALUE)):
        found |= _frequencies_by_value(layout, [at for at in found if not found[at]], job)
    unknown = [shown[at] for at, channel in found.items() if not channel]
    if layout.header_lines and not layout.headers[-1] and layout.separator == ",":
        raise InputError(
            f"line {layout.header_lines + 1} has more cells than the header; "
            "decimal commas need quotes or another separator"
        )
    if unknown:
        job.note(f"columns not understood: {listing(unknown)}; --column names them")
    return {at: each for at, each in found.items() if each and each.quantity != names.UNUSED}


def _frequencies_by_value(layout: Layout, columns: list[int], job: Job) -> dict[int, Channel]:
    """Where no header names a quantity, values that stay at 50 or 60 can only be frequencies."""
    shown, found = _shown(layout.headers), {}
    for at, mark in decimal_marks(layout, columns, job).items():
        try:
            values = np.array([to_number(cell, mark) for cell in layout.sample[at]])
        except ValueError:
            continue
        if len(set(values)) > 1 and any((abs(values - hz) < 1).mean() > 0.9 for hz in (50, 60)):
            found[at] = Channel(shown[at], shown[at], "freq")
    if not found:
        raise InputError(
            f"no signal is recognised among {listing(shown)}; "
            "name one with --column HEADER=SITE.QUANTITY, as in 'f1=North.freq'"
        )
    job.note(f"taken as frequencies by their values: {listing([shown[at] for at in found])}")
    return found


def _from_time_in_name(time_s: Floats, file_name: str) -> Floats:
    """JSIS archives count each file's seconds from the time in its name."""
    stamp = re.search(r"_(\d{8}_\d{6})\.", file_name)
    if not stamp or (time_s > times.DAY_S).any():
        return time_s
    try:
        start = datetime.strptime(stamp[1], "%Y%m%d_%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        return time_s
    return time_s + start.timestamp()


def _tables(
    time_s: Floats,
    channels: dict[int, Channel],
    numbers: dict[int, Floats],
    labels: dict[int, _Labels],
    job: Job,
) -> list[Table]:
    """One table, or one for each site or tag of a long table."""
    site_columns = [labels[at].result() for at in labels if channels[at].quantity == "site"]
    for at in labels:
        if channels[at].quantity == "status":
            numbers[at] = status_words(*labels[at].result(), channels[at].header, job)
    columns = [(channel, numbers[at]) for at, channel in channels.items() if at in numbers]
    if not site_columns:
        return [Table(time_s, columns)]
    texts, codes = max(site_columns, key=lambda column: len(column[0]))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    tables = []
    for label, rows in sorted(zip(texts, groups, strict=True), key=lambda pair: pair[0]):
        if is_missing(label) and len(texts) > 1:
            job.note(f"rows that name no site were dropped: {len(rows)}")
            continue
        named = [(_for_label(each, label, job), values[rows]) for each, values in columns]
        tables.append(Table(time_s[rows], [(each, values) for each, values in named if each]))
    return tables


def _for_label(channel: Channel, label: str, job: Job) -> Channel | None:
    if channel.quantity == "status":
        return channel
    if channel.quantity != _VALUE:
        return replace(channel, site=f"{label} {channel.site}".strip())
    tagged = names.renamed(label, 0, names.describe(label), job)
    if tagged is None:
        job.note(f"the tag {label!r} is not understood; --column names it")
    elif tagged.quantity == "status":
        job.note("status tags are not applied; a status column is")
    return tagged
