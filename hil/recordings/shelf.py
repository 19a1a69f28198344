"""Columns put aside while files are read, so that only a few are in memory at a time."""

import tempfile
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Floats
from hil.errors import InputError

IN_MEMORY_BYTES = 8 << 20
_PAGE_VALUES = 1 << 18

Column = Callable[[], Floats]
"""Each call fetches a fresh copy of the values."""


class Shelf:
    """In memory while it is small, and then in a temporary file that has no name."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._count = 0

    def close(self) -> None:
        self._file.close()

    def put(self, values: Floats) -> Column:
        return partial(self.fetch, [(self.write(values), len(values))])

    def write(self, values: Floats) -> int:
        """Return the place of the first value."""
        try:
            self._file.seek(8 * self._count)
            self._file.write(np.ascontiguousarray(values, float).reshape(-1).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"no room for a temporary file ({error.strerror}); set TMPDIR to a folder with some"
            ) from None
        self._count += values.size
        return self._count - values.size

    def fetch(self, runs: list[tuple[int, int]]) -> Floats:
        """Join these runs, each a place and a count."""
        values, done = np.empty(sum(count for _, count in runs)), 0
        for place, count in runs:
            self._file.seek(8 * place)
            self._file.readinto(values[done : done + count].data.cast("B"))
            done += count
        return values


class Pages:
    """A table that comes a few rows at a time, and is fetched by column and by group of rows."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._keys: dict[Hashable, int] = {}
        self._pending: list[Floats] = []
        self._pending_groups: list[NDArray[np.int64]] = []
        # For each group, its runs: a place in the first column, a count, and the page's length.
        self._runs: dict[int, list[tuple[int, int, int]]] = {}

    def add(
        self, columns: Mapping[Hashable, Floats], groups: NDArray[np.int64] | None = None
    ) -> None:
        """The columns must be the same each time."""
        self._keys = self._keys or {key: number for number, key in enumerate(columns)}
        block = np.array([columns[key] for key in self._keys], float)
        self._pending.append(block)
        self._pending_groups.append(np.zeros(block.shape[1], int) if groups is None else groups)
        if sum(each.size for each in self._pending) >= _PAGE_VALUES:
            self._turn()

    def _turn(self) -> None:
        if not self._pending:
            return
        page, groups = np.hstack(self._pending), np.concatenate(self._pending_groups)
        self._pending, self._pending_groups = [], []
        place = self._shelf.write(
            page[:, np.argsort(groups, kind="stable")] if groups.any() else page
        )
        for group, count in zip(*(each.tolist() for each in np.unique_counts(groups)), strict=True):
            self._runs.setdefault(group, []).append((place, count, len(groups)))
            place += count

    def count(self, groups: Iterable[int]) -> int:
        self._turn()
        return sum(count for group in groups for _, count, _ in self._runs.get(group, ()))

    def column(self, key: Hashable, groups: Iterable[int] = (0,)) -> Column:
        self._turn()
        return partial(self._fetch, self._keys[key], tuple(groups))

    def _fetch(self, number: int, groups: tuple[int, ...]) -> Floats:
        runs = sorted(run for group in groups for run in self._runs.get(group, ()))
        return self._shelf.fetch([(place + number * page, count) for place, count, page in runs])
