"""One forced oscillation as a waveform, and how to take it out of any signal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from hil.arrays import Complexes, Floats

EDGE_S = 5.0
SETTLING_ROWS = 300


@dataclass(frozen=True)
class Line:
    """A forced oscillation that is present from row `start` for as long as its carrier lasts."""

    frequency_hz: float
    start: int
    carrier: Complexes
    """Its waveform, of magnitude about 1. Each signal holds the real part of a multiple of it."""
    blurred: tuple[slice, ...] = ()
    """The rows about its start and stop, where it cannot be taken out cleanly."""
    wander_hz: float = 0.0
    """The width of the range that its frequency covers; 0 for a plain sinusoid."""
    range_hz: tuple[float, float] = (0.0, 0.0)
    """Its lowest and highest frequency, if it wanders."""

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.carrier))

    @property
    def harmonic(self) -> "Line":
        """The second, which the grid itself makes of a large swing."""
        low_hz, high_hz = self.range_hz
        return replace(
            self,
            frequency_hz=2 * self.frequency_hz,
            carrier=self.carrier**2,
            wander_hz=2 * self.wander_hz,
            range_hz=(2 * low_hz, 2 * high_hz),
        )

    def amplitudes(self, signals: Floats) -> Floats:
        """Its peak amplitude in each column."""
        return np.array([np.hypot(*self._sizes(values)[:2]) for values in signals.T])

    def waveform(self, values: Floats) -> Floats:
        """Its part of one signal, over `rows`."""
        return self._terms[0] @ self._sizes(values)

    def _sizes(self, values: Floats) -> Floats:
        # Fitting the differences keeps a signal's large slow wander from leaking into the result.
        _, term_changes, weights = self._terms
        changes = np.diff(values[self.rows]) * weights
        known = np.isfinite(changes)
        if known.sum() < 2 * term_changes.shape[1]:
            return np.zeros(term_changes.shape[1])
        return linalg.lstsq(term_changes[known], changes[known], 1e-9, check_finite=False)[0]

    @cached_property
    def _terms(self) -> tuple[Floats, Floats, Floats]:
        """The columns that make up its waveform, their weighted differences, and the weights."""
        carrier, rows = self.carrier, np.arange(len(self.carrier))
        turn = np.angle(np.vdot(carrier[:-1], carrier[1:]))
        # The drift term takes up a small error in the frequency.
        waves = [carrier, carrier * np.linspace(-1, 1, len(carrier))]
        if self.wander_hz:
            # The grid passes each frequency a little differently.
            plain = np.exp(1j * turn * rows)
            slope = np.gradient(carrier / plain)
            waves += [plain * slope, plain * np.gradient(slope)]
        terms = np.column_stack(waves).view(np.float64)
        weights = np.ones(len(carrier) - 1)
        if any(edge.start <= self.start < edge.stop for edge in self.blurred):
            # The modes ring as it starts. That is the grid's own motion, and stays out of the fit.
            weights = np.minimum(rows[1:] / min(SETTLING_ROWS, len(rows) / 2), 1) ** 2
        return terms, np.diff(terms, axis=0) * weights[:, None], weights


def switches(rows: slice, count: int, margin: int) -> tuple[slice, ...]:
    """The rows within `margin` of a stretch's start and stop, where those lie inside the record."""
    inside = [row for row in (rows.start, rows.stop) if 0 < row < count]
    return tuple(slice(max(row - margin, 0), row + margin) for row in inside)


def remove_lines(signals: Floats, lines: list[Line]) -> Floats:
    """A copy of any signals on the same rows without the lines, with NaN where one switches.

    Pass the inputs through it too: their effect at a line's frequency goes with the line.
    """
    rest = signals.copy()
    for line in lines:
        for rows in line.blurred:
            rest[rows] = np.nan
        for values in rest.T:
            values[line.rows] -= line.waveform(values)
    return rest
