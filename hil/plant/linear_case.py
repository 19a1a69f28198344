"""A grid as any simulator can export it: a linear model in an .npz or .mat file.

    dx/dt = A x + Bp p + Bq q + Bload n        angle = angles + C x + Dp p + Dq q + Dload n

docs/emulator.md describes each array.
"""

import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat")
MAX_STATES = 3000
_MAX_BYTES = 300_000_000


@dataclass(frozen=True)
class LinearCase:
    """`b` and `d` have a column for each converter's p, then each q, then each load."""

    name: str
    nominal_hz: float
    sites: tuple[str, ...]
    converters: tuple[str, ...]
    angles_rad: Floats
    a: Floats
    b: Floats
    c: Floats
    d: Floats
    takes_reactive: bool


def load_linear_case(path: Path) -> LinearCase:
    arrays = _read(path)
    try:
        return _case(path.stem, arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path) -> Mapping[str, Any]:
    from scipy.io import loadmat, whosmat

    if not path.is_file():
        raise InputError(f"there is no linear case {path}")
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _require_small(path, sum(each.file_size for each in archive.infolist()))
            with np.load(path, allow_pickle=False) as stored:
                return dict(stored)
        _require_small(path, sum(8 * np.prod(shape) for _, shape, _ in whosmat(path)))
        return loadmat(path)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file: save it with -v7") from None
    except Exception as error:  # each library has its own many ways to refuse a damaged file
        if "allow_pickle" in str(error):
            raise InputError(f"{path} holds Python objects: store names as strings") from None
        raise InputError(f"{path} is not a readable .npz or .mat file: {error}") from None


def _require_small(path: Path, size_bytes: float) -> None:
    if size_bytes > _MAX_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {_MAX_BYTES / 1e6:g} MB")


def _case(name: str, arrays: Mapping[str, Any]) -> LinearCase:
    version = _matrix(arrays, "version", 1, 1).item()
    if version != FORMAT_VERSION:
        raise InputError(f"it has format version {version:g}; this release reads {FORMAT_VERSION}")
    nominal_hz = _matrix(arrays, "nominal_hz", 1, 1).item()
    if nominal_hz not in (50, 60):
        raise InputError(f"nominal_hz is 50 or 60, not {nominal_hz:g}")
    sites, converters = _names(arrays, "sites"), _names(arrays, "converters")
    states = len(_numbers(arrays, "A"))
    if states > MAX_STATES:
        raise InputError(f"A has {states} states, and the limit is {MAX_STATES}")
    loads = _numbers(arrays, "Bload").size // max(states, 1)

    def inputs(letter: str, rows: int) -> Floats:
        shape = rows, len(converters)
        has_q = f"{letter}q" in arrays
        reactive = _matrix(arrays, f"{letter}q", *shape) if has_q else np.zeros(shape)
        active = _matrix(arrays, f"{letter}p", *shape)
        return np.hstack([active, reactive, _matrix(arrays, f"{letter}load", rows, loads)])

    return LinearCase(
        name,
        nominal_hz,
        sites,
        converters,
        _matrix(arrays, "angles", len(sites), 1).ravel(),
        _matrix(arrays, "A", states, states),
        inputs("B", states),
        _matrix(arrays, "C", len(sites), states),
        inputs("D", len(sites)),
        "Bq" in arrays,
    )


def _required(arrays: Mapping[str, Any], key: str) -> Any:
    if key not in arrays:
        present = ", ".join(name for name in arrays if not name.startswith("__")) or "nothing"
        raise InputError(f"it has no {key}; it holds {present:.200}")
    return arrays[key]


def _numbers(arrays: Mapping[str, Any], key: str) -> Floats:
    stored = _required(arrays, key)
    values = np.atleast_1d(stored.toarray() if hasattr(stored, "toarray") else stored)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{key} must hold real numbers")
    if not np.isfinite(values).all():
        raise InputError(f"{key} holds NaN or infinity")
    return values.astype(float)


def _matrix(arrays: Mapping[str, Any], key: str, rows: int, columns: int) -> Floats:
    """A single row or column may be stored either way round, or flat."""
    values = _numbers(arrays, key)
    is_vector = min(rows, columns) <= 1 and values.size == rows * columns
    if values.shape != (rows, columns) and not is_vector:
        found = " × ".join(map(str, values.shape))
        raise InputError(f"{key} must be {rows} × {columns} to fit the rest, but is {found}")
    return values.reshape(rows, columns)


def _names(arrays: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """From an array of strings, or from MATLAB's cell array or padded character matrix."""
    entries = [np.ravel(each) for each in np.ravel(_required(arrays, key))]
    if not entries or any(each.size != 1 or each.dtype.kind not in "US" for each in entries):
        raise InputError(f"{key} must be a list of names")
    texts = (each.item() for each in entries)
    names = [(t.decode(errors="replace") if isinstance(t, bytes) else t).strip() for t in texts]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{key} lists {name} {count} times")
    return tuple(names)
