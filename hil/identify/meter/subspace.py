"""Poles from the correlation between the signals' past and their future.

Canonical variate analysis (Larimore, 1990) finds the mixes b of the past that predict mixes a of
the future. They are the grid's state; what predicts no better than chance is left out, and with
it the spurious poles that a long autoregression has. A pole z is then the root of

    Σ (a[k+1] − z a[k]) b[k] = 0

for its own pair a, b. Measurement noise does not bias it, as noise in the future is unrelated to
the past. The scatter of the terms of that sum gives the pole's standard error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hil.arrays import Complexes, Floats
from hil.identify.meter.signals import calm_weights, unbroken

MOST_TERMS = 192
ROWS_PER_TERM = 12
LONGEST_HORIZON = 30
RIDGE = 1e-7
ORDER_LEVEL = 0.9
CHUNK_ROWS = 8192
# Inputs this many samples old still count as acting on the future, to allow for loop delay.
INPUT_DELAY = 3


@dataclass(frozen=True)
class Pole:
    value: complex
    """In continuous time, 1/s."""
    damping_error: float
    """Standard error of the damping ratio."""
    significance: float
    """How well its past predicts its future, as a multiple of the best that chance does."""
    instrument: Complexes
    """For each row, a number whose product with any signal sums to the pole's part in it."""

    @property
    def frequency_hz(self) -> float:
        return self.value.imag / (2 * np.pi)

    @property
    def damping_ratio(self) -> float:
        return -self.value.real / abs(self.value)


