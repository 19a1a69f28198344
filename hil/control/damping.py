"""The damping to show to people: that of whatever acts on the grid now, with its basis and age.

An estimate belongs to one law, or to the grid without control. It is shown only while that law
acts in full, and no longer than until the grid is seen to change.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, Literal

from hil.control.messages import Event, Finding
from hil.control.settings import ControlSettings
from hil.design.claims import most_of_least, untried
from hil.design.law import Gains
from hil.design.outcome import Claim, JudgedMode, Reserve, Verdict
from hil.identify.mode import Mode, least_damped

Basis = Literal["with control", "without control", "unknown"]

AMBIENT_SPAN_S = 600.0
"""The most data that a reading of ambient swings rests on. One law must have acted throughout."""
LEAST_AMBIENT_S = 55.0
"""The meter's intervals hold for about a minute of data or more. Less can hold a false mode."""
_MOSTLY = 0.9
"""Of a shorter run, since a law takes some seconds to come in at the start."""
_LAWS_KEPT = 8


@dataclass(frozen=True)
class Damping:
    basis: Basis = "unknown"
    claim: Claim = field(default_factory=Claim)
    measured_s: float | None = None
    ambient: bool = False
    """It was read from the grid's own swings, not from a probing test."""
    checked_s: float | None = None
    """When those swings last agreed with a test."""
    why: str | None = None
    """Why it is unknown."""

    @property
    def modes(self) -> list[Mode]:
        return [each.mode for each in self.claim.modes]

    @property
    def frequency_hz(self) -> float | None:
        return least_damped(self.modes).frequency_hz if self.claim.modes else None

    def as_json(self, now_s: float) -> dict[str, Any]:
        claim = self.claim.as_json()
        ages = {"age_s": self.measured_s, "checked_age_s": self.checked_s}
        return {
            "least": claim.pop("least_damping"),
            "frequency_hz": self.frequency_hz,
            **{key: None if s is None else max(0.0, now_s - s) for key, s in ages.items()},
            "basis": self.basis,
            "ambient": self.ambient,
            "why": self.why,
        } | claim


def verdict_on(mode: Mode, target: float) -> Verdict:
    low, high = mode.damping_interval
    return "met" if low >= target else "short" if high < target else "uncertain"


def claim_of(modes: Iterable[Mode], control: ControlSettings) -> Claim:
    """What one estimator's modes say of the band."""
    low_hz, high_hz = control.band_hz
    inside = [mode for mode in modes if low_hz <= mode.frequency_hz <= high_hz]
    if not inside:
        return Claim()
    inside.sort(key=lambda mode: mode.frequency_hz)
    low = min(mode.damping_interval[0] for mode in inside)
    return Claim(
        least_damping=least_damped(inside).damping_ratio,
        interval=(low, most_of_least(inside, control.band_hz)),
        modes=[JudgedMode(mode, verdict_on(mode, control.target_damping)) for mode in inside],
    )


