"""Which converter can move which mode, and at what price."""

from dataclasses import dataclass

import numpy as np

from hil.arrays import Complexes, Floats
from hil.design.outcome import Goal, Reach
from hil.identify.ensemble import Candidate, Ensemble
from hil.identify.model import Spectrum, lyapunov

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

    def within_reach(self, target: float) -> bool:
        """Whether the ratings can carry the mode a third of the way, or add a point to it."""
        step = max((target - self.mode.damping_ratio) / 3, 0.01)
        return self.price(max(self.mode.damping_ratio, 0) + step) < AMBIENT_SHARE**2

    def reach(self, goal: Goal) -> Reach:
        holds = np.linalg.norm(self.holds.reshape(-1, len(goal.converters)), axis=0)
        shares = holds / holds.max() if self.within_reach(goal.target_damping) else 0 * holds
        by_name = dict(zip(goal.converters, shares.tolist(), strict=True))
        return Reach(self.mode.frequency_hz, by_name)


def grips(ensemble: Ensemble, ratings: Floats) -> list[Grip]:
    """One for each open-loop mode. A rating of 0 marks a channel that is not to be used."""
    model = ensemble.nominal
    spectrum = Spectrum.of(model)
    variance = lyapunov(model.fading * model.a, model.state_noise @ model.state_noise.T)[0]
    found = []
    for mode in ensemble.candidates():
        coordinate = spectrum.coordinates[np.abs(spectrum.poles - mode.pole).argmin()]
        coordinate = coordinate / np.sqrt((coordinate @ variance @ coordinate.conj()).real)
        holds = np.abs(coordinate @ model.b) * ratings / model.step_s
        found.append(Grip(mode, coordinate, holds))
    return found
