"""The default method's slow work. On a rig it runs in another process."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from hil.arrays import Floats
from hil.control.messages import Finding
from hil.control.schedule import Job
from hil.control.settings import Setup
from hil.design import claims, second_opinion
from hil.design.designer import WORTHWHILE, Designer
from hil.design.law import Gains
from hil.design.outcome import Claim, Design
from hil.design.reserves import Lost, reserve, successor
from hil.design.stance import EAGER, USUAL
from hil.errors import InputError, Refusal
from hil.identify import change
from hil.identify.cleaning import without_large_swings
from hil.identify.fit import SETTLED_S, Fit
from hil.identify.record import Record
from hil.identify.remains import doubted, unforced

LEAST_NEW_S = 8.0
"""A few cycles. With less data since a change, a fit can condemn a good law."""
RECENT_S = 30.0
LEAST_TRIED_S = 50.0
NARROW, NARROW_TRIED_S = 0.04, 120.0
"""A law must have acted this long before the target is claimed under it, and longer if it is met
only narrowly: a model flatters the law that was fitted to it."""
BETTER = 0.15
"""A new law must save this share of the cost, or early in a test what is worthwhile."""


@dataclass(frozen=True)
class Watch(Job):
    """Look for a slow change and, if `metering`, read the modes from ambient data."""

    sites: tuple[str, ...]
    record: Record
    baseline: change.Baseline | None
    closed_s: float
    """How much of the record's end to read the modes from, or 0 for all of it."""
    metering: bool

    def run(self) -> Finding:
        if self.record.usable_s < change.STEADY_S / 2:
            return Finding(self.number)
        if self.baseline and (moved := change.angle_change(self.record, self.baseline, self.sites)):
            finding = Finding(self.number, change=moved, forced=self._reading().forced)
            return replace(finding, steady_s=change.steady_for_s(self.record, self.baseline))
        finding = self._reading() if self.metering else Finding(self.number)
        steady = self.record.last(4 * change.STEADY_S)
        return replace(finding, baseline=None if self.baseline else change.steady_baseline(steady))

    def _reading(self) -> Finding:
        record = self.record.last(self.closed_s) if self.closed_s else self.record
        sites = record.mostly_present
        record = record.of_sites(sites)
        finding = Finding(self.number, modes=[])
        with suppress(InputError):
            reading = second_opinion.meter_reading(record, self.sites, sites)
            finding = replace(finding, forced=reading.forced)
            # A large swing may be forced, and saturates the law, so it says nothing of the damping.
            if (linear := without_large_swings(record)) is not record:
                reading = second_opinion.meter_reading(linear, self.sites, sites)
            lines_hz = [line.frequency_hz for line in (*finding.forced, *reading.forced)]
            finding = replace(finding, modes=doubted(unforced(reading.modes, lines_hz), lines_hz))
        return finding


@dataclass(frozen=True)
class Evidence:
    """What a design rests on. The same evidence always gives the same model."""

    setup: Setup
    record: Record
    earlier: Record | None = None
    """Of the grid before it changed."""

    def designer(self) -> Designer:
        sites = self.record.mostly_present
        # A site that has died voids every row since, and after a change those cannot be spared.
        living = sites & self.record.last(RECENT_S).mostly_present
        fit = Fit(self.record, living if self.earlier and living.sum() > 1 else sites, self.earlier)
        return Designer(fit, self.setup.goal, self.setup.step_s)


