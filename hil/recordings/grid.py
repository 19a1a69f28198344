"""Put the rows of one or more files on one uniform time grid."""

from collections import defaultdict

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings.job import Job, check_size, listing
from hil.recordings.names import ANGLES
from hil.recordings.placing import GridColumn, Track, align, place
from hil.recordings.recording import Recording
from hil.recordings.spacing import Spacing, find_spacing, without_strays
from hil.recordings.thinning import thinned, thinning_factor
from hil.recordings.window import window_s

MAX_GRID_PER_VALUE = 50  # gaps cost memory too: a grid may be this much larger than its data
SIMULATION_RATE = 30.0
_SMALL_GRID_VALUES = 2_000_000
_FEW_ROWS = 20


def merge(tracks: list[Track], job: Job, notes: list[str]) -> Recording:
    """Merge by time, on the grid of the slowest track or at --rate, from --start to --end."""
    files = ", ".join(dict.fromkeys(track.file for track in tracks[:3]))
    tracks = [track for track in tracks if _settle(track, notes)]
    if not tracks:
        problem = f"{files}: a recording needs rows at two or more different times"
        raise InputError("; ".join([problem, *notes[:3]]))
    _share_spacing(tracks)
    grid = _common_spacing(tracks, job.options.rate)
    ends_s = np.array([track.time_s[[0, -1]] for track in tracks])
    earliest = int(np.rint(grid.position(ends_s).min()))
    wanted_s = window_s(float(ends_s.min()), float(ends_s.max()), job)
    first, last = np.rint(grid.position(np.array(wanted_s))).astype(int).tolist()
    _check_span(tracks, last - first + 1)
    _note_if_apart(tracks, notes)
    grid = Spacing(grid.origin_s + first * grid.step_s, grid.step_s)
    time_s = grid.origin_s + grid.step_s * np.arange(last - first + 1)
    for track in tracks:
        notes += [f"{track.file}: {done}" for done in align(track, grid, len(time_s))]
    sources = _by_name(tracks)
    is_large = len(time_s) * len(sources) > (job.options.thin_above or np.inf)
    factor = thinning_factor(grid.step_s) if is_large else 1
    if factor > 1:
        notes.append(
            f"{files}: filtered down to {1 / (grid.step_s * factor):.4g} frames/s to save memory, "
            "so a line above 2.5 Hz may be missed or folded; --start and --end read a part in full"
        )
    columns = _columns(sources, grid, time_s, factor, notes)
    if not columns:
        raise InputError("; ".join([f"{files}: no usable value", *notes]))
    skipped_s = (first - earliest) * grid.step_s
    return Recording(time_s[::factor].copy(), columns, tuple(dict.fromkeys(notes)), skipped_s)


def _by_name(tracks: list[Track]) -> dict[str, list[tuple[Track, str]]]:
    """Each signal's tracks and its name in them. A site's name may differ in case."""
    sites: dict[str, str] = {}
    sources = defaultdict(list)
    for track in tracks:
        for name in track.columns:
            site, _, quantity = name.rpartition(".")
            sources[f"{sites.setdefault(site.casefold(), site)}.{quantity}"].append((track, name))
    return sources


def _columns(
    sources: dict[str, list[tuple[Track, str]]],
    grid: Spacing,
    time_s: Floats,
    factor: int,
    notes: list[str],
) -> dict[str, Floats]:
    """One at a time, so that only the thinned ones add up in memory."""
    columns, empty = {}, []
    disputed = np.zeros(len(time_s), bool)
    for name, held in sources.items():
        column = GridColumn(name, len(time_s))
        for track, own_name in held:
            column.add(*place(track, own_name, grid, time_s), track.file)
        values = column.finish(disputed)
        if factor > 1 and not np.isnan(values).all():
            values = thinned(values, grid.step_s, factor, name.rpartition(".")[2] in ANGLES)
        if np.isnan(values).all():
            empty.append(name)
        else:
            columns[name] = values
    if disputed.any():
        notes.append(f"instants with two different values became gaps: {disputed.sum()}")
    if empty:
        notes.append(f"left out, with no usable value: {listing(empty)}")
    return columns


def _settle(track: Track, notes: list[str]) -> bool:
    """Drop stray rows and find the track's own spacing. False if nothing is left to space."""
    if strays := track.keep(without_strays(track.time_s)):
        notes.append(f"{track.file}: rows stamped far from the rest were dropped: {strays}")
    distinct = track.time_s[np.diff(track.time_s, prepend=-np.inf) > 1e-6]
    if len(distinct) < 2:
        notes.append(f"{track.file}: {listing(list(track.columns))} left out: only one instant")
        return False
    track.spacing = find_spacing(distinct)
    if track.may_be_uneven and track.spacing and not track.spacing.holds(distinct).mean() > 0.995:
        track.spacing = None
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
    if rate is None and any(track.may_be_uneven and not track.spacing for track in tracks):
        rate = SIMULATION_RATE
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
