"""Least-squares regression of signals on their own past and on known inputs.

    y[k] = A₁ y[k−1] + … + A_p y[k−p] + B₁ u[k−1] + … + B_q u[k−q] + e[k]

One lag is exact only if every state is measured and the loads are white noise. Further lags stand
in for what is not measured: exciters, stabilisers, machines without a PMU and the loads' memory.
Every regressor lies in the past, so the fit is as valid in closed loop as in open loop.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hil.arrays import Complexes, Floats
from hil.kernel import StackedCovariance

# Share of each regressor's variance added to it, so that duplicated signals stay solvable.
RIDGE = 1e-7


@dataclass(frozen=True)
class Moments:
    """The joint covariance of a sample y[k] and its regressors φ[k] over `count` samples."""

    count: int
    outputs: Floats
    """Covariance of y with itself."""
    cross: Floats
    """Covariance of y with φ = [y[k−1], …, y[k−p], u[k−1], …, u[k−q]]."""
    regressors: Floats
    """Covariance of φ with itself."""


def moments(
    outputs: Floats, inputs: Floats, lags: int, input_lags: int, hiss: float = 0.0
) -> Moments:
    """Stream the rows through the kernel. No product pairs samples across a row with NaN.

    `hiss` adds the covariance of twice-differenced white noise, as a share of each signal's
    variance. Without it a very clean signal is best predicted by a recursion that is unstable near
    the Nyquist frequency. Such noise is hundreds of times weaker at the modes, so they stay put.
    """
    rows = np.hstack([outputs, inputs])
    size, depth = rows.shape[1], max(lags, input_lags)
    stacked = StackedCovariance(size, depth, max(len(rows), depth + 2))
    stacked.extend(rows)
    place = np.arange(size * (depth + 1)).reshape(depth + 1, size)
    split = outputs.shape[1]
    now = place[0, :split]
    past = np.r_[place[1 : lags + 1, :split].ravel(), place[1 : input_lags + 1, split:].ravel()]
    joint = stacked.matrix() if stacked.count > 1 else np.zeros((place.size, place.size))
    colour = linalg.toeplitz(np.r_[6, -4, 1, np.zeros(depth)][: depth + 1]) / 6
    joint = joint + hiss * np.kron(colour, np.diag(np.diag(joint)[:size]))
    return Moments(
        stacked.count, joint[np.ix_(now, now)], joint[np.ix_(now, past)], joint[np.ix_(past, past)]
    )


@dataclass(frozen=True)
class Regression:
    """The fit y[k] = Θ φ[k] + e[k]. The error of Θ has covariance `noise` ⊗ `spread`."""

    step_s: float
    lags: int
    input_lags: int
    count: int
    coefficients: Floats
    """Θ = [A₁ … A_p B₁ … B_q]."""
    noise: Floats
    """Covariance of e."""
    spread: Floats
    """(Σ φ φᵀ)⁻¹."""

    @property
    def outputs(self) -> int:
        return len(self.coefficients)

    @property
    def inputs(self) -> int:
        columns = self.coefficients.shape[1] - self.lags * self.outputs
        return columns // self.input_lags if self.input_lags else 0

    def input_columns(self, channel: int) -> NDArray[np.intp]:
        """Where one input's lags stand in φ."""
        return self.lags * self.outputs + channel + self.inputs * np.arange(self.input_lags)

    def response(self, frequency_hz: Floats) -> Complexes:
        """The frequency response from u to y, one matrix for each frequency."""
        back = np.exp(-2j * np.pi * frequency_hz * self.step_s)[:, None]
        own, driven = np.hsplit(self.coefficients, [self.lags * self.outputs])

        def polynomial(blocks: Floats, lags: int) -> Complexes:
            powers = back ** np.arange(1, lags + 1)
            return np.einsum("fl,lij->fij", powers, np.hsplit(blocks, lags))

        return np.linalg.solve(
            np.eye(self.outputs) - polynomial(own, self.lags), polynomial(driven, self.input_lags)
        )

    def transition(self, gain: Floats | None = None) -> Floats:
        """The matrix that takes φ[k] to φ[k+1] when u[k] = gain · y[k]; by default u = 0."""
        size, outputs, inputs = self.coefficients.shape[1], self.outputs, self.inputs
        split = self.lags * outputs
        matrix = np.zeros((size, size))
        matrix[:outputs] = self.coefficients
        matrix[outputs:split, : split - outputs] = np.eye(split - outputs)
        if inputs:
            matrix[split + inputs :, split:-inputs] = np.eye(size - split - inputs)
        if gain is not None:
            matrix[split : split + inputs] = gain @ self.coefficients
        return matrix

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        return np.linalg.cholesky(self.noise), np.linalg.cholesky(self.spread)

    def draw_error(self, random: np.random.Generator) -> Floats:
        """One error of Θ as large as the data leaves possible."""
        noise_root, spread_root = self._roots
        return noise_root @ random.standard_normal(self.coefficients.shape) @ spread_root.T


def regress(sums: Moments, step_s: float, lags: int, input_lags: int) -> Regression:
    """Solve the normal equations. There must be more samples than regressors."""
    size = len(sums.regressors)
    if sums.count <= size + len(sums.outputs):
        raise ValueError(f"{sums.count} samples cannot fit {size} coefficients for each signal")
    scale = np.sqrt(np.diag(sums.regressors))
    scale[scale == 0] = 1.0
    scales = np.outer(scale, scale)
    factor = linalg.cho_factor(sums.regressors / scales + RIDGE * np.eye(size))
    inverse = linalg.cho_solve(factor, np.eye(size)) / scales
    coefficients = linalg.cho_solve(factor, (sums.cross / scale).T).T / scale
    noise = (sums.outputs - coefficients @ sums.cross.T) * sums.count / (sums.count - size)
    noise = (noise + noise.T) / 2 + RIDGE * np.diag(np.diag(sums.outputs))
    spread = (inverse + inverse.T) / (2 * sums.count)
    return Regression(step_s, lags, input_lags, sums.count, coefficients, noise, spread)
