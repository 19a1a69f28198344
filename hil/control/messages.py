"""Everything that passes between the controller core and whatever drives it."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Literal, NamedTuple

from hil.arrays import Floats
from hil.design.law import Gains
from hil.design.outcome import Claim, Design, Reach, Reserve
from hil.identify.change import Baseline
from hil.identify.mode import ForcedOscillation, Mode

Order = Literal["arm", "disarm", "reset", "approve", "reject", "revert", "probe", "record", "stop"]
Kind = Literal["state", "probe", "change", "design", "verify", "gains", "alarm", "order", "swing"]


class State(StrEnum):
    SHADOW = "shadow"
    PROBING = "probing"
    ACTIVE = "active"
    HOLDING = "holding"
    TRIPPED = "tripped"


class Link(NamedTuple):
    """What the driver knows of one converter."""

    fault: str | None = None
    """Why it cannot be commanded now, as the end of a sentence: 'has not answered for 0.2 s'."""
    lost_gains: bool = False
    """It answers, but does not hold the gains last installed: it may have restarted."""
    round_trip_s: float = 0.0


class Command(NamedTuple):
    """One frame's output. Converters in gains mode take the signals, the others the powers."""

    time_s: float
    live: bool
    """False once a controller in shadow or tripped has come to rest: converters are released."""
    level: float
    speeds: Floats
    angles: Floats
    probe_pu: Floats
    """What is added to the converter's own law: the probe, and a stand-in law's difference."""
    reactive_probe_pu: Floats
    power_pu: Floats
    """The whole law, probe and limits included."""
    reactive_pu: Floats
    left_out: tuple[int, ...] = ()
    """The places of the lost converters. One that still listens must not apply its own gains."""


@dataclass(frozen=True)
class GainUpdate:
    """A request to put new gains into all converters, answered by `Controller.finish_update`."""

    sequence: int
    gains: Gains
    activate_s: float
    ramp_s: float


@dataclass(frozen=True)
class Event:
    time_s: float
    kind: Kind
    text: str

    @property
    def discredits_gains(self) -> bool:
        """Whether the last verified gains must no longer be offered to a restart."""
        return self.kind == "change" or self.text.startswith((State.TRIPPED, "rolled back"))


@dataclass(frozen=True)
class Verified:
    """A law that was measured to work, and the grid it worked on. A restart is offered this."""

    sites: tuple[str, ...]
    converters: tuple[str, ...]
    design: Design
    baseline: Baseline
    wiring: dict[str, str] = field(default_factory=dict)
    """The devices and channels behind the names. The driver fills it in."""


@dataclass(frozen=True)
class Finding:
    """The result of a job on the slow path. What the job did not look at stays empty."""

    job: int
    change: str | None = None
    """How the grid differs from what the data began with."""
    modes: list[Mode] | None = None
    """The grid as it runs now, under the gains in force."""
    open_modes: list[Mode] | None = None
    """The grid without any gains. Only a probe reveals this."""
    forced: list[ForcedOscillation] = field(default_factory=list)
    verdict: Literal["holds", "short", "harmful"] | None = None
    """On the gains in force, against the target and against having none."""
    design: Design | None = None
    refusal: str | None = None
    """Why there is no design, though one was wanted."""
    baseline: Baseline | None = None
    claim: Claim | None = None
    """On the gains in force."""
    reserves: list[Reserve] = field(default_factory=list)
    provisional: bool = False
    """Its model leans on data from before the last change, and may be as wrong as they now are."""
    reach: list[Reach] = field(default_factory=list)
    """Of the converters, for each of `open_modes`."""
    lone_hz: list[float] = field(default_factory=list)
    """Those of `open_modes` on which the effect of only one converter stands out from its error."""
    interim: bool = False
    """Its model is no longer provisional, but still has a prior. Its design is not for keeps."""
    early: bool = False
    """Its data are from so soon after a change that the grid was still moving."""
    halved: bool = False
    """Its design is half of a law that was approved: a step down, which waits for nobody."""
    steady_s: float = 0.0
    """With a `change`: for how long the grid has been as it is now."""

    @property
    def showable(self) -> bool:
        """Whether its damping may be put before people."""
        return not self.provisional and (not self.early or self.verdict == "holds")

    def over(self, earlier: "Finding") -> "Finding":
        """The modes as now known: this finding's, or else those that still hold from before."""
        if self.change:
            return self
        if self.modes is None:
            return earlier
        return replace(self, open_modes=self.open_modes or earlier.open_modes)


@dataclass(frozen=True)
class Status:
    """A snapshot for people."""

    time_s: float
    state: State
    reason: str
    activity: str
    """What identification is doing."""
    settled: bool
    """No further probe or design is planned until the grid changes."""
    level: float
    power_pu: list[float]
    wanted_pu: list[float]
    """What the law asks for before level and limits: in shadow, what it would command."""
    modes: list[Mode]
    open_modes: list[Mode]
    forced: list[ForcedOscillation]
    design: Design | None
    verified: bool
    """The law that acts is measured to meet the target."""
    claim: Claim = field(default_factory=Claim)
    reserve_for: list[str] = field(default_factory=list)
    """The lost PMUs and converters that a reserve law now does without."""


class SingleLagModel(NamedTuple):
    """The running loop as dx/dt = A x, estimated from the last 300 s.

    Real loads bias it, so it is for watching: no design rests on it.
    """

    states: tuple[str, ...]
    """The law's speeds (pu), then its angles (rad), at all sites but the last."""
    matrix: Floats | None
    problem: str | None
    """Why there is no matrix."""
    refresh_hz: float
