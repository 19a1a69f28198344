"""The default method's schedule: watch, probe only when needed, design, confirm, refine.

While it watches, it looks for a slow change every 20 s and reads the modes every two minutes. A
change, or damping under the target, starts a test. Each review of a test fits a model to all the
data since the change, judges the gains in force and offers better ones. The probe stops once it
has nothing more to buy. The test ends when the gains in force are measured to meet the target,
when it is clear that none will, or when its time is up.
"""

from dataclasses import replace
from math import inf

from hil.control.campaign import FIRST_REVIEW_S, REST_S, SPACING, Campaign
from hil.control.history import History
from hil.control.jobs import NARROW_TRIED_S, Evidence, Review, Watch
from hil.control.messages import Event, Finding, Verified
from hil.control.probe import Shape, peaks, reserve_peaks
from hil.control.schedule import Job, Schedule
from hil.control.settings import Setup
from hil.control.stock import Stock
from hil.design import claims
from hil.design.law import Gains
from hil.design.outcome import Claim, Design, Reserve
from hil.design.reserves import Lost
from hil.identify.change import SETTLING_S
from hil.identify.mode import Mode, least_damped
from hil.identify.record import Record

WATCH_EVERY_S = 20.0
METER_EVERY_S = 120.0
METER_WINDOW_S = 600.0

REFINED_S = 170.0
"""Until a test is this old, gains that meet the target may still give way to better ones."""
LEAST_PROBED_S = 100.0
SURE_S = 380.0
"""From then on a test may end short of the target, if it finds nothing better."""
PLAINLY_STABLE = 0.03
"""A mode that had this much at least does not read as undamped by chance."""
RETRY_AFTER_S = 3600.0
"""After a test that gave no gains, low damping alone starts no other for this long."""


