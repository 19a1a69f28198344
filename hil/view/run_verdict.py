"""What a run's report leads with: how the grid stood at the end, and what qualifies that."""

from collections.abc import Iterator
from itertools import pairwise

from hil.control.damping import Damping, claim_of
from hil.control.messages import State
from hil.journal import Run
from hil.journal.course import COMMANDING, dampings, spells
from hil.view import words
from hil.view.blocks import Html, duration, percent, verdict
from hil.view.damping import Shown


class Outcome:
    """The damping through a run, up to when it was told to stop."""

    def __init__(self, run: Run) -> None:
        self._run, self._events = run, run.events()
        self.origin_s = run.origin_s or 0.0
        self.spells = spells(run)
        self.end_s = self.spells[-1].end_s if self.spells else run.last_s or 0.0
        told = [(time_s, damping) for time_s, damping in dampings(run) if time_s <= self.end_s]
        self.shown = [
            Shown(start_s, end_s, damping)
            for (start_s, damping), (end_s, _) in pairwise([*told, (self.end_s, Damping())])
        ]
        self.last = told[-1][1] if told else Damping(why="no mode was measured")
        readings = run.records("reading")
        self.forced = readings[-1].value.forced if readings else []
        opens = [
            Damping("without control", claim_of(modes, run.setup.control), entry.time_s)
            for entry in readings
            if (modes := entry.value.open_modes)
        ]
        known = [d for d in (*opens, *(d for _, d in told)) if d.claim.least_damping is not None]
        known.sort(key=lambda damping: damping.measured_s or 0.0)
        self.latest = {damping.basis: damping for damping in known}
        """With and without control, whether or not it still held at the end."""

    def when(self, damping: Damping) -> str:
        measured_s = damping.measured_s or 0.0
        doubt = next(
            (e for e in self._events if e.discredits_gains and e.time_s >= measured_s), None
        )
        cause = "a change" if doubt and doubt.kind == "change" else "control was found to do harm"
        outdated = f", before {cause}" if doubt else ""
        return f"estimated at {duration(measured_s - self.origin_s)}{outdated}"

    def verdict(self, remarks: list[str]) -> Html:
        last, spell = self.last, self.spells[-1] if self.spells else None
        details = [
            words.sentence(f"{basis} the least was {self._estimate(damping)}")
            for basis, damping in sorted(self.latest.items(), key=lambda i: i[0] != last.basis)
        ]
        details += [*map(words.sentence, last.claim.remarks), *remarks]
        if spell and spell.state == State.TRIPPED:
            reason = f"Reason: {spell.reason}."
            return verdict("bad", "The controller locked itself out", reason, *details)
        if spell and spell.state not in COMMANDING:
            since = duration(spell.start_s - self.origin_s)
            details.insert(0, f"The output was off from {since} on: {spell.reason}.")
        if not self.latest:
            return verdict("warn", "No mode was measured", *details)
        if last.claim.least_damping is None:
            why = words.sentence(str(last.why))
            return verdict("warn", "At the end the damping was unknown", why, *details)
        target = self._run.setup.control.target_damping
        tone, standing = words.judgement(last.as_json(self.end_s), target)
        least = percent(last.claim.least_damping)
        return verdict(tone, f"At the end, {last.basis}, damping was {least}, {standing}", *details)

    def _estimate(self, damping: Damping) -> str:
        return f"{words.estimate(damping.as_json(self.end_s))}, {self.when(damping)}"

    def remarks(self) -> Iterator[str]:
        for forced in self.forced:
            yield f"A forced oscillation is present at {forced.frequency_hz:.2f} Hz."
        first_s = min((s.start_s for s in self.spells if s.state in COMMANDING), default=self.end_s)
        off = [s for s in self.spells if s.state == State.HOLDING and s.start_s > first_s]
        if off:
            total = duration(sum(spell.end_s - spell.start_s for spell in off))
            yield f"Times that the output went off until healthy: {len(off)}, for {total} in all."
        if lockouts := sum(spell.state == State.TRIPPED for spell in self.spells[:-1]):
            yield f"Lockouts that were reset: {lockouts}."
        if alarms := sum(event.kind == "alarm" for event in self._events):
            yield f"Alarms raised: {alarms}. See the events."
        if self._run.ended_utc is None:
            yield "The run has no recorded end: it is still going, was killed, or its disk failed."

    def time_in(self, state: State) -> float:
        return sum(spell.end_s - spell.start_s for spell in self.spells if spell.state == state)
