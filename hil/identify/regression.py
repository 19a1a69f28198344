"""Regression of signals on a long past of their own and of known inputs.

    y[k] = A₁ y[k−1] + … + A_p y[k−p] + B₁ u[k−1] + … + B_q u[k−q] + e[k]

One lag is exact only if every state is measured and the loads are white noise. Further lags stand
in for what is not measured: exciters, stabilisers, machines without a PMU and the loads' memory.
Too few bias the fit and too many make it noisy, and the right number differs from grid to grid.
So there are many, and each span of lags has a Gaussian prior whose width the data themselves set,
by their evidence (MacKay, 1992). Every regressor lies in the past, so feedback does not bias it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from hil.arrays import Complexes, Floats, Indices
from hil.kernel import StackedCovariance

_SPAN_STARTS = (1, 2, 3, 4, 5, 6, 8, 11, 15, 20, 27, 36, 48)
_ROUNDS = 5
_WIDENINGS = np.geomspace(1, 1e4, 33)
"""The factors by which a change may widen the variance of what was known."""
_NOISE_ROWS = 200
"""The noise from before a change weighs as much as so many new rows."""
_BLUR = 0.15
"""A response is taken with this much more damping, so that no single mode's peak rules it."""
_LEAST_PRECISION = 1e-9
"""As a share of a regressor's own information. It keeps duplicated signals solvable."""


class Lags(NamedTuple):
    outputs: int
    inputs: int


@dataclass(frozen=True)
class Moments:
    """Sums of products of [y[k], u[k], φ[k]], φ[k] = [y[k−1] … y[k−p], u[k−1] … u[k−q]]."""

    count: float
    outputs: int
    inputs: int
    lags: Lags
    sums: Floats

    def plus(self, other: Self) -> Self:
        return replace(self, count=self.count + other.count, sums=self.sums + other.sums)

    @property
    def now(self) -> slice:
        return slice(0, self.outputs)

    @property
    def past(self) -> slice:
        return slice(self.outputs + self.inputs, None)

    @property
    def next_past(self) -> Indices:
        """Where the entries of φ[k+1] stand."""
        first, split = self.past.start, self.lags.outputs * self.outputs
        own = np.r_[: self.outputs, first : first + split][:split]
        driven = np.r_[self.outputs : first, first + split : len(self.sums)]
        return np.r_[own, driven[: self.lags.inputs * self.inputs]]


def moments(outputs: Floats, inputs: Floats, lags: Lags, aside: Floats | None = None) -> Moments:
    """Stream the rows through the kernel. No product pairs samples across a row with NaN.

    What the columns `aside` explain, now or at any lag, is taken out. They are scaled so that a
    coefficient of 1 would be no surprise.
    """
    rows = np.hstack([outputs, inputs] if aside is None else [outputs, inputs, aside])
    others = outputs.shape[1] + inputs.shape[1]
    size, depth, split = rows.shape[1], max(lags), outputs.shape[1]
    stacked = StackedCovariance(size, depth, max(len(rows), depth + 2))
    stacked.extend(rows)
    place = np.arange(size * (depth + 1)).reshape(depth + 1, size)
    own, driven = place[1 : lags.outputs + 1, :split], place[1 : lags.inputs + 1, split:others]
    kept, gone = np.r_[place[0, :others], own.ravel(), driven.ravel()], place[:, others:].ravel()
    joint = stacked.count * stacked.matrix() if stacked.count else np.zeros((place.size,) * 2)
    among, cross = joint[np.ix_(gone, gone)], joint[np.ix_(gone, kept)]
    inverse = np.linalg.inv(among + np.eye(len(gone)))
    sums = joint[np.ix_(kept, kept)] - cross.T @ inverse @ cross
    return Moments(stacked.count - np.sum(inverse * among), split, inputs.shape[1], lags, sums)


@dataclass(frozen=True)
class Regression:
    """The fit y[k] = Θ φ[k] + e[k]. The error of Θ has covariance `noise` ⊗ `spread`."""

    step_s: float
    moments: Moments
    coefficients: Floats
    """Θ = [A₁ … A_p B₁ … B_q]."""
    noise: Floats
    """Covariance of e."""
    spread: Floats
    resolved: Floats
    """For each regressor, the share of its coefficient that the data set and not the prior."""
    prior: "Regression | None" = None
    """The fit from before a change, if this one revises it."""

    def blocks(self) -> tuple[Floats, Floats]:
        """Each A, and each B, stacked on a leading axis."""
        sums = self.moments
        own, driven = np.hsplit(self.coefficients, [sums.lags.outputs * sums.outputs])
        return (
            own.reshape(sums.outputs, sums.lags.outputs, sums.outputs).swapaxes(0, 1),
            driven.reshape(sums.outputs, sums.lags.inputs, sums.inputs).swapaxes(0, 1),
        )

    def polynomials(self, multipliers: Complexes) -> tuple[Complexes, Complexes]:
        """I − Σ A z⁻ˡ and Σ B z⁻ˡ, at each z."""
        own, driven = (
            np.tensordot(multipliers[:, None] ** -np.arange(1.0, len(each) + 1), each, 1)
            for each in self.blocks()
        )
        return np.eye(self.moments.outputs) - own, driven

    def input_doubt(self, frequency_hz: Floats) -> Complexes:
        """For each frequency, W such that inputs u · zᵏ leave the error uᴴ W u in a prediction.

        The outputs move as those inputs drive them. A command that moved nothing was never seen,
        so the errors of the B alone are several times as large, and those of the A cancel them.
        """
        multipliers = np.exp((1j + _BLUR) * 2 * np.pi * frequency_hz * self.step_s)
        answers = np.linalg.solve(*self.polynomials(multipliers))
        commands = np.tile(np.eye(self.moments.inputs), (len(multipliers), 1, 1))
        pasts = np.vstack(
            [
                np.einsum("lf,fij->lifj", multipliers ** -np.arange(lags)[:, None], now).reshape(
                    -1, *commands.shape[:2]
                )
                for lags, now in zip(self.moments.lags, (answers, commands), strict=True)
            ]
        )
        flat = np.ascontiguousarray(pasts.reshape(len(pasts), -1)).view(float)
        doubted = (self.spread @ flat).view(complex).reshape(pasts.shape)
        return pasts.transpose(1, 2, 0).conj() @ doubted.transpose(1, 0, 2)

    def input_scores(self) -> tuple[Floats, Floats]:
        """For each input, how far its coefficients are from 0 as a χ², and its freedom."""
        sums = self.moments
        whitened = np.linalg.solve(np.linalg.cholesky(self.noise), self.coefficients)
        columns = np.arange(sums.lags.outputs * sums.outputs, len(self.spread))
        owns = columns.reshape(-1, sums.inputs).T
        scores = [
            np.sum(
                whitened[:, own].T
                * np.linalg.solve(self.spread[np.ix_(own, own)], whitened[:, own].T)
            )
            for own in owns
        ]
        return np.array(scores), sums.outputs * self.resolved[owns].sum(axis=1).clip(0)


