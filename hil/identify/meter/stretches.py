"""When a sinusoid was switched on and off.

The swing builds up and dies away over many cycles, but the drive behind it starts at once. So the
stretch is the one over which a sinusoid best explains the errors of the prediction.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hil.arrays import Complexes, Floats
from hil.identify.meter.prediction import Prediction
from hil.identify.meter.signals import complete_rows

SHORTEST_S = 20.0
# Long records are searched in longer blocks.
BLOCK_S, MOST_BLOCKS = 0.5, 600
MOST_EDGES = 48
# The first, coarse search finds at least this share of a stretch's gain.
COARSE_SHARE = 0.6
# Enough to turn the shortest stretch by a third of a cycle either way.
OFFSETS_HZ = np.array([0, -2, 2, -5, 5, -9, 9, -15, 15]) / 1000


def best_stretch(
    prediction: Prediction, near_hz: float, least_gain: float
) -> tuple[float, slice, float]:
    """The frequency and the rows at which a sinusoid has the most gain, and about that gain."""
    sums = _BlockSums(prediction, near_hz)
    stride = -(-sums.count // MOST_EDGES)
    coarse = np.unique(np.r_[0 : sums.count : stride, sums.count])
    gain, first, last, offset_hz = sums.best(OFFSETS_HZ, coarse)
    if gain < COARSE_SHARE * least_gain:
        return near_hz, slice(0, len(prediction.weights)), gain
    around = np.arange(-stride, stride + 1)
    fine = np.unique(np.clip(np.r_[0, first + around, last + around, sums.count], 0, sums.count))
    nudge_hz = 0.2 / max((last - first) * sums.block_s, SHORTEST_S)
    offsets_hz = offset_hz + nudge_hz * np.array([-1, 0, 1])
    gain, first, last, offset_hz = sums.best(offsets_hz, fine)
    # A switch too close to an end of the data to be seen is none.
    known, margin = np.flatnonzero(prediction.weights), round(2 / prediction.step_s)
    start, stop = first * sums.rows, last * sums.rows
    start = 0 if start < known[0] + margin else start
    stop = len(prediction.weights) if stop > known[-1] - margin else stop
    return near_hz + offset_hz, slice(start, stop), gain


def loudness(step_s: float, signals: Floats, frequency_hz: float, rows: slice) -> float:
    """The spectrum over a stretch at one frequency, as a multiple of that in the other rows.

    Both are of the pattern in which the signals swing there. It is infinite with too few of them.
    """
    changes = np.diff(signals, axis=0, prepend=np.nan)
    known = complete_rows(changes)
    turned = np.exp(-2j * np.pi * frequency_hz * step_s * np.arange(len(known))) * known
    changes = np.nan_to_num(changes)
    window = np.hanning(rows.stop - rows.start) ** 0.5
    pattern = (window * turned[rows]) @ changes[rows]
    wave = turned * (changes @ pattern.conj())
    # It must last: the quieter half counts, at the length of the whole.
    inside = min(
        2
        * abs(np.sum(window[half] * wave[rows][half])) ** 2
        / max(window[half] ** 2 @ known[rows][half], 1)
        for half in np.array_split(np.arange(len(window)), 2)
    )
    known[rows] = False
    window = np.hanning(min(round(SHORTEST_S / step_s), len(known)))
    hop = len(window) // 4
    sums, cover = (
        sliding_window_view(np.pad(values * known, 2 * hop), len(window))[::hop] @ weights
        for values, weights in ((wave, window), (1.0, window**2))
    )
    whole = cover > 0.8 * window @ window
    if whole.sum() < 2:
        return np.inf
    # The median, as the other rows may hold ring-downs or more forcing.
    return float(inside * np.log(2) / (np.median(np.abs(sums[whole]) ** 2 / cover[whole]) + 1e-300))


class _BlockSums:
    """A carrier's products with the regressors and the errors, summed over short blocks."""

    def __init__(self, prediction: Prediction, frequency_hz: float) -> None:
        self.rows = max(round(BLOCK_S / prediction.step_s), len(prediction.weights) // MOST_BLOCKS)
        self.block_s = self.rows * prediction.step_s
        self.count = len(prediction.weights) // self.rows
        self._prediction = prediction
        self._freedom = prediction.freedom
        sinusoid = self._blocks(prediction.sinusoid(frequency_hz)).transpose(1, 2, 0)
        parts = [
            self._blocks(columns).transpose(1, 0, 2) @ sinusoid
            for columns in (prediction.errors, prediction.regressors)
        ]
        self._sums = np.ascontiguousarray(np.hstack(parts), np.float32).view(np.complex64)[..., 0]
        (weights,) = self._blocks(prediction.weights[:, None])
        self._energy = np.r_[0, np.cumsum((weights**2).sum(axis=1))]
        self._known_s = np.r_[0, np.cumsum((weights > 0).sum(axis=1))] * prediction.step_s

    def _blocks(self, columns: Floats) -> Floats:
        return columns.T[:, : self.count * self.rows].reshape(-1, self.count, self.rows)

    def best(self, offsets_hz: Floats, edges: NDArray[np.int64]) -> tuple[float, int, int, float]:
        """The most gain between two edges at one offset; then the two, and the offset."""
        angles = 2 * np.pi * self.block_s * np.outer(offsets_hz, np.arange(self.count))
        turns = np.exp(1j * angles).astype(np.complex64)
        parts = [turns[:, a:b] @ self._sums[a:b] for a, b in pairwise([0, *edges.tolist()])]
        sums = np.cumsum(np.stack(parts, axis=1), axis=1, dtype=np.complex128)
        size = self._prediction.errors.shape[1]
        shared, held = _squared_distances(sums[..., :size]), _squared_distances(sums[..., size:])
        energy, known_s = (
            sum_[edges] - sum_[edges, None] for sum_ in (self._energy, self._known_s)
        )
        fresh = np.maximum(energy - held, 1e-3 * np.abs(energy) + 1e-30)
        share = np.where(known_s >= SHORTEST_S, shared / fresh, 0)
        offset, first, last = np.unravel_index(share.argmax(), share.shape)
        gain = -2 * self._freedom * np.log(max(1 - share.max(), 1e-6)) - 2 * size
        return float(gain), int(edges[first]), int(edges[last]), float(offsets_hz[offset])


def _squared_distances(points: Complexes) -> Floats:
    """Between every two rows of each matrix."""
    coordinates = np.ascontiguousarray(points).view(np.float64)
    products = coordinates @ coordinates.mT
    squares = np.diagonal(products, axis1=1, axis2=2)
    return squares[:, None, :] + squares[:, :, None] - 2 * products
