"""A regression reduced to the states that matter.

The state is the mix of the past that best predicts the future, as in predictor-based subspace
identification (Chiuso, 2007). What predicts no better than chance is left out, and with it the
spurious poles that a long regression has. How many states that leaves is the grid's affair.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hil.arrays import Complexes, Floats
from hil.identify.mode import BAND_HZ
from hil.identify.regression import Regression

MOST_STATES = 120
"""Beside one for each output."""
SLOWEST_DECAY_PER_S = 0.02


@dataclass(frozen=True)
class Model:
    """x' = a x + b u + k e and y = c x + hiss e, for white noise e of unit covariance."""

    step_s: float
    a: Floats
    b: Floats
    c: Floats
    k: Floats
    hiss: Floats
    doubt: Floats
    """Each output's prediction c x errs with the variance xᵀ · doubt · x."""

    def responses(self, frequency_hz: Floats) -> tuple[Complexes, Complexes]:
        """From u to y and from e to y, a matrix for each frequency."""
        multipliers, right = np.linalg.eig(self.a)
        turns = np.exp(2j * np.pi * frequency_hz * self.step_s)
        resonances = (self.c @ right) / (turns[:, None, None] - multipliers)
        both = resonances @ np.linalg.solve(right, np.hstack([self.b, self.k]))
        commanded, shaken = np.split(both, [self.b.shape[1]], axis=2)
        return commanded, shaken + self.hiss


class Reduction:
    """Models whose outputs are the regression's, whitened by the Cholesky factor of its noise."""

    def __init__(self, fit: Regression) -> None:
        self._fit, sums = fit, fit.moments
        self._white = np.linalg.inv(np.linalg.cholesky(fit.noise))
        past = sums.sums[sums.past, sums.past] / sums.count
        sizes = np.sqrt(np.diag(past))
        sizes[sizes == 0] = 1
        scaled = past / np.outer(sizes, sizes) + 1e-10 * np.eye(len(past))
        self._root = sizes[:, None] * np.linalg.cholesky(scaled)
        seen = _predictor(fit, self._white) @ self._root
        strengths, self._directions = np.linalg.eigh(seen.T @ seen)
        self._over_chance = strengths * sums.count / len(past)

    def model(self, least_over_chance: float = 1.0) -> Model:
        fit, sums, white = self._fit, self._fit.moments, self._white
        most = min(len(self._root), MOST_STATES + sums.outputs)
        order = int(np.clip(np.sum(self._over_chance > least_over_chance), 2, most))
        kept = self._directions[:, -order:]
        into = linalg.solve_triangular(self._root, kept, lower=True, trans="T").T
        out_of = self._root @ kept

        # Regress the next state on [y, u, x], and y on x.
        given = linalg.block_diag(white, np.eye(sums.inputs), into)
        mixed = sums.sums @ given.T / sums.count
        joint = given @ mixed
        joint += np.diag(1e-10 * np.diag(joint) + 1e-20)
        update = np.linalg.solve(joint, (into @ mixed[sums.next_past]).T).T
        k, b, a = np.hsplit(update, [sums.outputs, sums.past.start])
        c = white @ fit.coefficients @ out_of
        doubt = out_of.T @ fit.spread @ out_of
        return Model(fit.step_s, _settling(a + k @ c, fit.step_s), b, c, k, np.eye(len(c)), doubt)


def _settling(a: Floats, step_s: float) -> Floats:
    """A grid's swings may grow. A pole outside their band that does is a drift, or chance."""
    multipliers, right = np.linalg.eig(a)
    frequency_hz = np.abs(np.angle(multipliers)) / (2 * np.pi * step_s)
    outside = (frequency_hz < BAND_HZ[0]) | (frequency_hz > BAND_HZ[1])
    largest = np.exp(-SLOWEST_DECAY_PER_S * step_s)
    lasting = outside & (np.abs(multipliers) > largest)
    if not lasting.any():
        return a
    moves = multipliers[lasting] * (largest / np.abs(multipliers[lasting]) - 1)
    return a + (right[:, lasting] * moves @ np.linalg.inv(right)[lasting]).real


def _predictor(fit: Regression, white: Floats) -> Floats:
    """From φ[k] to its part in the predictions of y[k], y[k+1] and so on, whitened."""
    sums = fit.moments
    own, driven = np.hsplit(white @ fit.coefficients, [sums.lags.outputs * sums.outputs])
    rows = np.zeros((max(sums.lags), sums.outputs, own.shape[1] + driven.shape[1]))
    for ahead, row in enumerate(rows):
        late_own, late_driven = own[:, ahead * sums.outputs :], driven[:, ahead * sums.inputs :]
        row[:, : late_own.shape[1]] = late_own
        row[:, own.shape[1] : own.shape[1] + late_driven.shape[1]] = late_driven
    return rows.reshape(-1, rows.shape[2])
