"""The default method's schedule: watch, probe only when needed, design, verify, refine.

While it watches, it looks for a change every 20 s and reads the modes every two minutes. A change,
or damping under the target, starts a test. A test probes in rounds, and three times a round a
review fits a model to all the data since the change, judges the gains in force and offers better
ones. The test ends when the gains in force are measured to hold, or when its rounds are used up.

A review's data include those that the gains were fitted to, which flatter them. So a test's first
gains are always designed once more, and within the first round others need a point to spare.
"""

from dataclasses import dataclass, replace
from math import inf

from hil.control.history import History
from hil.control.jobs import Review, Watch
from hil.control.messages import Event, Finding, Verified
from hil.control.schedule import Job, Schedule
from hil.control.settings import Setup
from hil.identify.mode import Mode, least_damped

WATCH_EVERY_S = 20.0
METER_EVERY_S = 120.0
METER_WINDOW_S = 600.0
SETTLE_S = 10.0
"""Data this soon after a change was noticed is dropped with the stale data."""

REVIEWS_A_ROUND = 3
ROUNDS = 2
FIRST_ROUND_MARGIN = 0.01
REST_S = 10.0
RETRY_AFTER_S = 3600.0
"""After a test that verified nothing, low damping alone starts no other for this long."""


@dataclass
class _Test:
    why: str
    round_s: float
    resume_s: float
    """No probing before this time."""
    probed_s: float = 0.0
    reviews: int = 0
    designs: int = 0
    commanding: bool = True

    def probing(self, time_s: float) -> bool:
        round_end_s = (self.reviews // REVIEWS_A_ROUND + 1) * self.round_s
        return time_s >= self.resume_s and self.probed_s < round_end_s

    @property
    def margin(self) -> float:
        """What the gains in force must assure over the target in the next review."""
        if not self.designs or self.reviews >= REVIEWS_A_ROUND:
            return 0.0
        return inf if self.reviews == 1 else FIRST_ROUND_MARGIN

    @property
    def review_due(self) -> bool:
        return self.probed_s >= (self.reviews + 1) * self.round_s / REVIEWS_A_ROUND


class Adaptation(Schedule):
    def __init__(self, setup: Setup, offered: Verified | None) -> None:
        super().__init__(setup)
        self._offered = offered
        self._baseline = offered.baseline if offered else None
        self._test: _Test | None = None
        self._under_review: _Test | None = None
        self._measured = False
        """A test has shown what the gains in force do on this grid, even if they are zero."""
        self._fell_short = False
        """That test found nothing that reaches the target, so another would not either."""
        self._since_s = self._watch_at_s = self._meter_at_s = inf
        self._in_force_s = self._unprobed_s = self._may_test_s = 0.0

    def tick(self, time_s: float, commanding: bool, in_force: bool) -> list[Event]:
        if self._since_s == inf:
            self._since_s = time_s
            self._watch_at_s = self._meter_at_s = time_s + self.setup.control.listen_s
        step_s = self.setup.step_s
        self._in_force_s = self._in_force_s + step_s if in_force else 0.0
        self._unprobed_s += step_s
        if self._test and commanding != self._test.commanding:
            self._test.commanding = commanding
            self.activity = (
                f"{'identifying' if commanding else 'a probing test is due'}: {self._test.why}"
            )
        self.probing = self._test is not None and self._test.probing(time_s)
        if self._test and self.probing and commanding:
            self._test.probed_s += step_s
            self._unprobed_s = -REST_S
        return []

    def job(self, number: int, time_s: float, history: History) -> Job | None:
        self._under_review = self._test if self._test and self._test.review_due else None
        if self._under_review:
            record, margin = history.since(self._since_s), self._under_review.margin
            return Review(number, self.setup, record, self.wanted, margin)
        if time_s < self._watch_at_s:
            return None
        self._watch_at_s = time_s + WATCH_EVERY_S
        metering = time_s >= self._meter_at_s and self._unprobed_s > WATCH_EVERY_S / 4
        if metering:
            self._meter_at_s = time_s + METER_EVERY_S
        closed_s = max(0.0, min(self._in_force_s, self._unprobed_s)) if self._measured else 0.0
        record = history.since(max(self._since_s, time_s - METER_WINDOW_S))
        return Watch(number, self.setup.sites, record, self._baseline, closed_s, metering)

    def digest(self, finding: Finding, time_s: float) -> list[Event]:
        if finding.change:
            return self._start_afresh(finding.change, time_s)
        if self._under_review:
            return self._after_review(self._under_review, finding, time_s)
        self._baseline = finding.baseline or self._baseline
        if finding.modes is None or self._test:
            return []
        if self._offered:
            self.adopt(self._offered.design)
            self._offered = None
            return self._start_test("the gains of the last run fit fresh data", time_s)
        need = self._need(finding.modes)
        if need and time_s >= self._may_test_s:
            start = self._start_afresh if self._measured else self._start_test
            return start(need, time_s)
        if not need and not self.settled:
            self.settled, self.activity = True, "watching; the grid is damped well enough by itself"
        return []

    def _need(self, modes: list[Mode]) -> str | None:
        """Why to probe. Before a test doubt is enough; after one it takes proof."""
        if self.design and not self.setup.control.adapt:
            return None
        if self._measured and self._fell_short:
            return None
        if not modes:
            return None if self._measured else "listening alone shows no modes"

        def damping(mode: Mode) -> float:
            low, high = mode.damping_interval
            # The meter is read hundreds of times a day, so proof must be stronger than its 95 %.
            return 2 * high - mode.damping_ratio if self._measured else low

        doubtful = [mode for mode in modes if damping(mode) < self.setup.control.target_damping]
        if not doubtful:
            return None
        worst = least_damped(doubtful)
        return f"the {worst.frequency_hz:.2f} Hz mode has {worst.damping_ratio:.1%} damping"

    def _start_afresh(self, change: str, time_s: float) -> list[Event]:
        self._since_s = time_s + SETTLE_S
        self._watch_at_s = self._since_s + WATCH_EVERY_S
        self._baseline, self.verified, self._measured = None, None, False
        if self._offered:
            self._offered = None
            change = f"the gains of the last run are not used: {change}"
        events = [Event(time_s, "change", f"{change}; older data is dropped")]
        if self.design and not self.setup.control.adapt and not self._test:
            return events
        return events + self._start_test("the grid has changed", time_s, wait_s=SETTLE_S)

    def _start_test(self, why: str, time_s: float, wait_s: float = 0.0) -> list[Event]:
        self._test = _Test(why, self.setup.control.probe_round_s, time_s + wait_s)
        self.settled, self._measured, self.activity = False, False, f"identifying: {why}"
        return [Event(time_s, "probe", f"a probing test is due: {why}")]

    def _after_review(self, test: _Test, finding: Finding, time_s: float) -> list[Event]:
        test.reviews += 1
        rounds, within_round = divmod(test.reviews, REVIEWS_A_ROUND)
        if not within_round:
            test.resume_s = time_s + REST_S
        last = rounds == ROUNDS
        measured = _least(finding.modes)
        tried = self._in_force_s >= test.round_s / REVIEWS_A_ROUND / 2 or self.design is None
        if finding.verdict == "holds" and tried:
            return self._conclude(finding, f"verified: {measured}", time_s)
        if last and self.design and finding.verdict == "short":
            return self._conclude(finding, f"the best gains found are kept: {measured}", time_s)
        events = []
        if finding.refusal:
            events.append(Event(time_s, "design", f"refused: {finding.refusal}"))
        if finding.design and not last:
            self.adopt(finding.design)
            test.designs += 1
            test.why = "new gains are to be verified"
            self.activity = "verifying new gains"
            events.append(Event(time_s, "design", f"{measured}; {finding.design.summary}"))
        elif finding.verdict == "harmful":
            self.adopt(None)
            events.append(Event(time_s, "verify", f"rolled back to no gains: {measured}"))
        if last or (rounds and finding.refusal and self.design is None):
            outcome = f"no gains were verified: {finding.refusal or 'the rounds are used up'}"
            self._stop(outcome, time_s, RETRY_AFTER_S)
            events.append(Event(time_s, "alarm", outcome))
        return events

    def _conclude(self, finding: Finding, outcome: str, time_s: float) -> list[Event]:
        self._baseline, self._measured = finding.baseline, True
        self._fell_short = finding.verdict != "holds"
        if self.design and finding.baseline:
            # The measurement has the last word on whether the design falls short.
            shortfall = (self.design.shortfall or outcome) if self._fell_short else None
            self.design, goal = replace(self.design, shortfall=shortfall), self.setup.goal
            self.verified = Verified(goal.sites, goal.converters, self.design, finding.baseline)
        self._stop(outcome, time_s, METER_WINDOW_S)
        return [Event(time_s, "verify", outcome)]

    def _stop(self, outcome: str, time_s: float, retry_after_s: float) -> None:
        self._test, self.settled, self.activity = None, True, f"watching; {outcome}"
        self._may_test_s = time_s + retry_after_s
        self._meter_at_s = time_s + METER_EVERY_S


def _least(modes: list[Mode] | None) -> str:
    if not modes:
        return "no lightly damped mode shows"
    mode = least_damped(modes)
    low, high = mode.damping_interval
    return (
        f"the least damping is {mode.damping_ratio:.1%} ({low:.1%} to {high:.1%}) "
        f"at {mode.frequency_hz:.2f} Hz"
    )
