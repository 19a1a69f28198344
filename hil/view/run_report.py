"""The report of a run, from its journal. Everything in it was measured or estimated by the run."""

import os
from functools import reduce

import numpy as np

from hil.control.messages import Finding, State
from hil.runtime.export import designs_of
from hil.runtime.journal import Run
from hil.runtime.journal.reader import Progress
from hil.view.blocks import (
    Html,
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
from hil.view.charts import AFTER, BEFORE, Line, ModeSet, chart, lines, mode_map
from hil.view.design import design_sections
from hil.view.events import event_table, utc
from hil.view.modes import (
    damping_history,
    describe,
    forced_table,
    least_damped,
    mode_table,
    shapes,
    spectra,
    spectrum,
)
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
    blocks = [story.verdict(), story.headline_figures(), story.modes(), *story.evidence()]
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
        known = reduce(lambda old, new: new.value.over(old), self._readings, Finding(0))
        self._forced = known.forced
        # A reading from before the gains now in force says nothing about them.
        changed_s = _last_change_s(run)
        current = bool(self._readings) and self._readings[-1].time_s >= changed_s
        modes = (known.modes or []) if current else []
        self.after = modes if self.design else []
        self.before = (known.open_modes or []) if self.design else modes or known.open_modes or []

    def verdict(self) -> Html:
        goal, remarks = f"the {percent(self.target)} target", self.remarks()
        if trip := self._standing_trip():
            return verdict("bad", "The controller tripped", f"Reason: {trip}.", *remarks)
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
        if any(mode.damping_interval[0] < self.target for mode in modes):
            details.append("The 95 % interval of at least one mode reaches below the target.")
        return verdict("good", f"{how}, the estimated damping meets {goal}", *details, *remarks)

    def remarks(self) -> list[str]:
        """What a reader must know beside the headline."""
        remarks = [
            f"A forced oscillation is present at {f.frequency_hz:.2f} Hz." for f in self._forced
        ]
        if self.design and self.design.shortfall:
            remarks.append(f"The design falls short: {self.design.shortfall}.")
        if alarms := sum(event.kind == "alarm" for event in self._events):
            remarks.append(f"Alarms raised: {alarms}. See the events.")
        if len(self.signals.time_s) and self.signals.time_s[0] > 1:
            remarks.append(f"Frames before {duration(self.signals.time_s[0])} were rotated away.")
        if self._run.ended_utc is None:
            remarks.append("The run has no recorded end: it is still going, or it was killed.")
        return remarks

    def _standing_trip(self) -> str | None:
        changes = (event.text.partition(": ") for event in self._events if event.kind == "state")
        states = [(state, reason) for state, _, reason in changes if state in list(State)]
        return states[-1][1] if states and states[-1][0] == State.TRIPPED else None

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

    def modes(self, with_map: bool = True) -> Html:
        if not (self.before or self.after or self._readings):
            return markup()
        origin_s = self._run.origin_s or 0.0
        readings = [(each.time_s - origin_s, each.value.modes) for each in self._readings]
        plots = [chart("Least damping at each reading", damping_history(readings, self.target))]
        if with_map:
            plots.insert(
                0, chart("Modes, with 95 % intervals", mode_map(self.mode_sets(), self.target))
            )
        tables = [
            markup(tag("h3", name), mode_table(modes, self.target))
            for name, modes in (("Without control", self.before), ("With control", self.after))
            if modes
        ]
        return section(
            "Modes as the controller measured them",
            *([columns(*plots), columns(*tables)] if with_map else [columns(*tables)]),
            forced_table(self._forced) if self._forced else markup(),
            shapes(self.before or self.after),
            markup() if with_map else plots[0],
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
            for name, power in zip(setup.goal.converters, signals.power_pu.T, strict=True)
        ]
        plots = [chart("Power commanded", lines(traces, "Time (min)", "Power (pu)"))]
        found = [
            spectrum(name, setup.nominal_hz * signals.speeds[key], setup.step_s, colour)
            for key, (name, colour) in _CONDITIONS.items()
            if key in signals.speeds
        ]
        if drawn := [line for line in found if line]:
            caption = "Of each site's frequency against the mean of all, after the law's filter."
            plots.append(chart("Spectra", spectra(drawn, "Hz"), caption))
        peaks = np.nanmax(np.abs(signals.power_pu), axis=0)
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
