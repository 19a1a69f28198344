"""Modal LQR as output feedback: the static gain that will really run, made robust.

The gain K in u = K y minimises

    J = E[ Σ qᵢ |aᵢ|² + Σ (uⱼ / ratingⱼ)² ] + μ · mean over models of Σ (floor − ζ)₊²

The first part is the modal LQR cost under the grid's own noise. aᵢ are the amplitudes of the
critical modes alone, so the others draw no effort. Its gradient takes two Lyapunov equations.

The second part stands in for raising the weights by hand until each mode is damped enough. It
charges every pole of every model in the ensemble for falling under its floor: the aim for most,
and for a mode that is damped already, or out of reach, about what it has now. A gain that works
only on the best fit, or only by making two poles meet, does not survive it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from hil.arrays import Complexes, Floats
from hil.design.reach import AMBIENT_SHARE, Grip
from hil.identify.ensemble import Ensemble
from hil.identify.model import Model, Spectrum, lyapunov, stack

MODAL_WEIGHT = 0.5
SHORTFALL_WEIGHT = 1.2e4
"""μ, in units of the least possible effort: about that much is paid for one point of damping."""

DISTRUST = 1.0
"""Each signal is taken to carry an error as large as the mean signal. That keeps the gain off fine
differences between sites. The next outage reshapes those, and would turn such a gain against the
grid before there was time to design another."""

SLOW_POLE_PER_S = 0.5
SLOW_FLOOR = 0.03
"""A pole slower than 0.5/s need only decay."""

OVERDRIVE = 1.8
OVERDRIVEN_FLOOR = 0.05
"""One more model has converters this much stronger and need only stay stable: the gain margin."""

EVALUATIONS = 70
_UNSTABLE_COST = 50.0


@dataclass(frozen=True)
class Aims:
    damping_ratio: float
    critical: list[Grip]
    spared: list[Grip]
    """Modes that are only to be kept about as they are."""


def synthesise(ensemble: Ensemble, aims: Aims, ratings: Floats, allowed: Floats) -> Floats:
    """The gain on y. `allowed` is 1 for each entry that may differ from 0."""
    cost = Cost(ensemble, aims, ratings, allowed)
    result = optimize.minimize(
        cost,
        np.zeros(allowed.size),
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": EVALUATIONS, "maxiter": EVALUATIONS, "ftol": 1e-4, "maxcor": 30},
    )
    return cost.gain(result.x)


class Cost:
    """log J and its gradient, in coordinates in which the effort is about a sum of squares."""

    def __init__(self, ensemble: Ensemble, aims: Aims, ratings: Floats, allowed: Floats) -> None:
        self._nominal = ensemble.nominal
        overdriven = replace(ensemble.nominal, b=OVERDRIVE * ensemble.nominal.b)
        self._models = stack([*ensemble.training, overdriven])
        self._aim = aims.damping_ratio
        self._prices = np.divide(1, ratings**2, out=np.zeros_like(ratings), where=ratings > 0)
        prices = [grip.price(aims.damping_ratio) for grip in aims.critical]
        # The ratings bound what damping is worth, so that a weak hold is not bought at any price.
        self._unit = min(sum(prices), AMBIENT_SHARE**2 / 4)
        rows = np.array([grip.coordinate for grip in aims.critical])
        self._modal = MODAL_WEIGHT * self._unit / len(rows) * (rows.conj().T @ rows).real
        self._spared: Complexes = np.array([grip.mode.shape for grip in aims.spared]).T
        self._spared_poles = np.array([grip.mode.pole for grip in aims.spared])
        self._spared_floors = np.array([_floor(grip) for grip in aims.spared])
        self._fading = self._nominal.fading
        covariance = ensemble.covariance + DISTRUST**2 * np.eye(len(ensemble.covariance))
        self._whitening = np.zeros((len(allowed), *covariance.shape))
        for channel, free in enumerate(allowed > 0):
            root = np.linalg.cholesky(covariance[np.ix_(free, free)])
            size = ratings[channel] * np.sqrt(self._unit) / 2
            self._whitening[channel][np.ix_(free, free)] = size * np.linalg.inv(root)

    def gain(self, point: Floats) -> Floats:
        return (point.reshape(len(self._whitening), 1, -1) @ self._whitening)[:, 0]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        gain = self.gain(point)
        with np.errstate(over="ignore", invalid="ignore"):
            quadratic, quadratic_slope = self._quadratic(self._nominal, gain)
        if not quadratic < 1e9 * self._unit:
            return _UNSTABLE_COST, point
        shortfall, shortfall_slope = self._shortfall(self._models, gain)
        total = quadratic / self._unit + SHORTFALL_WEIGHT * shortfall
        slope = quadratic_slope / self._unit + SHORTFALL_WEIGHT * shortfall_slope
        return float(np.log(total)), (self._whitening @ slope[:, :, None]).ravel() / total

    def _quadratic(self, model: Model, gain: Floats) -> tuple[float, Floats]:
        closed = self._fading * model.closed(gain)
        noise = model.state_noise + model.b @ gain @ model.output_noise
        priced = self._prices[:, None] * gain
        variance = lyapunov(closed, noise @ noise.T)[0]
        value = lyapunov(closed.T, self._modal + model.c.T @ gain.T @ priced @ model.c)[0]
        direct = model.output_noise @ model.output_noise.T + DISTRUST**2 * np.eye(len(model.c))
        cost = np.sum(value * (noise @ noise.T)) + np.sum(priced @ direct * gain)
        through_state = self._fading * closed @ variance @ model.c.T + noise @ model.output_noise.T
        slope = model.b.T @ value @ through_state + priced @ (
            model.c @ variance @ model.c.T + direct
        )
        return float(cost), 2 * slope

    def _shortfall(self, models: Model, gain: Floats) -> tuple[float, Floats]:
        """A gain change ΔK moves the multiplier z by (wᵀ b) ΔK (c v), and λ by that over z·step."""
        spectrum = Spectrum.of(models, gain)
        poles, size = spectrum.poles, np.abs(spectrum.poles)
        slow = size < SLOW_POLE_PER_S
        damping = -poles.real / np.maximum(size, SLOW_POLE_PER_S)
        floors = np.where(slow, SLOW_FLOOR, self._floors(spectrum))
        floors[-1] = np.minimum(floors[-1], OVERDRIVEN_FLOOR)
        short = np.where(poles.imag >= 0, np.maximum(floors - damping, 0), 0)
        # The damping ratio falls by Re(fall · Δλ).
        fall = np.where(slow, 1 / SLOW_POLE_PER_S, 1j * poles.imag * poles.conj() / size**3)
        weights = 2 * short * fall / (spectrum.multipliers * models.step_s)
        slope = ((spectrum.coordinates @ models.b) * weights[..., None]).mT @ spectrum.shapes.mT
        return float(np.sum(short**2)) / len(short), slope.real.mean(axis=0)

    def _floors(self, spectrum: Spectrum) -> Floats | float:
        if not len(self._spared_poles):
            return self._aim
        apart = np.abs(spectrum.poles[:, None] / self._spared_poles[:, None] - 1)
        likeness = np.where(apart < 0.15, spectrum.likeness(self._spared), 0.0)
        floors = self._spared_floors[likeness.argmax(axis=1)]
        return np.where(likeness.max(axis=1) > 0.5, floors, self._aim)


def _floor(grip: Grip) -> float:
    return grip.mode.damping_ratio - grip.mode.damping_error
