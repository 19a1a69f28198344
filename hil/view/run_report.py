"""The report of a run, from its journal. Everything in it was measured or estimated by the run."""

import os
from bisect import bisect_right
from functools import reduce

import numpy as np

from hil.control.messages import Finding, State
from hil.identify.mode import least_damped
from hil.journal import Run
from hil.journal.export import designs_of
from hil.journal.reader import Progress
from hil.view.blocks import (
    Html,
    Tone,
    columns,
    duration,
    figures,
    listing,
    markup,
    paragraph,
    percent,
    section,
    table,
    tag,
    verdict,
)
from hil.view.charts import AFTER, BEFORE, Line, ModeSet, chart, damping_history, lines, mode_map
from hil.view.design import design_sections
from hil.view.events import event_table, utc
from hil.view.modes import describe, forced_table, mode_table, shapes, spectra, spectrum
from hil.view.page import write_report
from hil.view.run_signals import read_signals

MAX_EVENTS = 400
"""Of more, the first and the last half of this many are shown."""

_CONDITIONS = {
    (False, False): ("No control", BEFORE),
    (True, False): ("Control", AFTER),
    (False, True): ("Probed, no control", "#e8b48a"),
    (True, True): ("Probed, control", "#8db8df"),
}


def write_run_report(
    path: str | os.PathLike[str], run: Run, progress: Progress | None = None
) -> None:
    story = RunStory(run, progress)
    blocks = [story.verdict(), story.headline_figures()]
    if sets := story.mode_sets():
        blocks.append(chart("Modes, with 95 % intervals", mode_map(sets, story.target)))
    blocks += [story.modes(), *story.evidence()]
    subtitle = f"Run {run.number} of {run.journal.path.name}, started {run.started_utc} UTC"
    write_report(path, f"Damping control on {run.rig_name}", subtitle, blocks)


