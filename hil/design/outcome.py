"""What a design is asked for, and what it gives."""

from dataclasses import dataclass

from hil.design.law import Gains, StateSpace
from hil.identify.mode import Mode

MOST_GAIN_FACTOR = 10.0
MOST_DELAY_S = 0.5
"""The searches for margins stop at these."""


@dataclass(frozen=True)
class Goal:
    """What the gains must achieve, and with what."""

    sites: tuple[str, ...]
    converters: tuple[str, ...]
    limits_pu: tuple[float, ...]
    target_damping: float = 0.10
    use_angles: bool = True
    use_reactive: bool = False

    @property
    def channels(self) -> tuple[str, ...]:
        """The converter behind each commanded power: every p, then every q if it is used."""
        return self.converters * (2 if self.use_reactive else 1)


@dataclass(frozen=True)
class Margins:
    """How far the identified loop is from instability. All converters are varied together."""

    gain_factor: float
    """The gains could be this many times larger."""
    more_delay_s: float
    less_delay_s: float


@dataclass(frozen=True)
class Reach:
    """How strongly each converter moves one mode."""

    frequency_hz: float
    shares: dict[str, float]
    """By converter, at its rating; the strongest is 1. All are 0 if it is out of reach."""


@dataclass(frozen=True)
class Design:
    """Gains that passed every check, with the evidence."""

    gains: Gains
    modes: list[Mode]
    """In closed loop, as the model predicts them."""
    margins: Margins
    reach: list[Reach]
    power_rms_pu: dict[str, float]
    """What each converter will spend on the grid's ambient swings."""
    loop_delay_s: float | None
    """From a command to its first trace in the signals, PMU filters included, if it shows."""
    shortfall: str | None
    """Why some mode stays under the target. None if the design is complete."""
    model: StateSpace
    """The reduced model, from commands to the filtered [speeds, angles]."""

    @property
    def least_damping(self) -> float:
        """As predicted. 1 if no lightly damped mode is left."""
        return min((mode.damping_ratio for mode in self.modes), default=1.0)

    @property
    def summary(self) -> str:
        promise = f"{self.least_damping:.1%}" if self.modes else "no lightly damped mode"
        return "; ".join(filter(None, [f"new gains should leave {promise}", self.shortfall]))
