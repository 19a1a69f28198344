"""The paper's schedule: two windows around a change of gains, a design, and a check on the grid.

    listening   no gains        the damping that all later gains are held against
    first       K1              the paper's step 1
    second      K1 + ΔK1        steps 2 and 3; then step 4 and modal LQR
    verifying   the design
    watching    the design, or no gains if it was refused

Each stage but the last is one window long, counted while its gains act in full. The paper has
only `first` and `second`. The others are there so that no gain stays which is measured to harm.
"""

from dataclasses import replace
from math import inf
from typing import Literal

from hil.control.experiment import Listen, Recover, Window, trial_gains
from hil.control.history import History
from hil.control.jobs import Watch
from hil.control.messages import Event, Finding, Verified
from hil.control.schedule import Job, Schedule
from hil.control.settings import Setup
from hil.design import claims
from hil.design.law import Gains
from hil.design.outcome import Claim, Design
from hil.design.recipe import as_gains
from hil.identify.change import Baseline
from hil.identify.mode import ForcedOscillation, Mode, least_damped
from hil.pmu.sample import Sample

Stage = Literal["listening", "first", "second", "verifying", "watching"]

WINDOWS = 5
"""From the start to the verdict on the design, at most."""
WATCH_EVERY_S = 20.0
METER_EVERY_S = 60.0
SETTLE_S = 10.0
"""Data this soon after a change of the grid is dropped with the stale data."""
MOST_BREAKS = 3
"""Of stretches in a row too short for the meter. Untried gains may be what cuts them short."""
SAME_LINE_HZ = 0.02
CALMER = 0.7
"""Twice the damping leaves this share of an ambient swing."""
RAMP_S = 5.0
WITHDRAWAL_S = 1.0

_ACTIVITIES: dict[Stage, str] = {
    "listening": "listening with no gains, until every site has filled a window",
    "first": "identifying: the first window, under the starting gains",
    "second": "identifying: the second window, under the changed gains",
    "verifying": "verifying new gains",
    "watching": "watching",
}


