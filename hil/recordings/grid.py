"""Put the rows of one or more files on one uniform time grid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings.job import check_size, listing
from hil.recordings.names import ANGLES
from hil.recordings.recording import Recording
from hil.recordings.spacing import Spacing, find_spacing, without_strays

MAX_GRID_PER_VALUE = 50  # gaps cost memory too: a grid may be this much larger than its data
_SMALL_GRID_VALUES = 2_000_000
_MAX_SHARE_IN_CONFLICT = 0.05
_FEW_ROWS = 20


@dataclass
class Track:
    """Native signals at sorted times. The times may repeat and have holes."""

    time_s: Floats
    columns: dict[str, Floats]
    file: str = ""
    spacing: Spacing | None = None

    def keep(self, rows: slice | NDArray[np.bool_]) -> int:
        """Keep these rows, and return how many went."""
        before = len(self.time_s)
        self.time_s = self.time_s[rows]
        if len(self.time_s) < before:
            self.columns = {name: values[rows] for name, values in self.columns.items()}
        return before - len(self.time_s)


def spread_coarse_times(time_s: Floats, rate: float | None) -> Floats:
    """Where several rows in turn share each stamp, space them at the stated rate."""
    starts = np.flatnonzero(np.diff(time_s, prepend=np.nan) != 0)
    if rate is None or len(starts) < 2 or 2 * len(starts) > len(time_s):
        return time_s
    # The first stamp's rows may begin late; the second's begin on time.
    even_s = time_s[starts[1]] + (np.arange(len(time_s)) - starts[1]) / rate
    resolution_s = np.median(np.diff(time_s[starts]))
    if not (np.abs(even_s - time_s) < resolution_s).all():
        raise InputError(
            f"rows share their time stamps, and are not an unbroken run at --rate {rate:g}; "
            "export the times with their fractions of a second"
        )
    return even_s


def merge(tracks: list[Track], rate: float | None, notes: list[str]) -> Recording:
    """Merge by time, on the grid of the slowest track or at `rate`. Empties the tracks."""
    files = ", ".join(dict.fromkeys(track.file for track in tracks[:3]))
    tracks = [track for track in tracks if _settle(track, notes)]
    if not tracks:
        raise InputError(f"{files}: a recording needs rows at two or more different times")
    _share_spacing(tracks)
    grid = _common_spacing(tracks, rate)
    ends = grid.position(np.array([track.time_s[[0, -1]] for track in tracks]))
    first, last = int(np.rint(ends.min())), int(np.rint(ends.max()))
    _check_span(tracks, last - first + 1)
    _note_if_apart(tracks, notes)
    grid = Spacing(grid.origin_s + first * grid.step_s, grid.step_s)
    time_s = grid.origin_s + grid.step_s * np.arange(last - first + 1)
    columns = _Columns(len(time_s))
    for track in tracks:
        notes += [f"{track.file}: {done}" for done in _place(track, grid, time_s, columns)]
    usable = columns.finish(notes)
    if not usable:
        raise InputError("; ".join([f"{files}: no usable value", *notes]))
    return Recording(time_s, usable, tuple(dict.fromkeys(notes)))


def _settle(track: Track, notes: list[str]) -> bool:
    """Drop stray rows and find the track's own spacing. False if nothing is left to space."""
    if strays := track.keep(without_strays(track.time_s)):
        notes.append(f"{track.file}: rows stamped far from the rest were dropped: {strays}")
    distinct = track.time_s[np.diff(track.time_s, prepend=-np.inf) > 1e-6]
    if len(distinct) < 2:
        notes.append(f"{track.file}: {listing(list(track.columns))} left out: only one instant")
        return False
    track.spacing = find_spacing(distinct)
    if track.spacing and (between := track.keep(track.spacing.holds(track.time_s))):
        notes.append(f"{track.file}: rows stamped between frames were dropped: {between}")
    return True


def _share_spacing(tracks: list[Track]) -> None:
    """A few scattered rows show no rate of their own, and must not slow the grid."""
    spacing = max(tracks, key=lambda track: len(track.time_s)).spacing
    for track in tracks:
        sparse = track.spacing is None or len(track.time_s) < _FEW_ROWS
        if spacing and sparse and spacing.holds(track.time_s).all():
            track.spacing = spacing


def _common_spacing(tracks: list[Track], rate: float | None) -> Spacing:
    spacings = [track.spacing for track in tracks if track.spacing]
    if rate is not None:
        same = (each for each in spacings if abs(each.step_s * rate - 1) < 1e-9)
        return next(same, Spacing(float(np.floor(tracks[0].time_s[0])), 1 / rate))
    for track in tracks:
        if track.spacing is None:
            short, long = np.quantile(np.diff(np.unique(track.time_s)), [0.05, 0.95])
            raise InputError(
                f"{track.file}: the times are uneven, with steps from {short:.3g} to {long:.3g} s; "
                "give --rate to interpolate"
            )
    return max(spacings, key=lambda spacing: (spacing.step_s, -spacing.origin_s))


