"""The columns of a MATLAB file: its vectors and matrices of one length, in structures or not."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings.job import MAX_COLUMNS, Job, check_size, listing
from hil.recordings.names import clean
from hil.recordings.times import time_role

_DEEPEST = 6
_HDF5_VERSION = 2
_OBJECT = np.zeros(0, "V1")
"""Stands for a table, a timetable, a datetime, a string or the like, which only MATLAB reads."""
OBJECTS_NOTE = (
    "MATLAB objects such as tables, timetables, timeseries, datetimes and strings are not read: "
    "save plain arrays, or a CSV with writetable or writetimetable"
)

Leaf = tuple[tuple[str, ...], np.ndarray]


def read_columns(path: Path, job: Job) -> list[tuple[str, Floats]]:
    """Each with a header made of its variable's name, and of any list of names that fits it."""
    leaves = list(_leaves((), _variables(path)))
    labels = {len(each): each for _, each in leaves if each.dtype.kind == "U" and each.ndim == 1}
    tables = [(at, each) for at, each in leaves if each.dtype.kind in "fiuc" and 0 < each.ndim < 3]
    sizes: Counter[int] = Counter()
    for _, values in tables:
        sizes[max(values.shape)] += values.size
    if any(each is _OBJECT for _, each in leaves):
        job.note(OBJECTS_NOTE)
    if not sizes:
        raise InputError("it holds no vector or matrix")
    rows = max(sizes, key=sizes.__getitem__)
    if others := [".".join(at) for at, values in tables if rows not in values.shape]:
        job.note(f"left out, as they do not have {rows} rows: {listing(others)}")
    tables = [(at, values) for at, values in tables if rows in values.shape]
    # The name of a structure that holds everything says nothing.
    while all(len(at) > 1 and at[0] == tables[0][0][0] for at, _ in tables):
        tables = [(at[1:], values) for at, values in tables]
    if sum(values.size for _, values in tables) > MAX_COLUMNS * rows:
        raise InputError(f"it is past the limit of {MAX_COLUMNS} columns")
    columns = []
    for at, values in tables:
        name = at[-1] if time_role(at[-1]) else " ".join(at)
        series = values.reshape(1, rows) if values.ndim == 1 else values
        series = series.T if series.shape[0] == rows else series
        ends = labels.get(len(series), range(1, len(series) + 1)) if len(series) > 1 else [""]
        for end, each in zip(ends, series, strict=True):
            is_header = len(tables) == 1 and len(series) in labels
            header = clean(str(end) if is_header else f"{name} {end}")
            if np.iscomplexobj(each):
                columns += [(f"{header} real", each.real), (f"{header} imaginary", each.imag)]
            else:
                columns.append((header, each))
    return columns


def _variables(path: Path) -> dict[str, Any]:
    from scipy.io import matlab

    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == _HDF5_VERSION:
            return _hdf5_variables(path)
        # The one without a name holds the contents of the objects.
        parts = [(name, part) for name, part in matlab.varmats_from_mat(file) if name]
    found: dict[str, Any] = {}
    size = 0
    for name, part in parts:
        try:
            size += sum(math.prod(shape) for _, shape, _ in matlab.whosmat(part))
        except TypeError:  # an object has no shape
            found[name] = _OBJECT
        else:
            check_size(size)
            found |= matlab.loadmat(part, simplify_cells=True)
    return found


def _hdf5_variables(path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(path, "r") as store:
        found: dict[str, Any] = {}

        def take(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.attrs.get("MATLAB_class") != b"char":
                found[name] = item

        store.visititems(lambda name, item: None if name.startswith("#") else take(name, item))
        check_size(sum(item.size for item in found.values()))
        return {name: _from_hdf5(item) for name, item in found.items()}


def _from_hdf5(item: Any) -> Any:
    if "MATLAB_object_decode" in item.attrs:
        return _OBJECT
    values = np.squeeze(np.transpose(item[()]))
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _leaves(at: tuple[str, ...], value: Any) -> Iterator[Leaf]:
    from scipy.io.matlab import MatlabOpaque

    if len(at) > _DEEPEST:
        return
    if value is _OBJECT or isinstance(value, MatlabOpaque):
        yield at, _OBJECT
    elif isinstance(value, dict):
        for name, each in value.items():
            if not name.startswith("__"):
                yield from _leaves((*at, *name.split("/")), each)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        if len(value) and all(isinstance(each, str) for each in value):
            yield at, np.array(list(value), str)
        else:
            for number, each in enumerate(value, 1):
                yield from _leaves((*at[:-1], f"{at[-1]} {number}"), each)
    elif isinstance(value, np.ndarray) and value.size > 1:
        yield at, value
