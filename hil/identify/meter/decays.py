"""Fit a free decay as a sum of damped waves that all signals share.

    y(t) = c₀ + c₁ t + Σ Re(aₖ exp(λₖ t))

The matrix pencil (Hua and Sarkar, 1990) gives the λ to start from, as many as stand above the
noise. Least squares then refines them, with the a projected out (Golub and Pereyra, 1973).
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, optimize

from hil.arrays import Complexes, Floats

MOST_POLES = 24
# Under this share of the largest, a singular value is the trace of the grid's nonlinearity.
FAINTEST = 2e-3
LONGEST_PENCIL = 80


@dataclass(frozen=True)
class Decay:
    step_s: float
    values: Complexes
    """Each λ in 1/s: one of each pair, and the real ones."""
    sizes: Complexes
    """The a: a row for each λ, and a column for each signal."""
    misfit: Floats

    @classmethod
    def fit(cls, step_s: float, signals: Floats, values: Complexes) -> "Decay":
        """Refine these λ on signals that have no gaps."""
        time_s = step_s * np.arange(len(signals))
        swings = values.imag > 0

        def unpacked(parts: Floats) -> Complexes:
            result = parts[: len(values)].astype(complex)
            result[swings] += 1j * parts[len(values) :]
            return result

        solved: dict[bytes, Decay] = {}

        def solution(parts: Floats) -> Decay:
            if (key := parts.tobytes()) not in solved:
                solved[key] = cls.at(step_s, signals, unpacked(parts))
            return solved[key]

        # No wave may die within a step, grow past all measure, or pass half the rate.
        low = np.r_[np.full(len(values), -1 / step_s), np.full(swings.sum(), 1e-3)]
        high = np.r_[np.full(len(values), 8 / time_s[-1]), np.full(swings.sum(), np.pi / step_s)]
        best = optimize.least_squares(
            lambda parts: solution(parts).misfit.ravel(),
            np.clip(np.r_[values.real, values.imag[swings]], low, high),
            lambda parts: -solution(parts).slopes(),
            bounds=(low, high),
            ftol=1e-4,
            gtol=None,
            max_nfev=12,
        )
        return solution(best.x)

    @classmethod
    def at(cls, step_s: float, signals: Floats, values: Complexes) -> "Decay":
        """The a for these very λ. Rows with a gap are passed over."""
        terms = _terms(step_s, len(signals), values)
        known = np.isfinite(signals).all(axis=1)
        weights = linalg.lstsq(terms[known], signals[known], 1e-10, check_finite=False)[0]
        count = len(values)
        sizes = weights[2 : 2 + count] - 1j * weights[2 + count :]
        return cls(step_s, values, sizes, signals - terms @ weights)

    def waves(self) -> Complexes:
        return np.exp(np.outer(self.step_s * np.arange(len(self.misfit)), self.values))

    def slopes(self) -> Floats:
        """How the fit, row by row, moves with each Re λ and then with each Im λ of a pair."""
        rows = len(self.misfit)
        moves = (self.waves() * self.step_s * np.arange(rows)[:, None])[:, None, :] * self.sizes.T
        slopes = np.concatenate([moves.real, -moves.imag[..., self.values.imag > 0]], axis=2)
        basis = linalg.orth(_terms(self.step_s, rows, self.values), 1e-10)
        flat = slopes.reshape(rows, -1)
        return (flat - basis @ (basis.T @ flat)).reshape(self.misfit.size, -1)

    def damping_errors(self, noises: list[Floats]) -> Floats:
        """The standard error of each damping ratio, under the worst of these samples of noise.

        The noise of a grid is strongest at its modes, so it is taken as it comes, not as white.
        """
        pulls = np.linalg.pinv(self.slopes(), 1e-9).reshape(-1, *self.misfit.shape)
        values, swings = self.values, self.values.imag > 0
        by_real, by_imag = np.split(pulls, [len(values)])
        real, imag = (part[swings, None, None] for part in (values.real, values.imag))
        pulls = (real * imag * by_imag - imag**2 * by_real[swings]) / np.hypot(real, imag) ** 3
        errors = np.full(len(values), np.inf)
        errors[swings] = np.max([_response(pulls, noise) for noise in noises], axis=0)
        return errors


def first_guess(step_s: float, signals: Floats, spare: int = 0) -> Complexes:
    """The λ of the part of the signals that stands above white noise, and `spare` more."""
    lags = min(len(signals) // 3, LONGEST_PENCIL)
    strengths, directions = _pencil(signals, lags)
    floor = max(FAINTEST * strengths[0], 1.8 * float(np.median(strengths)))
    order = min(int(np.count_nonzero(strengths > floor)) + spare, MOST_POLES, lags - 2)
    if order < 2:
        return np.zeros(0, complex)
    kept = directions[:, :order]
    roots = np.linalg.eigvals(linalg.lstsq(kept[:-1], kept[1:])[0]).astype(complex)
    return np.log(roots[(roots.imag > 0) | ((roots.imag == 0) & (roots.real > 0))]) / step_s


def _pencil(signals: Floats, lags: int) -> tuple[Floats, Floats]:
    """The singular values, per row, and vectors of the signals' Hankel matrix."""
    rows = sliding_window_view(signals - signals.mean(axis=0), lags, axis=0).reshape(-1, lags)
    energy, directions = np.linalg.eigh(rows.T @ rows / len(rows))
    return np.sqrt(np.maximum(energy[::-1], 0)), directions[:, ::-1]


def _terms(step_s: float, rows: int, values: Complexes) -> Floats:
    waves = np.exp(np.outer(step_s * np.arange(rows), values))
    return np.column_stack([np.ones(rows), np.linspace(-1, 1, rows), waves.real, waves.imag])


def _response(pulls: Floats, noise: Floats) -> Floats:
    """The rms of each pull's product with the noise, over all shifts."""
    length = fft.next_fast_len(pulls.shape[1] + len(noise), real=True)
    spectrum = fft.rfft(noise - noise.mean(axis=0), length, axis=0)
    products = fft.irfft((fft.rfft(pulls, length, axis=1).conj() * spectrum).sum(axis=2), length)
    return np.sqrt((products**2).sum(axis=1) / len(noise))
