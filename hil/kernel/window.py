"""The sliding window of samples that both kinds of covariance stream through."""

import operator
from collections.abc import Sequence
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from hil.arrays import Floats
from hil.errors import InputError
from hil.kernel.binding import doubles, ffi, lib, real_array

LARGEST_SIZE = 2048
LONGEST_WINDOW = 100_000_000
MEMORY_LIMIT_BYTES = 2**30

_ALIGNMENT = 64
_FLOAT = np.dtype(np.float64)
_LAYOUT_VERSION = 1  # of struct hk_window, whose bytes a pickle holds
_push = lib.hk_window_push


def whole_number(value: SupportsIndex, name: str, least: int, most: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if not least <= number <= most:
        raise InputError(f"{name} must be from {least} to {most}, not {number}")
    return number


class SlidingWindow:
    """The last `window` instants of `size` signals.

    A sample that holds NaN or infinity is a gap: it takes its place in time and no other part.
    One thread at a time may use a window. Copies and pickles carry on exactly as the original.
    """

    def __init__(self, size: int, window: int) -> None:
        self.size = whole_number(size, "size", 1, LARGEST_SIZE)
        self.window = whole_number(window, "window", 1, LONGEST_WINDOW)

    def _open(self, lags: Sequence[int], *, whole_stacks: bool) -> None:
        needed = lib.hk_window_bytes(self.size, len(lags), self.window)
        if needed > MEMORY_LIMIT_BYTES:
            raise InputError(
                f"{self.size} signals at {len(lags)} lags over {self.window} samples need "
                f"{needed >> 20} MiB; the limit is {MEMORY_LIMIT_BYTES >> 20} MiB"
            )
        self._allocate(needed)
        lib.hk_window_init(self._state, self.size, list(lags), len(lags), self.window, whole_stacks)

    def _allocate(self, byte_count: int) -> None:
        padded = np.empty(byte_count + _ALIGNMENT, np.uint8)
        self._memory = padded[-padded.ctypes.data % _ALIGNMENT :][:byte_count]
        self._state = ffi.cast("hk_window *", self._memory.ctypes.data)
        # Copying a sample into a standing buffer is quicker than asking cffi for its address.
        self._inbox = np.empty(self.size)
        self._inbox_pointer = ffi.cast("double *", self._inbox.ctypes.data)
        self._sample_shape = self._inbox.shape

    @property
    def nbytes(self) -> int:
        """The memory held. It is all taken at the start."""
        return self._memory.nbytes

    def push(self, sample: ArrayLike) -> None:
        """Add the next instant's `size` values."""
        if (
            type(sample) is not np.ndarray
            or sample.dtype is not _FLOAT
            or sample.shape != self._sample_shape
        ):
            sample = self._checked(sample)
        self._inbox[...] = sample
        _push(self._state, self._inbox_pointer)

    def _checked(self, sample: ArrayLike) -> Floats:
        values = real_array(sample, "a sample")
        if values.shape != self._sample_shape:
            raise InputError(f"a sample must have shape ({self.size},), not {values.shape}")
        return values

    def extend(self, samples: ArrayLike) -> None:
        """Push each row in turn, in one call."""
        rows = real_array(samples, "samples")
        if rows.ndim != 2 or rows.shape[1] != self.size:
            raise InputError(f"samples must have shape (any, {self.size}), not {rows.shape}")
        lib.hk_window_extend(self._state, doubles(rows), len(rows))

    def skip(self, count: int = 1) -> None:
        """Let `count` instants pass with no sample."""
        lib.hk_window_skip(self._state, whole_number(count, "count", 0, 2**63))

    def clear(self) -> None:
        """Forget every sample."""
        lib.hk_window_clear(self._state)

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        rebuilt = ("_state", "_inbox", "_inbox_pointer")
        return _LAYOUT_VERSION, {
            key: kept for key, kept in vars(self).items() if key not in rebuilt
        }

    def __setstate__(self, saved: tuple[int, dict[str, Any]]) -> None:
        version, fields = saved
        if version != _LAYOUT_VERSION:
            raise InputError(f"the window was saved in layout {version}, not {_LAYOUT_VERSION}")
        vars(self).update(fields)
        self._allocate(len(fields["_memory"]))
        self._memory[:] = fields["_memory"]
