"""The method at work: its schedule, its data, its one job, and what it has found so far."""

from dataclasses import replace

from hil.control.damping import AMBIENT_SPAN_S
from hil.control.memory import Memory
from hil.control.messages import Event, Finding
from hil.control.outbox import Outbox
from hil.control.schedule import JobSlot, Schedule
from hil.identify.change import STEP_RECORD_S, StepWatch
from hil.identify.remains import unforced

FAULT_S = 1.0
"""So much after the onset of a change is no linear motion, and is left out."""


class Learner:
    def __init__(self, schedule: Schedule, outbox: Outbox) -> None:
        self.schedule = schedule
        self.memory = Memory(schedule.setup)
        self.finding = Finding(0)
        self._outbox = outbox
        self._jobs = JobSlot()
        self._steps = StepWatch(schedule.setup.sites)
        self._lines: list[tuple[float, float]] = []
        """When each forced oscillation was named, and its frequency."""

    def start_over(self, schedule: Schedule) -> None:
        self.schedule, self.finding = schedule, Finding(0)
        self._jobs.abandon()

    def restart(self, events: list[Event]) -> None:
        """The schedule has set its data aside, if it gave any events."""
        if events:
            self._outbox += events
            self.finding = Finding(0)
            self._jobs.abandon()
            self.memory.forget_model()

    def look_for_a_step(self, time_s: float) -> None:
        """Call once a second."""
        if step := self._steps.look(self.memory.history.since(time_s - STEP_RECORD_S), time_s):
            self.restart(self.schedule.changed(step.text, time_s, time_s - step.ago_s + FAULT_S))
            if step.fallen:
                self.schedule.note_far_move(step.fallen)

    def ask_for_work(self, time_s: float) -> None:
        jobs = self._jobs
        if jobs.is_free(time_s) and (
            job := self.schedule.job(jobs.next_number, time_s, self.memory.history)
        ):
            jobs.start(job)
            self._outbox.append(job)

    def take(self, finding: Finding, time_s: float) -> Finding | None:
        """Gives what is to be believed of it, or None if its job was abandoned."""
        if not self._jobs.finish(finding.job):
            return None
        self._lines = [line for line in self._lines if time_s - line[0] < AMBIENT_SPAN_S]
        self._lines += [(time_s, forced.frequency_hz) for forced in finding.forced]
        if finding.modes and not finding.claim:
            # One reading may not tell a steady line from a mode, where another did.
            lines_hz = [line_hz for _, line_hz in self._lines]
            finding = replace(finding, modes=unforced(finding.modes, lines_hz))
        self.finding = finding.over(self.finding)
        for forced in finding.forced:
            text = f"a forced oscillation at {forced.frequency_hz:.2f} Hz shows most in "
            self._outbox.alarm(f"forced {forced.frequency_hz:.1f}", text + forced.strongest_at)
        if finding.change:
            self.memory.forget_model()
        return finding

    def fail(self, number: int, why: str, time_s: float) -> None:
        if self._jobs.finish(number):
            self._jobs.rest(time_s)
            self._outbox.alarm(why, f"the design process failed: {why}")