class DampingBook:
    """Keeps the latest estimate under each law. None stands for no law."""

    def __init__(self, control: ControlSettings) -> None:
        self._control = control
        self._known: list[tuple[Gains | None, Damping]] = []
        self._claim = Claim()
        self._provisional = False
        self._untried: Gains | None = None
        self._tested_s: float | None = None
        self._reserves: dict[object, tuple[Reserve, float]] = {}
        self._acting: Gains | None = None
        self._in_full = True
        self._first_s, self._since_s = 0.0, -inf
        self._lack = "it has not been measured yet"
        self.now = Damping(why=self._lack)
        """Another object whenever there is something else to show."""

    @property
    def without_control(self) -> Damping | None:
        return self._under(None)

    def follow(self, acting: Gains | None, in_full: bool, time_s: float) -> None:
        """Call on every frame. A law that ramps or fades does not act `in_full`."""
        self._first_s = self._first_s or time_s
        if acting is not self._acting or in_full != self._in_full:
            self._acting, self._in_full, self._since_s = acting, in_full, time_s
            self._show()

    def read(self, finding: Finding, judged: Gains, time_s: float) -> None:
        """A finding with `open_modes` comes from a model, whose `modes` are under `judged`."""
        if finding.claim:
            self._provisional = not finding.showable
        if judged is self._untried and (finding.claim or finding.modes):
            self._untried = None
        if finding.design:
            self._untried = finding.design.gains
        if not finding.showable:
            return
        if (tested_s := self._tested_s) is not None:
            self._reserves |= {(r.sites, r.converters): (r, tested_s) for r in finding.reserves}
        if finding.open_modes is not None:
            self._tested_s = time_s
            self._note(None, claim_of(finding.open_modes, self._control), time_s)
            claim = finding.claim or claim_of(finding.modes or [], self._control)
            self._note(judged, claim, time_s)
        elif finding.modes and not finding.claim and self._has_been_steady(time_s):
            claim, known = claim_of(finding.modes, self._control), self._under(self._acting)
            # A test is far more exact, so it stands until the grid's own swings speak against it.
            if known is None or known.ambient or _at_odds(known.claim, claim):
                self._note(self._acting, claim, time_s, ambient=True)
            elif claim.modes:
                self._keep(self._acting, replace(known, checked_s=time_s))
        if finding.design:
            self._note(finding.design.gains, finding.design.claim, time_s)

    def hear(self, claim: Claim, law: Gains, news: Sequence[object], time_s: float) -> None:
        """Take the method's claim on its law, and the controller's news. Repeats do no harm."""
        if claim is not self._claim:
            self._claim = claim
            if not self._provisional:
                self._note(law, claim, time_s)
        for event in news:
            if type(event) is Event and event.discredits_gains:
                cause = "a change" if event.kind == "change" else "control was found to do harm"
                self._known, self._lack = [], f"it has not been measured since {cause}"
                self._tested_s, self._reserves = None, {}
                self._show()

    def hear_of(self, claim: Claim, reserve: Reserve) -> None:
        """Take what is predicted for a reserve law that stands in, unless that is out of date."""
        known, tested_s = self._reserves.get((reserve.sites, reserve.converters), (None, 0.0))
        if known is reserve and self._under(reserve.gains) is None:
            self._note(reserve.gains, claim, tested_s)

    def _has_been_steady(self, time_s: float) -> bool:
        run_s = time_s - self._first_s
        steady = time_s - self._since_s >= min(AMBIENT_SPAN_S, _MOSTLY * run_s)
        return self._in_full and steady and run_s >= LEAST_AMBIENT_S

    def _under(self, law: Gains | None) -> Damping | None:
        return next((damping for known, damping in self._known if known is law), None)

    def _note(self, law: Gains | None, claim: Claim, time_s: float, ambient: bool = False) -> None:
        if claim.least_damping is None:
            return
        law = None if law is None or law.is_zero else law
        if law and law is self._untried:
            without = self.without_control
            claim = untried(claim, without.claim if without else None)
        basis: Basis = "with control" if law else "without control"
        self._keep(law, Damping(basis, claim, time_s, ambient))

    def _keep(self, law: Gains | None, damping: Damping) -> None:
        others = [each for each in self._known if each[0] is not law]
        others.sort(key=lambda each: each[0] is not None)
        self._known = [(law, damping), *others[:_LAWS_KEPT]]
        self._show()

    def _show(self) -> None:
        if self._in_full and (known := self._under(self._acting)):
            self.now = known
            return
        why = self._lack
        if not self._in_full:
            why = "the output is changing"
        elif self._known:
            why = (
                f"it has not been measured with{' these gains' if self._acting else 'out control'}"
            )
        if why != self.now.why:
            self.now = Damping(why=why)


def _at_odds(tested: Claim, ambient: Claim) -> bool:
    """Ambient swings are read hundreds of times a day, so their interval is taken twice as wide."""
    if tested.interval is None or ambient.interval is None or ambient.least_damping is None:
        return False
    low, high = (2 * end - ambient.least_damping for end in ambient.interval)
    return high < tested.interval[0] or tested.interval[1] < low
