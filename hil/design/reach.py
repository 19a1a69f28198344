"""Which converter can move which mode, and at what price."""

from dataclasses import dataclass

import numpy as np

from hil.arrays import Complexes, Floats
from hil.design.outcome import Goal, Reach
from hil.identify.ensemble import Candidate, Ensemble
from hil.identify.model import Spectrum, lyapunov, stack

LEAST_CERTAINTY = 2.0
"""A converter's hold on a mode counts if it is this many times its own spread."""

AMBIENT_SHARE = 0.4
"""The rms share of its rating that a converter may spend on ambient swings."""


@dataclass(frozen=True)
class Grip:
    """The converters' hold on one open-loop mode, whose amplitude is scaled to unit variance."""

    mode: Candidate
    coordinate: Complexes
    """From the nominal model's state to the amplitude."""
    holds: Floats
    """The amplitude's rate of change, per second, for each channel at its rating."""

    def price(self, damping_ratio: float) -> float:
        """Σ (rms power / rating)² to give this mode alone that damping, to first order.

        Feedback u = −2 Re(k a) adds the decay k·b, and the amplitude's variance falls in step.
        """
        size = abs(self.mode.pole)
        decay, wanted = max(self.mode.damping_ratio, 0.005) * size, damping_ratio * size
        strength = float(self.holds @ self.holds)
        added = max(0.0, wanted - self.mode.damping_ratio * size)
        return 2 * added**2 * decay / wanted / strength if strength else np.inf

    def reach(self, goal: Goal) -> Reach:
        holds = np.linalg.norm(self.holds.reshape(-1, len(goal.converters)), axis=0)
        shares = holds / holds.max() if holds.any() else holds
        return Reach(
            self.mode.frequency_hz, dict(zip(goal.converters, shares.tolist(), strict=True))
        )


def grips(ensemble: Ensemble, ratings: Floats) -> list[Grip]:
    """One for each open-loop mode. A rating of 0 marks a channel that is not to be used."""
    model, drawn = ensemble.nominal, stack(ensemble.draws(8, seed=3))
    nominal, spread = Spectrum.of(model), Spectrum.of(drawn)
    # Forgetting keeps the variance finite if the fit is slightly unstable.
    fading = min(1.0, 0.998 / np.abs(nominal.multipliers).max())
    variance = lyapunov(fading * model.a, model.state_noise @ model.state_noise.T)[0]
    inputs = spread.coordinates @ drawn.b
    each = np.arange(len(inputs))
    found = []
    for mode in ensemble.candidates():
        place = np.abs(nominal.poles - mode.pole).argmin()
        coordinate, shape = nominal.coordinates[place], nominal.shapes[:, place]
        size = np.sqrt((coordinate @ variance @ coordinate.conj()).real)
        # Residues, shape × input, do not depend on how each model scales its eigenvectors.
        twins = np.abs(spread.poles - mode.pole).argmin(axis=1)
        seen = spread.shapes[each, :, twins] @ shape.conj() / np.vdot(shape, shape)
        residues = seen[:, None] * inputs[each, twins]
        mean = np.abs(residues.mean(axis=0))
        holds = np.where(mean > LEAST_CERTAINTY * residues.std(axis=0), mean, 0.0)
        found.append(Grip(mode, coordinate / size, holds * ratings / size / model.step_s))
    return found