class RunStory:
    """The sections that a journal can fill."""

    def __init__(self, run: Run, progress: Progress | None = None) -> None:
        self._run = run
        self.target = run.setup.control.target_damping
        self.signals = read_signals(run, progress)
        self._events = run.events()
        self._readings = run.records("reading")
        designs = designs_of(run)
        installed = [each for each in designs if each.installed]
        self.design = installed[-1].design if installed else None
        changes = (event for event in self._events if event.kind == "state")
        states = ((event.time_s, *event.text.partition(": ")[::2]) for event in changes)
        self._states = [change for change in states if change[1] in list(State)]
        changed_s = _last_change_s(run)
        # Gains that are installed but withdrawn do not act, so those readings say nothing of them.
        telling = [
            each
            for each in self._readings
            if not self.design or each.time_s < changed_s or self._commanding_at(each.time_s)
        ]
        known = reduce(lambda old, new: new.value.over(old), telling, Finding(0))
        self._forced = self._readings[-1].value.forced if self._readings else []
        modes = (known.modes or []) if telling and telling[-1].time_s >= changed_s else []
        self.after = modes if self.design else []
        self.before = (known.open_modes or []) if self.design else modes or known.open_modes or []

    def _commanding_at(self, time_s: float) -> bool:
        earlier = bisect_right(self._states, time_s, key=lambda change: change[0])
        return earlier > 0 and self._states[earlier - 1][1] in (State.PROBING, State.ACTIVE)

    def verdict(self) -> Html:
        goal, remarks = f"the {percent(self.target)} target", self.remarks()
        for _, state, reason in self._states[-1:]:
            if state == State.TRIPPED:
                return verdict("bad", "The controller tripped", f"Reason: {reason}.", *remarks)
        modes = self.after if self.design else self.before
        if not modes:
            headline = "New gains were installed, but no reading shows their effect"
            return verdict("warn", headline if self.design else "No mode was measured", *remarks)
        least = least_damped(modes)
        details = [f"The least damping at the last reading was {describe(least)}."]
        if self.design and self.before:
            details.append(f"Without control it is {describe(least_damped(self.before))}.")
        how = "With control" if self.design else "Without control"
        if least.damping_ratio < self.target:
            return verdict("warn", f"{how}, damping is under {goal}", *details, *remarks)
        if doubt := any(mode.damping_interval[0] < self.target for mode in modes):
            details.append("The 95 % interval of at least one mode reaches below the target.")
        tone: Tone = "plain" if doubt else "good"
        return verdict(tone, f"{how}, the estimated damping meets {goal}", *details, *remarks)

    def remarks(self) -> list[str]:
        """What a reader must know beside the headline."""
        remarks = [
            f"A forced oscillation is present at {f.frequency_hz:.2f} Hz." for f in self._forced
        ]
        if self.design and self.design.shortfall:
            remarks.append(f"The design falls short: {self.design.shortfall}.")
        if alarms := sum(event.kind == "alarm" for event in self._events):
            remarks.append(f"Alarms raised: {alarms}. See the events.")
        if trips := sum(state == State.TRIPPED for _, state, _ in self._states[:-1]):
            remarks.append(f"Trips that were reset: {trips}.")
        if len(self.signals.time_s) and self.signals.time_s[0] > 1:
            remarks.append(
                f"Frames before {duration(self.signals.time_s[0])} are no longer in the journal."
            )
        if self._run.ended_utc is None:
            remarks.append("The run has no recorded end: it is still going, or it was killed.")
        return remarks

    def headline_figures(self) -> Html:
        before, after = (
            percent(least_damped(modes).damping_ratio) if modes else "–"
            for modes in (self.before, self.after)
        )
        return figures(
            {
                "Without control": before,
                "With control": after,
                "Target": percent(self.target),
                "Time probing": duration(self.signals.probing_s),
                "Time recorded": duration(self.signals.recorded_s),
            }
        )

    def mode_sets(self) -> list[ModeSet]:
        named = (("Without control", self.before, BEFORE), ("With control", self.after, AFTER))
        return [ModeSet.estimated(name, modes, colour) for name, modes, colour in named if modes]

    def modes(self) -> Html:
        origin_s = self._run.origin_s or 0.0
        readings = [
            (each.time_s - origin_s, least_damped(each.value.modes))
            for each in self._readings
            if each.value.modes
        ]
        if not readings:
            return markup()
        tables = [
            markup(tag("h3", name), mode_table(modes, self.target))
            for name, modes in (("Without control", self.before), ("With control", self.after))
            if modes
        ]
        history = chart("Least damping at each reading", damping_history(readings, self.target))
        return section(
            "Modes as the controller measured them",
            columns(*tables),
            forced_table(self._forced) if self._forced else markup(),
            columns(history, shapes(self.before or self.after)),
        )

    def evidence(self) -> list[Html]:
        goal = self._run.setup.goal
        design = design_sections(self.design, goal.sites, goal.converters) if self.design else []
        return [self._signal_section(), *design, self._event_section(), self._provenance()]

    def _signal_section(self) -> Html:
        signals, setup = self.signals, self._run.setup
        if not len(signals.time_s):
            return section("Signals", paragraph("No PMU data reached the controller."))
        traces = [
            Line(name, signals.time_s / 60, power)
            for name, power in zip(setup.goal.converters, signals.peak_pu.T, strict=True)
        ]
        figure = lines(traces, "Time (min)", "Peak power (pu)")
        plots = [chart("Power commanded", figure, "The envelope of law and probe together.")]
        found = [
            spectrum(name, setup.nominal_hz * signals.speeds[key], setup.step_s, colour)
            for key, (name, colour) in _CONDITIONS.items()
            if key in signals.speeds
        ]
        if drawn := [line for line in found if line]:
            caption = "Of each site's frequency against the mean of all, after the law's filter."
            plots.append(chart("Spectra", spectra(drawn, "Hz"), caption))
        peaks = np.nanmax(signals.peak_pu, axis=0)
        rows = (
            [each.name, *(f"{value:.3f} pu" for value in (rms, peak, each.limit_pu))]
            for each, rms, peak in zip(setup.converters, signals.probe_rms_pu, peaks, strict=True)
        )
        effort = table(["Converter", "Probe, rms", "Largest command", "Limit"], rows)
        return section("Probing and spectra", columns(*plots), effort)

    def _event_section(self) -> Html:
        events, half, note = self._events, MAX_EVENTS // 2, markup()
        if len(events) > MAX_EVENTS:
            note = paragraph(f"The first and last {half} of {len(events)}. The journal has all.")
            events = events[:half] + events[-half:]
        return section("Events", note, event_table(events, self._run.origin_s or 0.0))

    def _provenance(self) -> Html:
        run = self._run
        start = (
            f" Time 0 is {utc(run.origin_s):%Y-%m-%d %H:%M:%S} UTC by the PMUs."
            if run.origin_s
            else ""
        )
        ran = f"Run {run.number} of {run.journal.path.name}, made by wadc-hil {run.version}.{start}"
        return section("Rig", paragraph(ran), listing(run.rig_text))


def _last_change_s(run: Run) -> float:
    """When the converters last took gains that differ from those before."""
    changed_s, last = 0.0, None
    for entry in run.records("installed"):
        gains = entry.value.gains.matrix(True)
        if gains.any() if last is None else (gains != last).any():
            changed_s = entry.value.activate_s
        last = gains
    return changed_s
