"""Recognise each file by its content, read it, and merge the files by time."""

import os
import re
from collections.abc import Callable
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.pmu.capture import is_capture
from hil.recordings.binary_tables import reader_of
from hil.recordings.capture_file import read_frames
from hil.recordings.comtrade_file import companion, is_comtrade, read_comtrade
from hil.recordings.csv_file import read_csv
from hil.recordings.grid import merge
from hil.recordings.job import Job, Options, check_size, listing
from hil.recordings.names import UNNAMED_SITE, clean, stated_quantity
from hil.recordings.placing import Track
from hil.recordings.recording import Recording
from hil.recordings.shelf import Shelf
from hil.recordings.signals import Table, to_tracks
from hil.recordings.source import Source

MAX_FILES = 10_000
_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file: save it as CSV",
    b"SQLite format 3": "a database: if it is a run's journal, hil export makes a recording of it",
}


def read_recording(
    *paths: str | os.PathLike[str],
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Recording:
    """Read tables, COMTRADE and C37.118 files onto one time grid, or raise InputError.

    `progress` is called with the share done. `options` are the fields of `job.Options`.
    """
    settings = Options(**options)
    quantity = stated_quantity(settings.quantity)
    if not 0 < len(paths) <= MAX_FILES:
        raise InputError(f"give 1 to {MAX_FILES} files, not {len(paths)}")
    files = list(dict.fromkeys(_leading_file(Path(path)) for path in paths))
    tracks: list[Track] = []
    notes: list[str] = []
    unused = set(settings.columns or ())
    values = 0
    # Overflow in nonsense values ends as NaN or infinity, and those become gaps.
    with np.errstate(all="ignore"), closing(Shelf()) as shelf:
        for number, path in enumerate(files):
            job = Job(
                settings, len(files) == 1, _part_of(progress, number, len(files)), shelf, quantity
            )
            for track in _read_file(path, job):
                track.file = str(path)
                tracks.append(track)
                values += len(track.time_s) * len(track.columns)
            check_size(values)
            notes += [f"{path}: {note}" for note in job.notes]
            unused -= job.renamed
        if unused:
            raise InputError(f"--column {listing(sorted(unused))}: no such column in the files")
        _name_unnamed_sites(tracks)
        recording = merge(tracks, job, notes)
    if progress:
        progress(1.0)
    return recording


def _leading_file(path: Path) -> Path:
    """Any file of a COMTRADE set stands for its configuration, so that `event.*` works."""
    if re.search(r"\.(dat|hdr|inf)(\.gz)?$", path.name, re.I) and path.exists():
        return companion(path, ".cfg") or path
    return path


def _part_of(
    progress: Callable[[float], None] | None, number: int, count: int
) -> Callable[[float], None]:
    reached = 0.0

    def report(share: float) -> None:
        nonlocal reached
        reached = max(reached, share)
        if progress:
            progress((number + reached) / count)

    return report


def _read_file(path: Path, job: Job) -> list[Track]:
    try:
        return to_tracks(_read_tables(Source(path, job), job), job)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(str(path)).lstrip(': ')}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _read_tables(source: Source, job: Job) -> list[Table]:
    for start, advice in _OTHER_FORMATS.items():
        if source.head.startswith(start):
            raise InputError(f"this is {advice}")
    if read := reader_of(source.head):
        return read(source, job)
    if is_comtrade(source):
        return read_comtrade(source, job)
    if is_capture(source.path):
        return read_frames(source.path, job)
    if _is_lone_data(source):
        raise InputError(
            "this looks like COMTRADE data, but the .cfg file of the same name is missing"
        )
    return read_csv(source, job)


def _is_lone_data(source: Source) -> bool:
    """A .dat file whose rows begin 1, 2, 3, as text or in four bytes each."""
    head = source.head[:200_000]
    is_text = re.match(rb" *1 *,[ \d]*,[-+ \d,]*\s+2 *,[ \d]*,", head)
    is_binary = head.startswith(b"\1\0\0\0") and b"\2\0\0\0" in head
    return bool(re.search(r"\.dat(\.gz)?$", source.path.name, re.I) and (is_binary or is_text))


def _name_unnamed_sites(tracks: list[Track]) -> None:
    """Headers that name no site mean one PMU, unless files cover the same span: then one each."""
    unnamed = [
        track
        for track in tracks
        if len(track.time_s) and any(name.rfind(".") == 0 for name in track.columns)
    ]
    unnamed.sort(key=lambda track: np.median(track.time_s))
    side_by_side = any(
        early.file != late.file
        and np.median(late.time_s) <= np.quantile(early.time_s, 0.9)
        and not early.columns.keys().isdisjoint(late.columns)
        for early, late in pairwise(unnamed)
    )
    for track in unnamed:
        stem = re.sub(r"(_\d{8}_\d{6})?\.[a-z]+(\.gz)?$", "", Path(track.file).name, flags=re.I)
        site = clean(stem) if side_by_side else UNNAMED_SITE
        track.columns = {
            site + name if name.rfind(".") == 0 else name: values
            for name, values in track.columns.items()
        }
