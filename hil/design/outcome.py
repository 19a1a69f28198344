"""What a design is asked for, and what it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from hil.design.law import Gains, StateSpace
from hil.errors import InputError
from hil.identify.mode import BAND_HZ, Mode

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
    band_hz: tuple[float, float] = BAND_HZ
    """The modes that the target applies to. No mode may be harmed, in the band or not."""

    @property
    def channels(self) -> tuple[str, ...]:
        """The converter behind each commanded power: every p, then every q if it is used."""
        return self.converters * (2 if self.use_reactive else 1)


def checked_band(band_hz: Sequence[float]) -> tuple[float, float]:
    if len(band_hz) != 2 or not BAND_HZ[0] <= band_hz[0] < band_hz[1] <= BAND_HZ[1]:
        raise InputError(
            f"a band is two rising frequencies from {BAND_HZ[0]} to {BAND_HZ[1]} Hz, "
            f"not {' to '.join(f'{each:g}' for each in band_hz)}"
        )
    return float(band_hz[0]), float(band_hz[1])


@dataclass(frozen=True)
class Margins:
    """How far the identified loop is from instability. All converters are varied together."""

    gain_factor: float
    """The gains could be this many times larger."""
    more_delay_s: float
    less_delay_s: float
    modulus: float | None = None
    """The least distance of the loop's eigenvalues from +1, by a separate fit of the loop alone."""


@dataclass(frozen=True)
class Reach:
    """How strongly each converter moves one mode."""

    frequency_hz: float
    shares: dict[str, float]
    """By converter, at its rating; the strongest is 1. All are 0 if it is out of reach."""


Verdict = Literal["met", "short", "out of reach", "uncertain"]


@dataclass(frozen=True)
class JudgedMode:
    mode: Mode
    verdict: Verdict


@dataclass(frozen=True)
class Claim:
    """What the controller says of the grid under one law. By default, nothing."""

    meets_target: bool = False
    """Every mode of the band that the PMUs show has met it, and a second estimator agrees."""
    least_damping: float | None = None
    """In the band."""
    interval: tuple[float, float] | None = None
    """Holds that least damping with 95 % confidence."""
    modes: list[JudgedMode] = field(default_factory=list)
    """Those of the band, by frequency."""
    remarks: list[str] = field(default_factory=list)
    """What the claim does not cover, and what spoke against it."""

    def as_json(self) -> dict[str, Any]:
        return {
            "meets_target": self.meets_target,
            "least_damping": self.least_damping,
            "interval": self.interval and list(self.interval),
            "modes": [each.mode.as_json() | {"verdict": each.verdict} for each in self.modes],
            "remarks": self.remarks,
        }


@dataclass(frozen=True)
class Reserve:
    """A checked law for when some parts are lost."""

    sites: tuple[str, ...]
    converters: tuple[str, ...]
    """Those that it does without."""
    gains: Gains
    least_damping: float | None
    interval: tuple[float, float] | None
    """As predicted, in the band."""
    careful: "Reserve | None" = None
    """What takes its place once the grid has changed, if that is another."""

    @property
    def parts(self) -> list[str]:
        return [
            *(f"PMU {name}" for name in self.sites),
            *(f"converter {name}" for name in self.converters),
        ]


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
    claim: Claim = field(default_factory=Claim)
    """As predicted."""

    @property
    def least_damping(self) -> float:
        """As predicted. 1 if no lightly damped mode is left."""
        return min((mode.damping_ratio for mode in self.modes), default=1.0)

    @property
    def summary(self) -> str:
        promise = f"{self.least_damping:.1%}" if self.modes else "no lightly damped mode"
        return "; ".join(filter(None, [f"new gains should leave {promise}", self.shortfall]))