@dataclass(frozen=True)
class Review(Job):
    """Fit the record, judge the gains in force and, if `redesign`, look for better ones."""

    evidence: Evidence
    gains: Gains
    tried_s: float
    """For how long those gains have acted, at the record's end."""
    redesign: bool = True
    enough: bool = True
    """Gains that meet the target are kept, though better ones could be had."""
    late: bool = False
    """The test has lasted so long that a small saving is not worth another law."""
    halve: Gains | None = None
    """To be taken at half, where the grid has changed and no model can yet judge a law."""
    offered: Gains | None = None
    """The last run's gains, to be taken as they are if the fresh probe bears them out."""

    def run(self) -> Finding:
        finding = Finding(self.number)
        try:
            designer = self.evidence.designer()
            gain = self.gains.matrix(designer.goal.use_reactive)
            finding = self._judged(designer, gain)
            if self.halve:
                half = designer.halved(self.halve)
                return replace(finding, verdict="harmful", design=half, halved=True)
            if finding.verdict == "holds" and (self.enough or not gain.any()):
                return finding
            if designer.fit.usable_s < LEAST_NEW_S:
                return replace(finding, verdict="short")
            finding = replace(finding, design=self._better(designer, gain, finding))
        except Refusal as refusal:
            finding = replace(finding, refusal=str(refusal))
        new = finding.design.modes if finding.design else None
        known = finding.modes or [], new, finding.open_modes or [], finding.provisional
        if not self.gains.is_zero and claims.must_stay(*known):
            # The grid may need this law to stay stable. If it feeds the swing, a trial shows it.
            return replace(finding, design=None, verdict="short")
        return finding

    def _better(self, designer: Designer, gain: Floats, finding: Finding) -> Design | None:
        if self.offered:
            with suppress(Refusal):
                return _borne_out(designer, self.offered)
        if not self.redesign and finding.verdict != "harmful":
            return None
        unneeded = finding.claim and claims.likely_met(finding.claim, designer.goal)
        if unneeded and not (gain.any() or self.enough):
            return None
        stance = EAGER if finding.interim else USUAL
        found = designer.design(gain, stance)
        better = found.gains.matrix(designer.goal.use_reactive)
        much = BETTER * designer.cost(gain, stance)
        worthwhile = designer.saving(gain, better, stance) > (
            much if self.late else min(WORTHWHILE, much)
        )
        return found if finding.verdict == "harmful" or worthwhile else None

    def _judged(self, designer: Designer, gain: Floats) -> Finding:
        record, modes = self.evidence.record, designer.modes(gain)
        claim = designer.claim(modes, best=bool(gain.any()))
        harm = designer.harm(gain, benefit_of_doubt=1.0) if gain.any() else None
        if harm:
            claim = replace(claim, remarks=[f"the law in force {harm}", *claim.remarks])
        elif claims.all_met(claim):
            claim = claims.confirmed(claim, self._objection(designer, claim))
        return Finding(
            self.number,
            modes=modes,
            open_modes=designer.open_modes if designer.channels.any() or not gain.any() else None,
            verdict="harmful" if harm else "holds" if claim.meets_target else "short",
            baseline=change.steady_baseline(record.last(4 * change.STEADY_S)),
            claim=claim,
            provisional=designer.fit.provisional or designer.lacks_a_site_of(gain),
            reach=designer.reach(claim),
            lone_hz=designer.lone_hz(),
            interim=designer.fit.earlier_s > 0 and not designer.fit.provisional,
            early=self.evidence.earlier is not None and designer.fit.usable_s < SETTLED_S,
        )

    def _objection(self, designer: Designer, claim: Claim) -> str | None:
        spare = min(m.mode.damping_interval[0] for m in claim.modes) - designer.goal.target_damping
        needed_s = NARROW_TRIED_S if spare < NARROW and not self.gains.is_zero else LEAST_TRIED_S
        if self.tried_s < needed_s or designer.fit.provisional or designer.fit.earlier_s:
            return "the law has not yet acted for long enough to be confirmed"
        record, goal, sites = self.evidence.record, designer.goal, designer.fit.sites
        if objection := second_opinion.objection_in_force(record.last(self.tried_s), goal, sites):
            return objection
        # A faint mode that the model lacks may show only in all the data.
        return second_opinion.objection_to_model(record, goal, sites, designer.open_modes)


def _borne_out(designer: Designer, offered: Gains) -> Design:
    """Raises Refusal unless each converter answers, and in a way that makes these gains help."""
    gain = offered.matrix(designer.goal.use_reactive)
    unseen = gain.any(axis=1) & ~designer.channels
    unfitted = designer.lacks_a_site_of(gain)
    if unseen.any() or unfitted or designer.harm(gain, benefit_of_doubt=1.0):
        raise Refusal("they do not fit")
    least = [
        _least(designer.claim(modes, False))
        for modes in (designer.modes(gain), designer.open_modes)
    ]
    if least[0] <= least[1]:
        raise Refusal("they do not help")
    return replace(designer.evidence(gain, designer.judged_margin(gain)), gains=offered)


def _least(claim: Claim) -> float:
    return min((each.mode.damping_ratio for each in claim.modes), default=1.0)


@dataclass(frozen=True)
class Prepare(Job):
    """Make and check reserve laws."""

    evidence: Evidence
    gains: Gains
    losses: tuple[Lost, ...]
    needed_now: bool = False
    standing: Mapping[Lost, Gains] = field(default_factory=dict)
    """The reserves of the last law."""

    def run(self) -> Finding:
        try:
            designer = self.evidence.designer()
        except Refusal as refusal:
            return Finding(self.number, refusal=str(refusal))
        gain = self.gains.matrix(designer.goal.use_reactive)
        reserves = []
        for lost in self.losses:
            found = reserve(designer, gain, lost, self.needed_now or len(lost.sites) < 2)
            if lost in self.standing:
                found = successor(designer, self.standing[lost], found, lost)
            reserves += [found] if found else []
        return Finding(self.number, reserves=reserves)
