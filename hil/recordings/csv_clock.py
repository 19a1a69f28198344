"""The one, two or three columns of a text table that together tell a row's time."""

import re
from collections.abc import Callable, Hashable

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings import names, stamps, times
from hil.recordings.cells import Cells
from hil.recordings.job import Job, listing
from hil.recordings.layout import Layout, decimal_marks
from hil.recordings.numerals import to_number

_STAMP_PARTS = ("seconds", "date", "leaping")
_LEAST_EPOCH = 1e8


class Clock:
    def __init__(self, layout: Layout, job: Job) -> None:
        self._layout = layout
        self._job = job
        self._stamps = times.StampReader(job)
        self._is_broken = False
        self._scale: tuple[float, float] | None = None
        self._largest_fraction = 0.0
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
        for at in range(len(headers)):
            if (at == 0 or not headers[at]) and self._holds_times(at):
                self._job.note(f"{self._layout.shown[at]!r} rises evenly, and is taken as the time")
                return at
        if self._job.options.rate is None:
            raise InputError(
                f"no time column among {listing(self._layout.shown)}; "
                "give --time-column, or --rate if the rows are evenly spaced"
            )
        return None

    def _holds_times(self, at: int) -> bool:
        """Counts since 1970, or seconds in even fractions. Whole numbers may only count rows."""
        layout = self._layout
        if len(layout.headers) < 2 or names.describe(layout.headers[at]):
            return False
        try:
            mark = decimal_marks(layout, [at], self._job)[at]
            values = np.array([to_number(cell, mark) for cell in layout.sample[at][:50]])
        except ValueError:
            return False
        steps = np.diff(values)
        if len(steps) < 4 or not (steps >= 0).all() or not (usual := np.median(steps)):
            return False
        is_even = (np.abs(steps / usual - 1) < 0.1).mean() > 0.8
        return bool(
            is_even
            and (values[0] > _LEAST_EPOCH or (at == 0 and usual < 1 and abs(values[0]) < 40))
        )

    def parts(self, cells: Cells) -> dict[Hashable, Floats]:
        """What to keep of some rows' written times."""
        if self._fraction is not None:
            counts = cells.numbers[self._fraction]
            largest = np.max(counts, initial=self._largest_fraction, where=np.isfinite(counts))
            self._largest_fraction = float(largest)
        if not self.text_columns:
            return {}
        *date, time = (cells.texts[at] for at in self.text_columns)
        parts: Floats = np.zeros((len(_STAMP_PARTS), len(time)))
        try:
            if not self._is_broken:
                parts = self._stamps.parts(date[0] + " " + time if date else time, cells.lines)
        except times.BrokenStamp:
            if self._job.options.rate is None:
                raise
            self._is_broken = True
        return dict(zip(_STAMP_PARTS, parts, strict=True))

    def seconds(self, fetch: Callable[[Hashable], Floats], rows: int) -> Floats:
        """The times of one site's rows. The first call settles the unit: make it the largest."""
        if self._time is None:
            return np.arange(rows) / (self._job.options.rate or 1)
        if self._is_broken:
            return stamps.evenly(rows, self._job, "cannot be read")
        if self.text_columns:
            time_s = self._stamps.seconds(*map(fetch, _STAMP_PARTS))
        else:
            counts = fetch(self._time)
            self._scale = self._scale or times.count_scale(
                counts, self._unit(self._time), self._job
            )
            origin, seconds = self._scale
            time_s = (counts - origin) * seconds
        if self._fraction is not None and not (time_s % 1 > 0).any():
            seconds = times.fraction_scale(self._largest_fraction, self._unit(self._fraction))
            time_s = time_s + fetch(self._fraction) * seconds
        return time_s

    def _unit(self, column: int) -> str:
        below = names.known_unit(self._layout.units[column])
        return below or names.split_unit(self._layout.headers[column])[1]
