"""Move the rows of a track into a column of the grid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Bools, Floats
from hil.errors import InputError
from hil.recordings.names import ANGLES
from hil.recordings.shelf import Column
from hil.recordings.spacing import Spacing

_MAX_SHARE_IN_CONFLICT = 0.05


@dataclass
class Track:
    """Native signals at sorted times. The times may repeat and have holes."""

    time_s: Floats
    columns: dict[str, Column]
    file: str = ""
    spacing: Spacing | None = None
    may_be_uneven: bool = False
    _kept: Bools | None = None  # of the columns' rows

    def keep(self, rows: slice | Bools) -> int:
        """Keep these rows, and return how many went."""
        before, time_s = len(self.time_s), self.time_s[rows]
        if len(time_s) < before:
            self._kept = np.ones(before, bool) if self._kept is None else self._kept
            places = np.flatnonzero(self._kept)[rows]
            self._kept[:], self.time_s = False, time_s
            self._kept[places] = True
        return before - len(time_s)

    def values(self, name: str) -> Floats:
        return self.columns[name]()[slice(None) if self._kept is None else self._kept]


def align(track: Track, grid: Spacing, rows: int) -> Iterator[str]:
    """Ready a track for a grid of so many rows, and yield what is done to its values."""
    own, rate = track.spacing, f"{1 / grid.step_s:g} frames/s (see --rate)"
    if own:
        track.time_s = own.origin_s + own.step_s * np.rint(own.position(track.time_s))
    if not own or not own.includes(grid):
        yield f"interpolated to {rate}"
        return
    if track.keep(grid.offsets(track.time_s) < 0.5 * own.step_s / grid.step_s):
        yield f"thinned to {rate}"
    slots = np.rint(grid.position(track.time_s))
    track.keep(inside := (slots >= 0) & (slots < rows))
    if repeats := int((np.diff(slots[inside]) == 0).sum()):
        yield f"rows that repeat a time were merged: {repeats}"


def place(
    track: Track, name: str, grid: Spacing, time_s: Floats
) -> tuple[NDArray[np.int64], Floats]:
    """The rows of the grid that an aligned track fills, and one signal's values for them."""
    if track.spacing and track.spacing.includes(grid):
        return np.rint(grid.position(track.time_s)).astype(np.int64), track.values(name)
    slots = np.flatnonzero((time_s >= track.time_s[0]) & (time_s <= track.time_s[-1]))
    return slots, _interpolate(track, name, track.values(name), time_s[slots])


def _interpolate(track: Track, name: str, values: Floats, time_s: Floats) -> Floats:
    """Linear between neighbouring rows; never across a gap."""
    quantity = name.rpartition(".")[2]
    if quantity == "probe":
        raise InputError(f"{track.file}: {name!r} is a held command, and cannot be interpolated")
    if quantity in ANGLES:
        values[np.isfinite(values)] = np.unwrap(values[np.isfinite(values)])
    steps = np.diff(track.time_s)
    longest_s = 1.5 * track.spacing.step_s if track.spacing else 3 * np.quantile(steps, 0.9)
    longest_s = max(longest_s, 0.25) if track.may_be_uneven else longest_s
    before = np.clip(np.searchsorted(track.time_s, time_s) - 1, 0, len(steps) - 1)
    return np.where(steps[before] > longest_s, np.nan, np.interp(time_s, track.time_s, values))


class GridColumn:
    """Two values for one instant must agree, or the instant is a gap."""

    def __init__(self, name: str, rows: int) -> None:
        self._name = name
        self._values = np.full(rows, np.nan)
        self._is_empty = True
        self._conflicts: list[NDArray[np.int64]] = []

    def add(self, slots: NDArray[np.int64], values: Floats, file: str) -> None:
        column, was_empty, self._is_empty = self._values, self._is_empty, False
        if was_empty and np.diff(slots).all():
            column[slots] = values
            return
        earlier = column[slots]
        # Taking the least makes the result the same in any order of rows and files.
        np.fmin.at(column, slots, values)
        known = values[np.isfinite(values)]
        rounding = 0.01 * known.std() + 1e-7 * np.abs(known).max() if len(known) else 0.0
        differing = np.fmax(values, earlier) - column[slots] > rounding
        conflicts = np.unique(slots[differing])
        if len(conflicts) > max(_MAX_SHARE_IN_CONFLICT * len(np.unique(slots)), 1):
            raise InputError(
                f"{file}: {self._name!r} has different values at the same time, at "
                f"{len(conflicts)} instants. If the stamps are too coarse, give --rate; if the "
                "rows are from several sites, --column HEADER=site; if from separate runs, read "
                "each by itself"
            )
        self._conflicts.append(conflicts)

    def finish(self, disputed: Bools) -> Floats:
        """The values. Marks the instants in conflict."""
        for slots in self._conflicts:
            self._values[slots], disputed[slots] = np.nan, True
        return self._values