def _check_span(tracks: list[Track], rows: int) -> None:
    held = sum(len(track.time_s) * len(track.columns) for track in tracks)
    needed = rows * len({name.casefold() for track in tracks for name in track.columns})
    files = list(dict.fromkeys(track.file for track in tracks))
    if needed > MAX_GRID_PER_VALUE * held + _SMALL_GRID_VALUES:
        span_s = max(each.time_s[-1] for each in tracks) - min(each.time_s[0] for each in tracks)
        raise InputError(
            f"{listing(files)}: the rows lie too far apart for one recording ({span_s / 3600:.4g} "
            "hours, nearly all gaps); read each span by itself, or check the dates and zones"
        )
    if rows < 2:
        raise InputError(f"{listing(files)}: the recording is shorter than one step")
    check_size(needed)


def _note_if_apart(tracks: list[Track], notes: list[str]) -> None:
    early = min(tracks, key=lambda track: track.time_s[-1])
    late = max(tracks, key=lambda track: track.time_s[0])
    apart_s = late.time_s[0] - early.time_s[-1]
    if apart_s > 0 and early.file != late.file and early.columns.keys().isdisjoint(late.columns):
        notes.append(
            f"{early.file} ends {apart_s:.6g} s before {late.file} starts, and they share "
            "no signal: are their clocks in one zone?"
        )


def _place(track: Track, grid: Spacing, time_s: Floats, columns: "_Columns") -> Iterator[str]:
    """Move a track's values into the columns, and yield what was done to them."""
    own, rate = track.spacing, f"{1 / grid.step_s:g} frames/s (see --rate)"
    if own:
        track.time_s = own.origin_s + own.step_s * np.rint(own.position(track.time_s))
    if own and own.includes(grid):
        if track.keep(grid.offsets(track.time_s) < 0.5 * own.step_s / grid.step_s):
            yield f"thinned to {rate}"
        slots = np.rint(grid.position(track.time_s)).astype(np.int64)
        if repeats := int((np.diff(slots) == 0).sum()):
            yield f"rows that repeat a time were merged: {repeats}"
        for name in list(track.columns):
            columns.add(name, slots, track.columns.pop(name), track.file)
    else:
        yield f"interpolated to {rate}"
        slots = np.flatnonzero((time_s >= track.time_s[0]) & (time_s <= track.time_s[-1]))
        for name, values in track.columns.items():
            columns.add(name, slots, _interpolate(track, name, values, time_s[slots]), track.file)


def _interpolate(track: Track, name: str, values: Floats, time_s: Floats) -> Floats:
    """Linear between neighbouring rows; never across a gap."""
    quantity = name.rpartition(".")[2]
    if quantity == "probe":
        raise InputError(f"{track.file}: {name!r} is a held command, and cannot be interpolated")
    if quantity in ANGLES:
        values[np.isfinite(values)] = np.unwrap(values[np.isfinite(values)])
    steps = np.diff(track.time_s)
    longest_s = 1.5 * track.spacing.step_s if track.spacing else 3 * np.quantile(steps, 0.9)
    before = np.clip(np.searchsorted(track.time_s, time_s) - 1, 0, len(steps) - 1)
    return np.where(steps[before] > longest_s, np.nan, np.interp(time_s, track.time_s, values))


class _Columns:
    """The grid's columns. Two values for one instant must agree, or the instant is a gap."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._values: dict[str, Floats] = {}
        self._sites: dict[str, str] = {}
        self._conflicts: dict[str, list[NDArray[np.int64]]] = {}

    def add(self, name: str, slots: NDArray[np.int64], values: Floats, file: str) -> None:
        site, _, quantity = name.rpartition(".")
        name = f"{self._sites.setdefault(site.casefold(), site)}.{quantity}"
        if name not in self._values:
            self._values[name] = np.full(self._rows, np.nan)
            if np.diff(slots).all():
                self._values[name][slots] = values
                return
        column = self._values[name]
        earlier = column[slots]
        # Taking the least makes the result the same in any order of rows and files.
        np.fmin.at(column, slots, values)
        known = values[np.isfinite(values)]
        rounding = 0.01 * known.std() + 1e-7 * np.abs(known).max() if len(known) else 0.0
        differing = np.fmax(values, earlier) - column[slots] > rounding
        conflicts = np.unique(slots[differing])
        if len(conflicts) > max(_MAX_SHARE_IN_CONFLICT * len(np.unique(slots)), 1):
            raise InputError(
                f"{file}: {name!r} has different values at the same time, at {len(conflicts)} "
                "instants. If the stamps are too coarse, give --rate; if the rows are from "
                "several sites, --column HEADER=site; if from separate runs, read each by itself"
            )
        self._conflicts.setdefault(name, []).append(conflicts)

    def finish(self, notes: list[str]) -> dict[str, Floats]:
        disputed = np.zeros(self._rows, bool)
        for name, conflicts in self._conflicts.items():
            slots = np.concatenate(conflicts)
            self._values[name][slots] = np.nan
            disputed[slots] = True
        if disputed.any():
            notes.append(f"instants with two different values became gaps: {disputed.sum()}")
        empty = [name for name, values in self._values.items() if np.isnan(values).all()]
        if empty:
            notes.append(f"left out, with no usable value: {listing(empty)}")
        for name in empty:
            del self._values[name]
        return self._values