def horizon_edges(channels: int, rows: int) -> NDArray[np.int64]:
    """Split the horizon into terms: single samples close to the present, pairs further off.

    Pairs reach twice as far for the same number of terms, and lose little below 2.5 Hz.
    """
    terms = max(3, min(MOST_TERMS, rows // ROWS_PER_TERM) // channels)
    singles = max(2, min(terms // 4, 6))
    edges = np.cumsum([0] + [1] * singles + [2] * (terms - singles))
    return edges[edges <= LONGEST_HORIZON]


class Windows:
    """Every unbroken stretch of past and future in the signals, as rows of terms."""

    def __init__(self, signals: Floats, inputs: Floats) -> None:
        known = np.isfinite(signals).all(axis=1) & np.isfinite(inputs).all(axis=1)
        self.edges = horizon_edges(signals.shape[1], int(known.sum()))
        self.horizon = int(self.edges[-1])
        self.length = len(signals)
        self.rows = np.flatnonzero(unbroken(known, 2 * self.horizon + 1)) + self.horizon
        self.terms = signals.shape[1] * (len(self.edges) - 1)
        self.weights = calm_weights(signals, self.horizon)[self.rows - 1]
        self._sums = np.cumsum(np.nan_to_num(np.vstack([0 * signals[:1], signals])), axis=0)
        self._inputs = inputs
        self._input_lags = np.arange(-INPUT_DELAY, self.horizon + 1)
        self.causes = 1 + inputs.shape[1] * len(self._input_lags)

    @property
    def freedom(self) -> float:
        """The number of equally weighted rows that these are worth, less the causes fitted."""
        return (
            float(np.sum(self.weights**2) ** 2 / max(np.sum(self.weights**4), 1e-300)) - self.causes
        )

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Weighted rows of [causes, past, future], and of the future one sample later."""
        for start in range(0, len(self.rows), CHUNK_ROWS):
            rows = self.rows[start : start + CHUNK_ROWS, None]
            weights = self.weights[start : start + CHUNK_ROWS, None]
            inputs = self._inputs[rows + self._input_lags].reshape(len(rows), -1)
            past = self._terms(rows - self.edges[::-1])
            now = np.hstack([np.ones_like(weights), inputs, past, self._terms(rows + self.edges)])
            later = self._terms(rows + self.edges + 1)
            now *= weights
            later *= weights
            yield now, later

    def _terms(self, edges: NDArray[np.int64]) -> Floats:
        return np.diff(self._sums[edges], axis=1).reshape(len(edges), -1)


def find_poles(step_s: float, windows: Windows, band_hz: tuple[float, float]) -> list[Pole]:
    """The oscillatory poles in a band, by rising frequency."""
    causes, terms = windows.causes, windows.terms
    gram = np.zeros((causes + 2 * terms, causes + 2 * terms))
    onward = np.zeros((terms, causes + terms))
    for now, later in windows.chunks():
        gram += now.T @ now
        onward += later.T @ now[:, : causes + terms]

    ridged = gram + RIDGE * np.diag(np.diag(gram))
    by_causes = linalg.pinvh(gram[:causes, :causes], rtol=1e-10)
    explained, later_explained = (
        by_causes @ gram[:causes, causes:],
        by_causes @ onward[:, :causes].T,
    )
    joint = ridged[causes:, causes:] - gram[causes:, :causes] @ explained
    shifted = onward[:, causes:] - onward[:, :causes] @ explained[:, :terms]

    chance = 2 * np.sqrt(terms / windows.freedom * (1 - terms / windows.freedom))
    of_past, of_future = _canonical_mixes(joint, ORDER_LEVEL * chance)
    roots, right = np.linalg.eig(of_future.T @ shifted @ of_past)
    frequency_hz = np.angle(roots) / (2 * np.pi * step_s)
    chosen = [k for k in np.argsort(frequency_hz) if band_hz[0] <= frequency_hz[k] <= band_hz[1]]
    if not chosen:
        return []
    of_past = (of_past @ right[:, chosen]).astype(complex)
    of_future = (of_future @ np.linalg.inv(right)[chosen].T).astype(complex)

    # The same mixes on whole rows, less what the causes explain.
    nothing = np.zeros_like(of_past)
    mixes = np.block([[of_past, nothing, nothing], [nothing, of_future, nothing]])
    mixes = np.vstack([-explained @ mixes, mixes])
    mixes[:causes, 2 * len(chosen) :] = -later_explained @ of_future
    series = []
    for now, later in windows.chunks():
        series.append(_mix(now, mixes))
        series[-1][:, 2 * len(chosen) :] += _mix(later, of_future)
    past, future, next_future = np.split(np.vstack(series).T, 3)
    return [
        _pole(step_s, windows, roots[k], past[i], future[i], next_future[i], chance)
        for i, k in enumerate(chosen)
    ]


def _mix(rows: Floats, mixes: Complexes) -> Complexes:
    return (rows @ np.ascontiguousarray(mixes).view(np.float64)).view(np.complex128)


def _canonical_mixes(joint: Floats, least_correlation: float) -> tuple[Floats, Floats]:
    """Mixes of the past and of the future, in pairs whose products sum to the identity."""
    terms = len(joint) // 2
    past, future = (
        linalg.solve_triangular(linalg.cholesky(block), np.eye(terms))
        for block in (joint[:terms, :terms], joint[terms:, terms:])
    )
    left, correlations, right = np.linalg.svd(future.T @ joint[terms:, :terms] @ past)
    kept = correlations > least_correlation
    return past @ right[kept].T, future @ left[:, kept] / correlations[kept]


def _pole(
    step_s: float,
    windows: Windows,
    root: complex,
    past: Complexes,
    future: Complexes,
    next_future: Complexes,
    chance: float,
) -> Pole:
    value = complex(np.log(root)) / step_s
    slope = 1j * value.imag * value.conjugate() / (abs(value) ** 3 * root * step_s)
    pulls = np.zeros(windows.length)
    pulls[windows.rows] = (slope * (next_future - root * future) * past).real
    # Terms further apart than the horizon share no noise.
    products = np.correlate(np.r_[pulls, np.zeros(windows.horizon)], pulls, "valid")
    variance = abs(2 * products.sum() - products[0])
    correlation = 1 / (np.linalg.norm(past) * np.linalg.norm(future))
    instrument = np.zeros(windows.length, dtype=complex)
    instrument[windows.rows] = past * windows.weights
    return Pole(value, float(np.sqrt(variance)), float(correlation / chance), instrument)