class Adaptation(Schedule):
    rides_through = True

    def __init__(self, setup: Setup, offered: Verified | None) -> None:
        super().__init__(setup)
        self._offered = offered
        self._baseline = offered.baseline if offered else None
        self._test: Campaign | None = None
        self._stock = Stock(setup)
        self._running: Job | None = None
        self._tested: Record | None = None
        """What the last review that saw the converters' effect had."""
        self._earlier: Record | None = None
        """That record from before the last change, as a prior."""
        self._evidence: Evidence | None = None
        """Of the last review on this grid, from which a law that is installed gets its reserves."""
        self._usual_shape = self.shape
        """What the probe returns to after a spell for the reserves, which leaves some silent."""
        self._to_halve: Gains | None = None
        """For the next review to take at half."""
        self._halved = False
        """The law has been halved, or is about to be."""
        self._measured = False
        """A test has shown what the gains in force do on this grid, even if they are zero."""
        self._since_s = self._watch_at_s = self._meter_at_s = inf
        self._in_force_s = self._unprobed_s = self._may_test_s = 0.0

    @property
    def progress(self) -> tuple[float, float] | None:
        test = self._test
        return (max(0.0, test.elapsed_s), test.length_s) if test else None

    @property
    def needs_probe(self) -> bool:
        return self._test is None or self._test.needs_probe

    def start_test(self, why: str, time_s: float) -> list[Event]:
        if self._test is None:
            return self._start_test(why, time_s)
        self._test.needs_probe, self._test.why, self.shape = True, why, self._usual_shape
        self._tell(self._test)
        return []

    def install(self, design: Design | None) -> None:
        self._offered, self._measured = None, False
        self._use(design, self._evidence)
        if self._test is None:
            self.activity = "watching"

    def note_probe(self) -> None:
        self._unprobed_s = -REST_S

    def tick(self, time_s: float, commanding: bool, in_force: bool) -> list[Event]:
        if self._since_s == inf:
            self._since_s = time_s
            self._watch_at_s = self._meter_at_s = time_s + self.setup.control.listen_s
        step_s, test = self.setup.step_s, self._test
        acting = in_force or (self.wanted is self.no_gains and not self.urgent)
        self._in_force_s = self._in_force_s + step_s if acting else 0.0
        self._unprobed_s += step_s
        self.urgent &= not in_force
        self.probing = test is not None and test.probing
        if test is None:
            return []
        told = test.commanding, test.needs_probe
        test.commanding = commanding
        if commanding or (not test.needs_probe and self.wanted is self.no_gains):
            test.advance(step_s)
            if self.probing:
                self._unprobed_s = -REST_S
        if told != (test.commanding, test.needs_probe):
            self._tell(test)
        return []

    def reserve_for(self, lost: Lost) -> Reserve | None:
        return self._stock.reserve_for(lost)

    def job(self, number: int, time_s: float, history: History) -> Job | None:
        self._running = (
            self._stock.job_for_now(number)
            or self._review(number, time_s, history)
            or self._stock.job_for_later(number)
            or self._watch(number, time_s, history)
        )
        return self._running

    def digest(self, finding: Finding, time_s: float) -> list[Event]:
        if finding.change:
            since_s = time_s - max(finding.steady_s, WATCH_EVERY_S / 2)
            return self.changed(finding.change, time_s, since_s)
        if finding.halved and self._to_halve is None:
            return []  # the operator has chosen another law meanwhile
        if isinstance(self._running, Review) and self._test:
            return self._after_review(self._test, self._running, finding, time_s)
        if isinstance(self._running, Watch):
            return self._after_watch(finding, time_s)
        self._stock.take(finding.reserves)
        return []

    def go_on_without(self, parts: str, time_s: float) -> list[Event]:
        self._use(None)
        self.urgent = True
        return self.changed(f"{parts}, and no checked law does without", time_s, time_s)

    def changed(self, change: str, time_s: float, since_s: float) -> list[Event]:
        # Within a test, what is being kept from before is still the better prior.
        if self._tested and (self._measured or self._earlier is None):
            self._earlier = self._tested
        if self._offered:
            self._offered = None
            change = f"the gains of the last run are not used: {change}"
        return self._start_afresh(change, time_s, since_s)

    def note_far_move(self, fallen: str) -> None:
        """The site that fell behind may have lost its machine, and would then mislead the law."""
        if self._test and self._test.quick:
            self._test.moved_far()
            self._halve(self._test, self._stock.without(fallen) or self.wanted)

    def note_growth(self) -> None:
        """A growing swing shows its mode plainly, and cannot wait for the first review."""
        if self._test and self._test.quick:
            self._test.hurried = True

    def step_down(self, harm: str, time_s: float) -> list[Event]:
        """After a change the law is halved first, since the grid may be unstable without it.

        Otherwise nothing that was learnt is trusted: a converter may have been reversed.
        """
        if self._test and self._test.quick and self.design and not self._halved:
            self._halve(self._test, self.wanted)
            return [Event(time_s, "alarm", f"{harm}; the law may feed it, and is to be halved")]
        self._use(None)
        self.urgent, self._earlier, self._tested = True, None, None
        rolled_back = Event(time_s, "verify", f"rolled back to no gains: {harm}")
        return [rolled_back, *self._start_afresh("the law did harm", time_s, time_s + REST_S)]

    def _review(self, number: int, time_s: float, history: History) -> Review | None:
        test = self._test
        if test is None or not test.review_due:
            return None
        record = history.since(self._since_s)
        return Review(
            number,
            Evidence(self.setup, record, self._earlier),
            self.wanted,
            tried_s=min(self._in_force_s, time_s - self._since_s),
            redesign=not test.ends and (test.quick or test.probed_s > 0),
            enough=(test.elapsed_s >= REFINED_S and not test.interim) or test.ends,
            late=test.elapsed_s >= SURE_S and self.design is not None,
            halve=self._to_halve,
            offered=self._offered.design.gains if self._offered else None,
        )

    def _halve(self, test: Campaign, gains: Gains) -> None:
        if not self.wanted.is_zero:
            self._to_halve, self._halved, test.hurried = gains, True, True

    def _watch(self, number: int, time_s: float, history: History) -> Watch | None:
        if time_s < self._watch_at_s:
            return None
        self._watch_at_s = time_s + WATCH_EVERY_S
        # A test may wait for days, for an order or for arming.
        testing = self._test is not None and self._test.commanding
        listening = not testing and self._unprobed_s > WATCH_EVERY_S / 4
        # Under a reserve law or a hold, the record's end is not of the law that was measured.
        metering = time_s >= self._meter_at_s and listening
        metering &= not self._measured or self._in_force_s > 0
        if metering:
            self._meter_at_s = time_s + METER_EVERY_S
        closed_s = max(0.0, min(self._in_force_s, self._unprobed_s)) if self._measured else 0.0
        record = history.since(max(self._since_s, time_s - METER_WINDOW_S))
        return Watch(number, self.setup.sites, record, self._baseline, closed_s, metering)

    def _after_watch(self, finding: Finding, time_s: float) -> list[Event]:
        self._baseline = finding.baseline or self._baseline
        if finding.modes is None or self._test:
            return []
        goal = self.setup.goal
        if self._measured:
            loss = self._loss(claims.in_band(finding.modes, goal))
            if loss and self.claim.meets_target:
                self.claim = Claim()
            if not loss or time_s < self._may_test_s:
                return []
            return self._start_without_prior(loss, time_s)
        if time_s < self._may_test_s:
            return []
        self.shape = self._usual_shape = Shape(weak=finding.modes)
        claim = claims.claim_on(finding.modes, goal)
        if claims.all_met(claim):
            return self._start_test("the grid seems damped by itself", time_s, probing=False)
        why = "listening alone shows no modes"
        if claim.modes:
            worst = least_damped(each.mode for each in claim.modes if each.verdict != "met")
            why = f"the {worst.frequency_hz:.2f} Hz mode has {worst.damping_ratio:.1%} damping"
        return self._start_test(why, time_s)

    def _loss(self, modes: list[Mode]) -> str | None:
        """The meter is read hundreds of times a day, so its proof must be stronger than 95 %."""
        known = self.claim.interval[0] if self.claim.interval else inf
        floor = min(self.setup.control.target_damping, known)
        lost = [mode for mode in modes if 2 * mode.damping_interval[1] - mode.damping_ratio < floor]
        if not lost:
            return None
        worst = least_damped(lost)
        return f"the {worst.frequency_hz:.2f} Hz mode has {worst.damping_ratio:.1%} damping"

    def _fall(self, finding: Finding) -> str | None:
        """If the damping has gone during a test, its record holds two grids and fits neither."""
        stuck = self.design and finding.verdict == "short" and not finding.design
        if not (stuck and finding.claim and self._earlier is None):
            return None
        was, now = self.claim.interval, finding.claim.interval
        fell = was and now and was[0] > PLAINLY_STABLE and now[0] <= 0
        return _least(finding.claim) if fell else None

    def _start_without_prior(self, loss: str, time_s: float) -> list[Event]:
        """No angle has moved, so the cause may be a converter, which a prior would misstate."""
        self._earlier = self._tested = None
        return self.changed(loss, time_s, time_s - FIRST_REVIEW_S)

    def _start_afresh(self, change: str, time_s: float, since_s: float) -> list[Event]:
        quick = self._earlier is not None
        self._since_s, self._watch_at_s = since_s, time_s + SETTLING_S
        self._baseline, self.verified, self._measured = None, None, False
        self.claim, self._running, self._evidence = Claim(), None, None
        self._stock.stop()
        events = [Event(time_s, "change", f"{change}; older data is set aside")]
        if self.design and not self.setup.control.adapt and not self._test:
            self._measured, self._may_test_s = True, inf
            return events
        events += self._start_test("the grid has changed", time_s, quick=quick)
        assert self._test
        self._test.elapsed_s = min(0.0, time_s - since_s)  # it begins when its record does
        return events

    def _start_test(
        self, why: str, time_s: float, probing: bool = True, quick: bool = False
    ) -> list[Event]:
        self._test = Campaign(why, self.setup.control.probe_round_s, quick, probing)
        self._test.hurried = self._to_halve is not None
        self.settled, self._measured, self.shape = False, False, self._usual_shape
        self._tell(self._test)
        return [Event(time_s, "probe", f"a probing test is due: {why}")] if probing else []

    def _tell(self, test: Campaign) -> None:
        doing = "identifying" if test.commanding else "a probing test is due"
        self.activity = f"{doing if test.needs_probe else 'listening'}: {test.why}"

    def _use(self, design: Design | None, evidence: Evidence | None = None) -> None:
        self.adopt(design)
        self._in_force_s, self._to_halve, self._halved = 0.0, None, False
        self._stock.start(self.wanted, evidence)

    def _after_review(
        self, test: Campaign, review: Review, finding: Finding, time_s: float
    ) -> list[Event]:
        if fall := self._fall(finding):
            return self._start_without_prior(fall, time_s)
        last, was_probing, had_law = test.ends, test.needs_probe, self.design is not None
        test.reviewed()
        self._to_halve = None
        self._evidence = review.evidence
        self.claim = finding.claim or self.claim
        if finding.open_modes and test.probed_s >= FIRST_REVIEW_S / 2:
            self._tested = review.evidence.record
        measured, events = _least(self.claim), []
        if finding.design and not (last and finding.verdict != "harmful"):
            events += self._take_design(finding.design, review, finding, time_s)
        elif finding.verdict == "harmful":
            self._use(None)
            self.urgent = True
            events.append(Event(time_s, "verify", f"rolled back to no gains: {measured}"))
        elif finding.verdict == "holds":
            return self._conclude(review, finding, f"verified: {measured}", time_s)
        elif self.design and finding.claim and (last or _is_clear(test, self.claim)):
            lacking_s = NARROW_TRIED_S - review.tried_s
            if last and claims.all_met(self.claim) and test.listen_on(lacking_s):
                self._tell(test)
                return []
            why = claims.shortfall(self.claim)
            return self._conclude(review, finding, f"the best gains found are kept: {why}", time_s)
        if finding.refusal and not (test.quick and test.elapsed_s < FIRST_REVIEW_S):
            events.append(Event(time_s, "design", f"refused: {finding.refusal}"))
        if last or (
            finding.refusal and self.design is None and test.probed_s >= 0.95 * test.round_s
        ):
            outcome = f"no gains were verified: {finding.refusal or 'the time for a test is up'}"
            self._stop(outcome, time_s, RETRY_AFTER_S)
            return [*events, Event(time_s, "alarm", outcome)]
        self._plan_probe(test, finding, had_law)
        if test.needs_probe and not was_probing:
            events.append(Event(time_s, "probe", f"a probing test is due: {measured}"))
        return events

    def _take_design(
        self, design: Design, review: Review, finding: Finding, time_s: float
    ) -> list[Event]:
        assert self._test
        measured, events = _least(self.claim), []
        if review.offered:
            same = design.gains.same_as(review.offered)
            outcome = (
                "are borne out by a fresh probe"
                if same
                else "give way: a fresh probe does not bear them out"
            )
            events.append(Event(time_s, "design", f"the gains of the last run {outcome}"))
        self._offered = None
        self._use(design, review.evidence)
        self.urgent = finding.verdict == "harmful"
        self._halved = finding.halved
        self._test.why, self._test.interim = "new gains are to be verified", finding.interim
        told = f"{measured}; {design.summary}"
        if finding.halved:
            told = "the gains are halved until the changed grid is known"
        return [*events, Event(time_s, "design", told)]

    def _plan_probe(self, test: Campaign, finding: Finding, had_law: bool) -> None:
        """It stops when the gains should meet the target with half their interval to spare.

        A first law is always probed in action, which is where its model's errors show.
        """
        goal = self.setup.goal
        tried = (had_law and test.probed_s >= LEAST_PROBED_S) or self.design is None
        was_probing = test.needs_probe
        test.needs_probe = not (tried and claims.likely_met(self.claim, goal))
        if finding.open_modes:
            inside = claims.in_band(finding.open_modes, goal)
            known = inside, finding.reach, goal.target_damping
            weak = self.design.modes if self.design else finding.open_modes
            self.shape = self._usual_shape = Shape(weak, peaks(*known))
            alone = reserve_peaks(*known) if was_probing or test.extensions else []
            if test.extensions:
                alone = [peak for peak in alone if peak.frequency_hz in finding.lone_hz]
            if alone and self.design and not test.needs_probe and test.extend():
                self.shape = Shape(weak, alone)
        self._tell(test)

    def _conclude(
        self, review: Review, finding: Finding, outcome: str, time_s: float
    ) -> list[Event]:
        self._baseline, self._measured, self._earlier = finding.baseline, True, None
        self._offered = None
        if self.design and finding.baseline:
            # The measurement has the last word on whether the design falls short.
            shortfall, goal = claims.shortfall(self.claim), self.setup.goal
            self.design = replace(self.design, shortfall=shortfall, claim=self.claim)
            self.verified = Verified(goal.sites, goal.converters, self.design, finding.baseline)
            self._stock.start(self.wanted, review.evidence)
        self._stop(outcome, time_s, METER_EVERY_S)
        return [Event(time_s, "verify", outcome)]

    def _stop(self, outcome: str, time_s: float, retry_after_s: float) -> None:
        self._test, self.settled, self.activity = None, True, f"watching; {outcome}"
        self.shape = self._usual_shape
        self._may_test_s = (
            time_s + retry_after_s if self.setup.control.adapt or not self.design else inf
        )
        self._meter_at_s = time_s + METER_EVERY_S


def _is_clear(test: Campaign, claim: Claim) -> bool:
    """Whether a test that finds no better gains may end without the target."""
    short = any(each.verdict in ("short", "out of reach") for each in claim.modes)
    return test.elapsed_s >= (SURE_S if short else SPACING * SURE_S)


def _least(claim: Claim) -> str:
    if claim.least_damping is None or claim.interval is None:
        return "no mode of the band shows"
    low, high = claim.interval
    frequency_hz = least_damped(each.mode for each in claim.modes).frequency_hz
    figures = f"{claim.least_damping:.1%} ({low:.1%} to {high:.1%})"
    return f"the least damping is {figures} at {frequency_hz:.2f} Hz"
