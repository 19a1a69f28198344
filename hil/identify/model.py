"""A regression reduced to the few states that matter, and the models the data cannot tell from it.

Balanced truncation keeps the directions that were excited and that show in the signals. The
regression's spurious poles are neither, so they go. What was excited is taken from the data, not
from the fit: outside the probe's band the fit is noise, which must not outrank the modes.
"""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from hil.arrays import Bools, Complexes, Floats
from hil.identify.mode import BAND_HZ
from hil.identify.regression import Regression

ORDERS = ((0.7, 36), (3.0, 64))
"""Faint states are kept up to one order, and clear ones up to another, by their Hankel values.
These are in units of the one-step prediction error."""
SLOWEST_DECAY_PER_S = 0.03

LEAST_BLUR = 0.005
"""That error counts as at least this share of a signal. A simulator's signals can be predicted
almost exactly, and then numerical dust would outrank the modes."""


@dataclass(frozen=True)
class Model:
    """x' = a x + b u + state_noise n and y = c x + output_noise n, for unit white noise n.

    Each array may have a leading axis, which makes a stack of models.
    """

    step_s: float
    a: Floats
    b: Floats
    c: Floats
    state_noise: Floats
    output_noise: Floats

    @property
    def fading(self) -> float:
        """A discount for each step that keeps sums finite for a model that is a little unstable."""
        return min(1.0, 0.998 / float(np.abs(np.linalg.eigvals(self.a)).max()))

    @property
    def plausible(self) -> bool:
        """A grid's swings may grow, but a lasting pole outside their band is an artefact."""
        poles = np.log(np.linalg.eigvals(self.a) + 1e-12 + 0j) / self.step_s
        frequency_hz = np.abs(poles.imag) / (2 * np.pi)
        outside = (frequency_hz < BAND_HZ[0]) | (frequency_hz > BAND_HZ[1])
        return bool((poles.real[outside] < -SLOWEST_DECAY_PER_S).all())

    def closed(self, gain: Floats) -> Floats:
        """The transition matrix in the loop u = gain · y."""
        return self.a + self.b @ gain @ self.c

    def delayed(self, delay_s: float) -> Self:
        """With the commands later by up to a step, or earlier: u is interpolated over 3 steps."""
        (order, inputs), t = self.b.shape, delay_s / self.step_s
        now, last, before = (t - 1) * (t - 2) / 2, t * (2 - t), t * (t - 1) / 2
        a = np.zeros((order + 2 * inputs,) * 2)
        a[:order] = np.hstack([self.a, last * self.b, before * self.b])
        a[order + inputs :, order:-inputs] = np.eye(inputs)
        return replace(
            self,
            a=a,
            b=np.vstack([now * self.b, np.eye(2 * inputs, inputs)]),
            c=np.pad(self.c, ((0, 0), (0, 2 * inputs))),
            state_noise=np.pad(self.state_noise, ((0, 2 * inputs), (0, 0))),
        )


def stack(models: list[Model]) -> Model:
    """The models as one, the smaller ones filled up with states that nothing moves."""
    order = max(len(model.a) for model in models)

    def filled(model: Model) -> tuple[Floats, ...]:
        more, same = (0, order - len(model.a)), (0, 0)
        return (
            np.pad(model.a, more),
            np.pad(model.b, (more, same)),
            np.pad(model.c, (same, more)),
            np.pad(model.state_noise, (more, same)),
            model.output_noise,
        )

    return Model(models[0].step_s, *map(np.array, zip(*map(filled, models), strict=True)))


