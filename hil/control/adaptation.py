"""The default method's schedule: watch, probe only when needed, design, verify, refine.

While it watches, it looks for a change every 20 s and reads the modes every two minutes. A change,
or damping under the target, starts a test. A test probes in rounds, and three times a round a
review fits a model to all the data since the change, judges the gains in force and offers better
ones. The test ends when the gains in force are measured to hold, or when its rounds are used up.
"""

from math import inf

from hil.control.history import History
from hil.control.jobs import Review, Watch
from hil.control.messages import Event, Finding, Verified
from hil.control.schedule import Job, Schedule
from hil.control.settings import Setup
from hil.identify.change import Baseline

WATCH_EVERY_S = 20.0
METER_EVERY_S = 120.0
SETTLE_S = 10.0
"""Data this soon after a change was noticed is dropped with the stale data."""

REVIEWS_A_ROUND = 3
ROUNDS = 2
REST_S = 10.0
RETRY_AFTER_S = 3600.0
"""After a test that fell short, low damping alone starts no other for this long."""


class Adaptation(Schedule):
    def __init__(self, setup: Setup, offered: Verified | None) -> None:
        super().__init__(setup)
        self._offered = offered
        self._baseline: Baseline | None = offered.baseline if offered else None
        self._since_s = self._watch_at_s = self._meter_at_s = inf
        self._in_force_s = 0.0
        self._may_test_s = 0.0
        self._testing = False
        self._resume_s = self._probed_s = 0.0
        self._reviews = 0
        self._reviewing = False
        self._commanding = False

    @property
    def _review_s(self) -> float:
        return self.setup.control.probe_round_s / REVIEWS_A_ROUND

    def tick(self, time_s: float, commanding: bool, in_force: bool) -> list[Event]:
        if self._since_s == inf:
            self._since_s = time_s
            self._watch_at_s = self._meter_at_s = time_s + self.setup.control.listen_s
        step_s = self.setup.step_s
        self._commanding = commanding
        self._in_force_s = self._in_force_s + step_s if in_force else 0.0
        self.probing = (
            self._testing and time_s >= self._resume_s and self._probed_s < self._round_end_s()
        )
        if self.probing and commanding:
            self._probed_s += step_s
        return []

    def _round_end_s(self) -> float:
        return (self._reviews // REVIEWS_A_ROUND + 1) * self.setup.control.probe_round_s

    def job(self, number: int, time_s: float, history: History) -> Job | None:
        self._reviewing = self._testing and self._probed_s >= (self._reviews + 1) * self._review_s
        if self._reviewing:
            record = history.since(self._since_s)
            return Review(number, self.setup, record, self.wanted)
        if time_s < self._watch_at_s:
            return None
        self._watch_at_s = time_s + WATCH_EVERY_S
        metering = time_s >= self._meter_at_s and not self._testing
        if metering:
            self._meter_at_s = time_s + METER_EVERY_S
        # A baseline's poles are those of the closed loop, with no probe.
        quiet_s = min(self._in_force_s, time_s - self._resume_s)
        closed_s = quiet_s if self.verified and not self._testing else 0.0
        record = history.since(max(self._since_s, time_s - 600))
        return Watch(number, self.setup.sites, record, self._baseline, closed_s, metering)

    def digest(self, finding: Finding, time_s: float) -> list[Event]:
        if finding.change:
            return self._start_afresh(finding.change, time_s)
        if self._reviewing:
            return self._after_review(finding, time_s)
        self._baseline = self._baseline or finding.baseline
        if self._offered:
            return self._take_offer(time_s)
        if finding.modes is None or self._testing:
            return []
        need = self._need(finding)
        if need and time_s >= self._may_test_s:
            return self._start_test(need, time_s)
        if not need and not self.design:
            self.settled, self.activity = True, "watching: the grid is damped well enough by itself"
        return []

    def _need(self, finding: Finding) -> str | None:
        """Why to probe. Without verified gains doubt is enough; with them it takes proof."""
        target = self.setup.control.target_damping
        if self.design and not self.setup.control.adapt:
            return None
        if not finding.modes:
            return None if self.verified else "listening alone shows no modes"
        bound = 1 if self.verified else 0
        worst = min(finding.modes, key=lambda mode: mode.damping_interval[bound])
        # The meter is read hundreds of times a day, so proof must be stronger than its 95 %.
        doubt = worst.damping_interval[bound] - worst.damping_ratio
        if worst.damping_ratio + doubt * (2 if self.verified else 1) >= target:
            return None
        if self.verified and self.verified.design.shortfall:
            return None
        return f"the {worst.frequency_hz:.2f} Hz mode has {worst.damping_ratio:.1%} damping"

    def _take_offer(self, time_s: float) -> list[Event]:
        assert self._offered
        self.adopt(self._offered.design)
        self._offered = None
        return self._start_test("the gains of the last run fit fresh data; verifying them", time_s)

    def _start_afresh(self, change: str, time_s: float) -> list[Event]:
        self._since_s = time_s + SETTLE_S
        self._watch_at_s = self._since_s + WATCH_EVERY_S
        self._baseline = self.verified = None
        if self._offered:
            self._offered = None
            change = f"the gains of the last run are not used: {change}"
        events = [Event(time_s, "change", f"{change}; older data is dropped")]
        if self.design and not self.setup.control.adapt and not self._testing:
            return events
        return events + self._start_test("the grid has changed", self._since_s)

    def _start_test(self, why: str, time_s: float) -> list[Event]:
        self._testing, self.settled = True, False
        self._resume_s, self._probed_s, self._reviews = time_s, 0.0, 0
        self.activity = f"identifying: {why}"
        return [Event(time_s, "probe", f"a probing test is due: {why}")]

    def _after_review(self, finding: Finding, time_s: float) -> list[Event]:
        self._reviews += 1
        last = self._reviews >= ROUNDS * REVIEWS_A_ROUND
        if self._reviews % REVIEWS_A_ROUND == 0:
            self._resume_s = time_s + REST_S
        tried = self._in_force_s >= self._review_s / 2 or self.design is None
        measured = _least(finding)
        if finding.verdict == "holds" and tried:
            return self._end_test(finding, f"verified: {measured}", time_s)
        if finding.design and (not last or finding.verdict == "harmful" or self.design is None):
            self.adopt(finding.design)
            self.activity = "verifying new gains"
            events = [Event(time_s, "design", _summary(finding, measured))]
            return events + (self._give_up("its rounds are used up", time_s) if last else [])
        events = [Event(time_s, "design", f"refused: {finding.refusal}")] if finding.refusal else []
        if finding.verdict == "harmful":
            self.adopt(None)
            events.append(Event(time_s, "verify", f"rolled back to no gains: {measured}"))
        if last and self.design and finding.verdict == "short":
            return events + self._end_test(finding, f"the best found is kept: {measured}", time_s)
        if finding.refusal and (last or (self._reviews >= REVIEWS_A_ROUND > 0 and not self.design)):
            return events + self._give_up(finding.refusal, time_s)
        return events + (self._give_up("its rounds are used up", time_s) if last else [])

    def _end_test(self, finding: Finding, outcome: str, time_s: float) -> list[Event]:
        self._baseline = finding.baseline
        if self.design and finding.baseline:
            goal = self.setup.goal
            self.verified = Verified(goal.sites, goal.converters, self.design, finding.baseline)
        self._stop(outcome, time_s, retry=finding.verdict != "holds" or not self.design)
        return [Event(time_s, "verify", outcome)]

    def _give_up(self, why: str, time_s: float) -> list[Event]:
        outcome = f"the test ended with no verified gains: {why}"
        self._stop(outcome, time_s, retry=True)
        return [Event(time_s, "alarm", outcome)]

    def _stop(self, outcome: str, time_s: float, retry: bool) -> None:
        self._testing, self.settled, self.activity = False, True, f"watching; {outcome}"
        self._resume_s = time_s + REST_S
        self._may_test_s = time_s + (RETRY_AFTER_S if retry else 600.0)
        self._meter_at_s = time_s + METER_EVERY_S


def _least(finding: Finding) -> str:
    if not finding.modes:
        return "no lightly damped mode is left"
    mode = min(finding.modes, key=lambda mode: mode.damping_ratio)
    low, high = mode.damping_interval
    return (
        f"the least damping is {mode.damping_ratio:.1%} ({low:.1%} to {high:.1%}) "
        f"at {mode.frequency_hz:.2f} Hz"
    )


def _summary(finding: Finding, measured: str) -> str:
    assert finding.design
    predicted = min((mode.damping_ratio for mode in finding.design.modes), default=1.0)
    shortfall = f"; {finding.design.shortfall}" if finding.design.shortfall else ""
    return f"{measured}; new gains should give {predicted:.1%}{shortfall}"
