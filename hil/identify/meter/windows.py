"""The past and the future of every sample, as rows of a regression."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hil.arrays import Bools, Complexes, Floats
from hil.identify.meter.signals import calm_weights, complete_rows, runs, unbroken

# Terms in the past, and as many in the future. More of them raise the level of chance.
TERMS = 100
ROWS_PER_TERM = 12
# In samples. A single noisy signal needs the longest to tell close modes apart.
HORIZONS = (12, 60)
# Samples skipped between past and future, which filters and differencing make share their noise.
SKIPPED = 1
# Inputs this many samples old still count as acting on the future, to allow for loop delay.
INPUT_DELAY = 3
CHUNK_ROWS = 2048


def _term_edges(channels: int, known: Bools, paired: bool) -> NDArray[np.int64]:
    """Split the horizon into terms: single samples close to the present, pairs further off.

    Pairs reach twice as far for the same number of terms, and lose little below a quarter of the
    rate. Slow data has modes above that, and is not paired.
    """
    lengths = np.array([stop - start for start, stop in runs(known)])
    rows = int(lengths.sum())
    # Each gap costs two horizons of data.
    horizon = np.clip(min(rows / 40, lengths @ lengths / rows / 8), *HORIZONS)
    terms = min(max(TERMS // channels, 6), max(rows // ROWS_PER_TERM // channels, 3))
    singles = max(2, min(terms // 4, 6)) if paired else terms
    edges = np.cumsum([0] + [1] * singles + [2] * (terms - singles))
    return edges[edges <= horizon]


class Windows:
    """Every unbroken stretch of the signals that holds a past and a future."""

    def __init__(self, signals: Floats, inputs: Floats, paired: bool = True) -> None:
        known = complete_rows(signals, inputs)
        self._edges = _term_edges(signals.shape[1], known, paired)
        self._sums = np.cumsum(np.nan_to_num(np.vstack([0 * signals[:1], signals])), axis=0)
        self._inputs = inputs
        behind = int(self._edges[-1])
        self.ahead = behind + SKIPPED + 1
        self._input_lags = np.arange(-INPUT_DELAY, self.ahead)
        self._length = len(signals)
        self.rows = np.flatnonzero(unbroken(known, behind + self.ahead)) + behind
        self.weights = calm_weights(signals, behind)[self.rows - 1]
        self.widths = np.repeat(np.diff(self._edges), signals.shape[1])
        """How many samples each term sums, from the present outwards."""
        self.terms = len(self.widths)
        self.causes = 1 + inputs.shape[1] * len(self._input_lags)
        """A constant, and the inputs that act on the future."""

    @property
    def freedom(self) -> float:
        """The number of equally weighted rows that these are worth, less the causes."""
        squares = self.weights**2
        return float(squares.sum() ** 2 / max(squares @ squares, 1e-300)) - self.causes

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Weighted rows of [causes, past, future], and of the future one sample later."""
        for start in range(0, len(self.rows), CHUNK_ROWS):
            rows = self.rows[start : start + CHUNK_ROWS, None]
            weights = self.weights[start : start + CHUNK_ROWS, None]
            inputs = self._inputs[rows + self._input_lags].reshape(len(rows), -1)
            future = rows + SKIPPED + self._edges
            past = -self._terms(rows - self._edges)
            now = np.hstack([np.ones_like(weights), inputs, past, self._terms(future)])
            later = self._terms(future + 1)
            now *= weights
            later *= weights
            yield now, later

    def on_all_rows(self, values: Complexes) -> Complexes:
        """Put one value for each window in its row of the signals, with 0 in the other rows."""
        spread = np.zeros(self._length, dtype=np.complex64)
        spread[self.rows] = values
        return spread

    def _terms(self, edges: NDArray[np.int64]) -> Floats:
        return np.diff(self._sums[edges], axis=1).reshape(len(edges), -1)
