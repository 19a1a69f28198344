"""Covariances over a sliding window: at chosen lags, or of a stack of successive samples."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.kernel.binding import doubles, ffi, lib
from hil.kernel.window import SlidingWindow, whole_number

WIDEST_STACK = 8192  # its covariance takes 512 MiB


class LaggedCovariance(SlidingWindow):
    """Covariances of `size` signals at some lags, over the last `window` samples.

    `lags` lists lags in samples, each under `window`; a single number p means 0, 1 ... p.
    Lag 0 is always kept. With no gaps, `covariance(lag)` equals

        d = x[-window:] - x[-window:].mean(axis=0)
        d[lag:].T @ d[: len(d) - lag] / (len(d) - lag)

    Gaps are left out of the mean, and a pair counts only if neither of its samples is a gap.
    """

    def __init__(self, size: int, lags: int | Iterable[int], window: int) -> None:
        super().__init__(size, window)
        longest = self.window - 1
        if isinstance(lags, Iterable):
            kept: range | list[int] = sorted(
                {0, *(whole_number(lag, "a lag", 0, longest) for lag in lags)}
            )
        else:
            kept = range(whole_number(lags, "lags", 0, longest) + 1)
        self._open(kept, whole_stacks=False)
        self.lags = tuple(kept)

    def pairs(self, lag: int = 0) -> int:
        """How many pairs `covariance(lag)` averages. At lag 0: the samples in the window."""
        return lib.hk_window_pairs(self._state, self._index_of(lag))

    def mean(self) -> Floats:
        """The mean of the samples in the window. Raises ValueError if there is none."""
        mean = np.empty(self.size)
        if lib.hk_window_mean(self._state, doubles(mean)) != lib.HK_OK:
            raise InputError("the window holds no sample")
        return mean

    def covariance(self, lag: int) -> Floats:
        """The average of (x[k+lag] − mean)(x[k] − mean)ᵀ. Raises ValueError if no pair counts."""
        average = np.empty((self.size, self.size))
        status = lib.hk_window_covariance(self._state, self._index_of(lag), doubles(average))
        if status != lib.HK_OK:
            raise InputError(f"the window holds no pair of samples {lag} apart")
        return average

    def _index_of(self, lag: int) -> int:
        if lag not in self.lags:
            raise InputError(f"lag {lag!r} is not among those kept: {self.lags}")
        return self.lags.index(lag)


class StackedCovariance(SlidingWindow):
    """The joint covariance of z[k] = [x[k], x[k−1] ... x[k−depth]], newest sample first.

    It is taken over just those k whose whole stack is in the window and free of gaps, so it is
    what a least-squares regression on those rows needs, with no Toeplitz approximation.
    """

    def __init__(self, size: int, depth: int, window: int) -> None:
        super().__init__(size, window)
        deepest = min(self.window, WIDEST_STACK // self.size) - 1
        self.depth = whole_number(depth, "depth", 0, deepest)
        self._open(range(self.depth + 1), whole_stacks=True)

    @property
    def count(self) -> int:
        """How many whole stacks the window holds."""
        return lib.hk_window_pairs(self._state, 0)

    def mean(self) -> Floats:
        """The mean of z, of length size × (depth + 1). Raises ValueError if `count` is 0."""
        return self._mean_filling(ffi.NULL)

    def matrix(self) -> Floats:
        """The sum of (z − mean)(z − mean)ᵀ over `count`. Raises ValueError if that is 0."""
        width = self.size * (self.depth + 1)
        covariance = np.empty((width, width))
        self._mean_filling(doubles(covariance))
        return covariance

    def _mean_filling(self, covariance: Any) -> Floats:
        mean = np.empty(self.size * (self.depth + 1))
        workspace = np.empty(lib.hk_stacked_workspace(self._state))
        status = lib.hk_stacked_moments(self._state, doubles(mean), covariance, doubles(workspace))
        if status != lib.HK_OK:
            raise InputError(f"the window holds no {self.depth + 1} samples in a row")
        return mean
