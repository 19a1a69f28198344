"""What the mode meter reports: natural modes and forced oscillations."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

BAND_HZ = (0.1, 2.5)
"""Where electromechanical modes lie, and the damping target applies."""


@dataclass(frozen=True)
class Mode:
    """A natural oscillation with eigenvalue λ: frequency Im λ / 2π, damping ratio −Re λ / |λ|."""

    frequency_hz: float
    damping_ratio: float
    damping_interval: tuple[float, float]
    """Holds the true damping ratio with 95 % confidence."""
    shape: dict[str, complex]
    """How far and in what phase each site swings. The largest component is 1."""

    def as_json(self) -> dict[str, Any]:
        return {
            "frequency_hz": self.frequency_hz,
            "damping_ratio": self.damping_ratio,
            "damping_interval": list(self.damping_interval),
            "shape": {
                site: {"magnitude": abs(swing), "angle_deg": math.degrees(cmath.phase(swing))}
                for site, swing in self.shape.items()
            },
        }


@dataclass(frozen=True)
class ForcedOscillation:
    """A steady sinusoid that something drives into the grid. It has no damping to improve."""

    frequency_hz: float
    strongest_at: str
    """The column that shows it most, which need not be the one nearest to its source."""
    amplitude: float
    """Peak amplitude in that column's unit."""

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def least_damped(modes: Iterable[Mode]) -> Mode:
    return min(modes, key=lambda mode: mode.damping_ratio)
