"""What the mode meter reports: natural modes and forced oscillations."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

BAND_HZ = (0.1, 2.5)
"""Where electromechanical modes lie, and the damping target applies."""

_NOTABLE_SWING = 0.3
_MOST_NAMED = 3


@dataclass(frozen=True)
class Mode:
    """A natural oscillation with eigenvalue λ: frequency Im λ / 2π, damping ratio −Re λ / |λ|."""

    frequency_hz: float
    damping_ratio: float
    damping_interval: tuple[float, float]
    """Holds the true damping ratio with 95 % confidence."""
    shape: dict[str, complex]
    """How far and in what phase each site swings. The largest component is 1."""

    def sides(self) -> tuple[str, str]:
        """The sites that swing most, and those against them: ('G1, G2, G5 +2', 'G3')."""
        shape = self.shape
        notable = [site for site in shape if abs(shape[site]) >= _NOTABLE_SWING]
        notable.sort(key=lambda site: -abs(shape[site]))
        along = [site for site in notable if shape[site].real >= 0]
        return _some(along), _some([site for site in notable if site not in along])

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
    start_s: float | None = field(default=None, compare=False)
    end_s: float | None = field(default=None, compare=False)
    """When it is seen, from the start of the data. None only in what release 1 stored."""
    harmonics_hz: list[float] = field(default_factory=list, compare=False)
    """The other forced oscillations that are whole multiples of this one."""

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def least_damped(modes: Iterable[Mode]) -> Mode:
    return min(modes, key=lambda mode: mode.damping_ratio)


def _some(sites: list[str]) -> str:
    rest = sites[_MOST_NAMED:]
    return ", ".join(sites[:_MOST_NAMED]) + (f" +{len(rest)}" if rest else "")