@dataclass(frozen=True)
class Spectrum:
    """The eigenstructure of a model or a stack in the loop u = gain · y. Poles are on axis −1."""

    multipliers: Complexes
    poles: Complexes
    """log(z) / step, per second."""
    shapes: Complexes
    """Each pole's pattern in y, as a column."""
    coordinates: Complexes
    """Each pole's left eigenvector, as a row."""

    @classmethod
    def of(cls, model: Model, gain: Floats | None = None) -> Self:
        z, right = np.linalg.eig(model.a if gain is None else model.closed(gain))
        z, right = z + 1e-12 + 0j, right.astype(complex)
        return cls(z, np.log(z) / model.step_s, model.c @ right, np.linalg.inv(right))

    @property
    def frequency_hz(self) -> Floats:
        return self.poles.imag / (2 * np.pi)

    @property
    def damping_ratio(self) -> Floats:
        return -self.poles.real / np.abs(self.poles)

    @property
    def in_band(self) -> Bools:
        return (self.frequency_hz >= BAND_HZ[0]) & (self.frequency_hz <= BAND_HZ[1])

    @property
    def least_damping(self) -> Floats:
        """Over the band, or −1 where any pole at all is unstable but none in the band."""
        least = np.where(self.in_band, self.damping_ratio, 1.0).min(axis=-1)
        return np.where((self.poles.real.max(axis=-1) > 0) & (least > 0), -1.0, least)

    def likeness(self, shapes: Complexes) -> Floats:
        """Cos² of the angle between each given shape (a column) and each pole's: one row each."""
        sizes = np.linalg.norm(shapes, axis=0)[:, None] * (
            np.linalg.norm(self.shapes, axis=-2, keepdims=True) + 1e-30
        )
        return (np.abs(shapes.conj().T @ self.shapes) / sizes) ** 2


def lyapunov(transition: Floats, *sources: Floats, doublings: int = 10) -> Floats:
    """Σ Aᵏ Q Aᵏᵀ over 2^doublings steps, for each source Q. Stacks of matrices work too.

    Unlike the exact solution it exists for an unstable A, where it is merely huge.
    """
    total = np.array(sources)
    for _ in range(doublings):
        total += transition @ total @ transition.mT
        transition = transition @ transition
        if np.abs(transition).max() < 1e-5:
            break
    return total


class Reduction:
    """For outputs of about unit size."""

    def __init__(self, fit: Regression) -> None:
        self.fit = fit
        self._noise_root = np.linalg.cholesky(fit.noise)
        transition, split = fit.transition(), fit.lags * fit.outputs
        self._inputs = slice(split, split + fit.inputs)
        blur = fit.noise + LEAST_BLUR**2 * np.eye(fit.outputs)
        sight = np.linalg.solve(np.linalg.cholesky(blur), fit.coefficients)
        # Forgetting over ten seconds keeps the sum finite for a fit that is slightly unstable.
        fading = transition * np.exp(-fit.step_s / 10)
        sight_root = _root(lyapunov(fading.T, sight.T @ sight, doublings=8)[0])
        reach_root = _root(np.linalg.inv(fit.count * fit.spread))
        left, hankel, right = np.linalg.svd(sight_root.T @ reach_root)
        order = max(2, *(min(int((hankel > least).sum()), most) for least, most in ORDERS))
        scale = hankel[:order] ** -0.5
        self._into = (sight_root @ left[:, :order] * scale).T
        self._out_of = reach_root @ right[:order].T * scale
        self._a = self._into @ transition @ self._out_of
        self.model = self._with_error(np.zeros_like(fit.coefficients))

    def draws(self, count: int, random: np.random.Generator) -> list[Model]:
        """Up to `count` plausible models as far from the fit as the truth may be.

        They are tried in pairs on opposite sides of the fit, so that a few already balance.
        """
        errors = (self.fit.draw_error(random) for _ in range(2 * count))
        models = (self._with_error(sign * error) for error in errors for sign in (1, -1))
        return list(islice((model for model in models if model.plausible), count))

    def _with_error(self, error: Floats) -> Model:
        entry = self._into[:, : self.fit.outputs]
        return Model(
            self.fit.step_s,
            self._a + entry @ error @ self._out_of,
            self._into[:, self._inputs],
            (self.fit.coefficients + error) @ self._out_of,
            entry @ self._noise_root,
            self._noise_root,
        )


def _root(gramian: Floats) -> Floats:
    """R with R Rᵀ = gramian, accurate also when the signals differ much in size."""
    scale = np.sqrt(np.diag(gramian))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(gramian / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(values.clip(0))