class PaperRecipe(Schedule):
    def __init__(self, setup: Setup, offered: Verified | None) -> None:
        super().__init__(setup)
        self._start, self._change = trial_gains(setup)
        self._offered = offered
        self._baseline: Baseline | None = offered.baseline if offered else None
        self._open_modes: list[Mode] = []
        self._open_lines_hz: list[float] = []
        self._open_swing_hz = inf
        self._first_window = Window(setup)
        self._since_s = self._watch_at_s = inf
        self._unbroken_s, self._breaks = 0.0, 0
        self._enter("listening", self.no_gains)

    def observe(self, sample: Sample) -> None:
        if self._acting and not self._window.full:
            self._window.add(sample)

    def tick(self, time_s: float, commanding: bool, in_force: bool) -> list[Event]:
        if self._since_s == inf:
            self._since_s, self._watch_at_s = time_s, time_s + self.setup.control.listen_s
        self._acting = (in_force or self.wanted is self.no_gains) and time_s >= self._since_s
        self.urgent &= not in_force
        if self._acting:
            self._unbroken_s += self.setup.step_s
        elif self._unbroken_s:
            self._breaks = self._breaks + 1 if self._unbroken_s < METER_EVERY_S else 0
            self._unbroken_s = self._metered_s = 0.0
        if self._breaks >= MOST_BREAKS and not self.settled:
            return self._give_up("rolled back: the output keeps being withdrawn", time_s)
        return []

    def job(self, number: int, time_s: float, history: History) -> Job | None:
        self._closing = self._window.full and self._stage != "watching"
        if self._closing and self._stage == "second":
            return Recover(number, self.setup, self._first_window, self._window)
        window_s = self.setup.control.paper.window_s
        # The meter must see one loop alone, so it waits for an unbroken stretch.
        self._closing &= self._unbroken_s >= window_s / 2
        if time_s < self._watch_at_s and not self._closing:
            return None
        self._watch_at_s = time_s + WATCH_EVERY_S
        metering = self._closing or self._unbroken_s >= self._metered_s + METER_EVERY_S
        if metering:
            self._metered_s = self._unbroken_s
        record = history.since(max(self._since_s, time_s - window_s))
        watch = Listen if self.wanted is self.no_gains else Watch
        return watch(number, self.setup.sites, record, self._baseline, self._unbroken_s, metering)

    def digest(self, finding: Finding, time_s: float) -> list[Event]:
        if finding.change:
            return self.changed(finding.change, time_s, time_s)
        self._baseline = self._baseline or finding.baseline
        if harm := self._clear_harm(finding.modes or []) or self._new_line(finding.forced):
            return self._give_up(f"rolled back: {harm}", time_s)
        if not self._closing:
            return self._reconsider(finding.modes or [], time_s)
        if self._stage == "listening":
            return self._after_listening(finding, time_s)
        if self._stage == "first":
            return self._change_gains(time_s)
        if self._stage == "second":
            return self._after_design(finding, time_s)
        return self._after_verifying(finding.modes or [], time_s)

    def _enter(self, stage: Stage, wanted: Gains, ramp_s: float = RAMP_S) -> None:
        self._stage, self.wanted, self.ramp_s = stage, wanted, ramp_s
        self.settled, self.activity = stage == "watching", _ACTIVITIES[stage]
        self._window = Window(self.setup)
        self._acting = self._closing = False
        self._breaks, self._doubted = 0, False
        self._unbroken_s = self._metered_s = 0.0

    def _clear_harm(self, modes: list[Mode]) -> str | None:
        """The meter is read often, so between windows only intervals that do not meet count."""
        if self.wanted is self.no_gains or not modes:
            return None
        now, before = min(modes, key=lambda mode: mode.damping_interval[1]), self._open_modes
        if now.damping_interval[1] >= min(mode.damping_interval[0] for mode in before):
            return None
        return f"{_told(now)}, and with no gains {_told(least_damped(before))}"

    def _new_line(self, lines: list[ForcedOscillation]) -> str | None:
        """The meter takes a mode with no damping left for a forced oscillation."""
        if self.wanted is self.no_gains or self.settled:
            return None
        for line in lines:
            if all(abs(line.frequency_hz - known) > SAME_LINE_HZ for known in self._open_lines_hz):
                return f"a steady oscillation at {line.frequency_hz:.2f} Hz came with the gains"
        return None

    def _after_listening(self, finding: Finding, time_s: float) -> list[Event]:
        modes = self._open_modes = finding.modes or []
        self._open_lines_hz = [line.frequency_hz for line in finding.forced]
        self._open_swing_hz = self._window.swing_hz
        offered, self._offered = self._offered, None
        if not modes:
            return self._rest("no lightly damped mode shows, so no gains are tried", time_s)
        if min(mode.damping_interval[0] for mode in modes) >= self.setup.control.target_damping:
            alone = "only the mode meter has spoken: the recipe has made no model"
            self.claim = claims.confirmed(claims.claim_on(modes, self.setup.goal), alone)
            return self._rest("the grid is damped well enough by itself", time_s)
        if offered:
            self.adopt(offered.design)
            self._enter("verifying", self.wanted)
            return [Event(time_s, "design", "the gains of the last run fit fresh data")]
        self._enter("first", as_gains(self._start, len(self.setup.converters)))
        return [Event(time_s, "probe", f"the starting gains are due: {_told(least_damped(modes))}")]

    def _change_gains(self, time_s: float) -> list[Event]:
        self._first_window = self._window
        changed = as_gains(self._start + self._change, len(self.setup.converters))
        self._enter("second", changed, ramp_s=0.0)
        percent = self.setup.control.paper.change_percent
        return [Event(time_s, "probe", f"one gain in each row changes by {percent:g} %")]

    def _after_design(self, finding: Finding, time_s: float) -> list[Event]:
        if finding.design is None:
            return self._give_up(f"refused: {finding.refusal}", time_s)
        self.adopt(finding.design)
        self._enter("verifying", self.wanted)
        return [Event(time_s, "design", finding.design.summary)]

    def _after_verifying(self, modes: list[Mode], time_s: float) -> list[Event]:
        before, goal = least_damped(self._open_modes), self.setup.goal
        share = self._window.swing_hz / self._open_swing_hz
        if modes:
            now = least_damped(modes)
            measured, helps = _told(now), now.damping_ratio >= before.damping_ratio
        else:
            # The meter loses sight of a mode that is damped very well, and of one lost in noise.
            measured = f"no mode shows, the swing is {share:.0%} of what it was"
            helps = share <= CALMER
        measured += f", and with no gains {_told(before)}"
        if not helps and share <= CALMER and not self._doubted:
            # The meter now and then reads a weak mode that is not there.
            self._enter("verifying", self.wanted)
            self._doubted = True
            calmer = f"the swing is {share:.0%} of what it was, so another window is read"
            return [Event(time_s, "probe", f"{measured}; yet {calmer}")]
        if not helps:
            return self._give_up(f"rolled back: {measured}", time_s)
        assert self.design and self._baseline
        self.claim = claims.confirmed(claims.claim_on(modes, goal), self._objection(self.design))
        self.design = replace(self.design, shortfall=claims.shortfall(self.claim))
        self.verified = Verified(goal.sites, goal.converters, self.design, self._baseline)
        outcome = "verified" if self.claim.meets_target else "kept, with the target not shown"
        return self._rest(f"{outcome}: {measured}", time_s)

    def _objection(self, design: Design) -> str | None:
        """The recipe's model is the second estimator: it shares no data with this reading."""
        goal = self.setup.goal
        weak = [
            m for m in claims.in_band(design.modes, goal) if m.damping_ratio < goal.target_damping
        ]
        if not weak:
            return None
        return f"the recipe's model puts {claims.described(least_damped(weak))} under the target"

    def _reconsider(self, modes: list[Mode], time_s: float) -> list[Event]:
        """Later readings can take the claim back. They cannot make it: one would, by chance."""
        claim = claims.claim_on(modes, self.setup.goal)
        if not (self.claim.meets_target and any(m.verdict == "short" for m in claim.modes)):
            return []
        assert self.design
        self.claim, self.design = claim, replace(self.design, shortfall=claims.shortfall(claim))
        self.activity = f"{_ACTIVITIES['watching']}; kept, but {self.design.shortfall}"
        return [Event(time_s, "alarm", f"the target is no longer met: {self.design.shortfall}")]

    def step_down(self, harm: str, time_s: float) -> list[Event]:
        events, self.urgent = self._give_up(f"rolled back: {harm}", time_s), True
        return events

    def changed(self, change: str, time_s: float, since_s: float) -> list[Event]:
        self._since_s, self.claim = since_s + SETTLE_S, Claim()
        self._watch_at_s = self._since_s + WATCH_EVERY_S
        self._baseline = self._offered = self.verified = None
        if self.setup.control.adapt or not (self.design and self.settled):
            self.adopt(None)
            self._enter("listening", self.no_gains)
        else:
            self.activity = f"{_ACTIVITIES['watching']}; the gains are from before the grid changed"
        return [Event(time_s, "change", f"{change}; older data is dropped")]

    def _give_up(self, outcome: str, time_s: float) -> list[Event]:
        self.adopt(None)
        self._rest(outcome, time_s)
        self.ramp_s = WITHDRAWAL_S
        return [Event(time_s, "alarm", outcome)]

    def _rest(self, outcome: str, time_s: float) -> list[Event]:
        self._enter("watching", self.wanted)
        self.activity += f"; {outcome}"
        return [Event(time_s, "verify", outcome)]


def _told(mode: Mode) -> str:
    low, high = mode.damping_interval
    return (
        f"the {mode.frequency_hz:.2f} Hz mode has {mode.damping_ratio:.1%} "
        f"({low:.1%} to {high:.1%})"
    )
