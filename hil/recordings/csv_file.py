"""Read a text table: the native CSV, JSIS CSV, and wide or long exports."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings import names, times
from hil.recordings.cells import CellParser, Texts
from hil.recordings.csv_clock import Clock
from hil.recordings.csv_columns import VALUE, find_channels
from hil.recordings.job import MAX_COLUMNS, Job, check_size
from hil.recordings.layout import decimal_marks, find_layout
from hil.recordings.names import Channel
from hil.recordings.numerals import bare, is_missing
from hil.recordings.shelf import Column, Pages
from hil.recordings.signals import Table
from hil.recordings.simulators import is_simulated
from hil.recordings.status import status_words


class Text(Protocol):
    path: Path
    share: float
    """How much of it has been read."""

    def texts(self) -> Iterator[str]:
        """Runs of whole lines."""


def read_csv(source: Text, job: Job) -> list[Table]:
    texts = source.texts()
    head = next(texts, "") + next(texts, "")
    layout = find_layout(head)
    clock = Clock(layout, job)
    channels = find_channels(layout, clock.columns, job)
    sites = _Sites([at for at, each in channels.items() if each.quantity == "site"], channels)
    statuses = {
        at: _Labels(each.header) for at, each in channels.items() if each.quantity == "status"
    }
    labelled = [*sites.columns, *statuses]
    numeric = [at for at in channels if at not in labelled] + clock.numeric_columns
    marks = decimal_marks(layout, numeric, job)
    parser = CellParser(layout, marks, [*labelled, *clock.text_columns], job)
    body = "".join(head.split("\n", layout.header_lines)[layout.header_lines :])
    pages = Pages(job.shelf)
    line, rows = layout.header_lines + 1, 0
    for text in chain(_last_line_apart(body), texts):
        cells = parser.parse(text, line)
        line, rows = line + text.count("\n"), rows + len(cells.lines)
        check_size(rows * (len(channels) + 1) / source.share)
        kept = clock.parts(cells) | cells.numbers
        kept |= {at: labels.numbers(cells.texts[at]) for at, labels in statuses.items()}
        if kept and len(cells.lines):
            pages.add(kept, sites.groups(cells.texts))
    parser.finish()
    if not rows or not numeric:
        raise InputError("the table has no rows of data")
    words = {
        at: status_words(each.counts, channels[at].header, job) for at, each in statuses.items()
    }

    def table(groups: list[int]) -> Table:
        def column(at: Any) -> Column:
            values = pages.column(at, groups)
            return (lambda: words[at][values().astype(int)]) if at in words else values

        time_s = clock.seconds(lambda at: column(at)(), pages.count(groups))
        if layout.types:
            time_s = _from_time_in_name(time_s, source.path.name)
        columns = [(each, column(at)) for at, each in channels.items() if at not in sites.columns]
        return Table(time_s, columns, may_be_uneven=is_simulated(layout.headers))

    if not sites.columns:
        return [table([0])]
    by_label = sites.by_label()
    largest_first = sorted(by_label, key=lambda label: -pages.count(by_label[label]))
    return _labelled({label: table(by_label[label]) for label in largest_first}, job)


def _last_line_apart(text: str) -> Iterator[str]:
    """A line with no end may be cut short, and only it needs the careful parser."""
    lines, newline, last = text.rpartition("\n")
    return filter(None, (lines + newline, last))


class _Labels:
    """A column of few distinct texts, kept as numbers."""

    def __init__(self, header: str) -> None:
        self.counts: dict[str, int] = {}
        """Of each text's rows, in the order of the texts' numbers."""
        self._header = header
        self._numbers: dict[str, int] = {}

    def numbers(self, cells: Texts) -> Floats:
        texts = cells.tolist()
        local = {}
        for text, count in Counter(texts).items():
            # A spreadsheet may have turned terminal 12 into 12.0.
            label = re.sub(r"^(-?\d+)[.,]0$", r"\1", names.clean(bare(text)))
            local[text] = self._numbers.setdefault(label, len(self._numbers))
            self.counts[label] = self.counts.get(label, 0) + count
        if len(self._numbers) > MAX_COLUMNS:
            raise InputError(f"{self._header!r} is past the limit of {MAX_COLUMNS} distinct texts")
        return np.fromiter(map(local.__getitem__, texts), float, len(texts))


class _Sites:
    """The columns of a long table that say whose each row is. The one with most texts decides."""

    def __init__(self, columns: list[int], channels: dict[int, Channel]) -> None:
        self.columns = {at: _Labels(channels[at].header) for at in columns}
        self._groups: dict[tuple[float, ...], int] = {}

    def groups(self, texts: dict[int, Texts]) -> NDArray[np.int64] | None:
        """A number for each row's combination of texts."""
        if not self.columns:
            return None
        numbers = [labels.numbers(texts[at]).tolist() for at, labels in self.columns.items()]
        known = self._groups
        return np.array([known.setdefault(row, len(known)) for row in zip(*numbers, strict=True)])

    def by_label(self) -> dict[str, list[int]]:
        texts = [list(labels.counts) for labels in self.columns.values()]
        deciding = max(range(len(texts)), key=lambda place: len(texts[place]))
        groups = defaultdict(list)
        for numbers, group in self._groups.items():
            groups[texts[deciding][int(numbers[deciding])]].append(group)
        return groups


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


def _labelled(tables: dict[str, Table], job: Job) -> list[Table]:
    """One table for each site of a long table, or for all the tags that share their times."""
    result: dict[object, Table] = {}
    for label, table in sorted(tables.items()):
        if is_missing(label) and len(tables) > 1:
            job.note(f"rows that name no site were dropped: {len(table.time_s)}")
            continue
        named = [(_for_label(each, label, job), values) for each, values in table.columns]
        only_tags = all(each.quantity == VALUE for each, _ in table.columns)
        key = (
            hashlib.sha1(table.time_s.data, usedforsecurity=False).digest() if only_tags else label
        )
        joined = result.setdefault(key, replace(table, columns=[]))
        joined.columns.extend((each, values) for each, values in named if each)
    return list(result.values())


def _for_label(channel: Channel, label: str, job: Job) -> Channel | None:
    if channel.quantity == "status":
        return channel
    if channel.quantity != VALUE:
        return replace(channel, site=f"{label} {channel.site}".strip())
    tagged = names.renamed(label, 0, names.describe(label, "", job.quantity), job)
    if tagged is None and job.quantity:
        return Channel(label, label, *job.quantity, rank=-1)
    if tagged is None:
        job.note(f"the tag {label!r} is not understood; --column or --quantity names it")
    elif tagged.quantity == "status":
        job.note("status tags are not applied; a status column is")
        return None
    return tagged