def regress(sums: Moments, step_s: float) -> Regression:
    """The prior treats the outputs alike, so their errors e should be of about one size."""
    past, cross = sums.sums[sums.past, sums.past], sums.sums[sums.past, sums.now]
    own = sums.sums[sums.now, sums.now]
    spans = _spans(sums)
    information = np.diag(past) + (np.diag(past) == 0)
    precision = _first_precision(sums, information)
    for _ in range(_ROUNDS):
        precision = np.maximum(precision, _LEAST_PRECISION * information)
        spread = _inverse(past + np.diag(precision))
        coefficients = (spread @ cross).T
        resolved = 1 - precision * np.diag(spread)
        shrunk = coefficients * precision @ coefficients.T
        noise = (own - coefficients @ cross - shrunk) / max(sums.count - resolved.sum(), 1)
        noise = (noise + noise.T) / 2 + 1e-12 * np.diag(np.diag(own)) / sums.count
        sizes = np.mean(coefficients * np.linalg.solve(noise, coefficients), axis=0)
        widths = np.bincount(spans, sizes) / np.maximum(np.bincount(spans, resolved), 1e-6)
        precision = 1 / (widths[spans] + 1e-12 / information)
    return Regression(step_s, sums, coefficients, noise, spread, resolved)


def revise(before: Regression, sums: Moments) -> Regression:
    """The fit to a changed plant, with the fit from before the change as its prior.

    An outage changes the equations of a few patterns of the outputs, and leaves the others as they
    were. So the outputs are turned to the axes of their surprise, and along each the evidence says
    how much of the old knowledge to forget.
    """
    past, cross = sums.sums[sums.past, sums.past], sums.sums[sums.past, sums.now]
    old = before.coefficients
    surprise = cross - past @ old.T
    errors = sums.sums[sums.now, sums.now] - old @ cross - surprise.T @ old.T
    sizes, axes = linalg.eigh(errors, before.noise)
    root = np.linalg.cholesky(before.spread)
    news, turn = np.linalg.eigh(root.T @ past @ root)
    news, root = np.maximum(news, 0), root @ turn
    pulls = root.T @ surprise @ axes

    variances = 1 / (news + 1 / _WIDENINGS[:, None])
    rows = _NOISE_ROWS + sums.count
    noises = (_NOISE_ROWS + np.maximum(sizes - variances @ pulls**2, 0)) / rows
    price = np.log1p(_WIDENINGS[:, None] * news).sum(axis=1)
    best = (price[:, None] + rows * np.log(noises)).argmin(axis=0)

    back = before.noise @ axes
    return Regression(
        before.step_s,
        sums.plus(before.moments),
        old + back @ (variances[best] * pulls.T) @ root.T,
        back * noises[best, np.arange(len(best))] @ back.T,
        root * variances[best].mean(axis=0) @ root.T,
        before.resolved,
        before,
    )


def whitening(outputs: Floats, inputs: Floats) -> Floats:
    """The mix of the outputs whose errors of prediction, by a short fit, are independent and 1."""
    sums = moments(outputs, inputs, Lags(3, 6))
    return np.linalg.inv(np.linalg.cholesky(_unshrunk_noise(sums)))


def _unshrunk_noise(sums: Moments) -> Floats:
    past, cross = sums.sums[sums.past, sums.past], sums.sums[sums.past, sums.now]
    ridge = _LEAST_PRECISION * np.diag(past) + (np.diag(past) == 0)
    left = sums.sums[sums.now, sums.now] - cross.T @ np.linalg.solve(past + np.diag(ridge), cross)
    return left / max(sums.count - len(past), 1)


def _first_precision(sums: Moments, information: Floats) -> Floats:
    """Where the search for the widths starts: later lags matter less."""
    split = sums.lags.outputs * sums.outputs
    lag = np.arange(split) // sums.outputs + 1
    return np.r_[sums.outputs * lag**2 / 10, 1e-3 * information[split:]]


def _spans(sums: Moments) -> Indices:
    """For each regressor, the number of the span of lags that it shares a prior with."""
    own, driven = (np.searchsorted(_SPAN_STARTS, np.arange(1, n + 1), "right") for n in sums.lags)
    spans = np.r_[own.repeat(sums.outputs), (driven + len(_SPAN_STARTS)).repeat(sums.inputs)]
    return np.unique(spans, return_inverse=True)[1]


def _inverse(matrix: Floats) -> Floats:
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    lower = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T
