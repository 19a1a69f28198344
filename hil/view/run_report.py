"""The report of a run, from its journal. Everything in it was measured or estimated by the run."""

import os

import numpy as np

from hil.control.messages import State
from hil.journal import Run
from hil.journal.export import Designed, designs_of
from hil.journal.reader import Progress
from hil.view import damping, words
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
)
from hil.view.charts import AFTER, BEFORE, Line, ModeSet, chart, lines, mode_map
from hil.view.design import design_sections
from hil.view.events import event_table, utc
from hil.view.incidents import incident_section
from hil.view.modes import forced_table, shapes, spectra, spectrum
from hil.view.page import write_report
from hil.view.run_signals import read_signals
from hil.view.run_verdict import Outcome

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
        self._outcome = Outcome(run)
        self._latest = [
            self._outcome.latest[basis]
            for basis in damping.COLOURS
            if basis in self._outcome.latest
        ]
        used = [each for each in designs_of(run) if each.used_s is not None]
        self._designed = max(used[::-1], key=lambda each: each.used_s or 0.0, default=None)
        self._whole = not run.lacks_frames()
        self.probing_s = (
            self.signals.probing_s if self._whole else self._outcome.time_in(State.PROBING)
        )

    def verdict(self) -> Html:
        return self._outcome.verdict(self.remarks())

    def remarks(self) -> list[str]:
        """What a reader must know beside the headline."""
        remarks = list(self._outcome.remarks())
        if self._designed and self._designed.design.shortfall:
            remarks.insert(0, f"The design falls short: {self._designed.design.shortfall}.")
        if not self._whole:
            remarks.append(
                f"The journal has frames for only {duration(self.signals.recorded_s)} of the run. "
                "The rest were rotated away or could not be written, and the charts lack them."
            )
        return remarks

    def headline_figures(self) -> Html:
        outcome = self._outcome
        numbers, notes = dict.fromkeys(map(str.capitalize, damping.COLOURS), "–"), {}
        for each in self._latest:
            numbers[each.basis.capitalize()] = percent(each.claim.least_damping or 0.0)
            notes[each.basis.capitalize()] = outcome.when(each)
        numbers |= {
            "Target": percent(self.target),
            "Time probing": duration(self.probing_s),
            "Length": duration(outcome.end_s - outcome.origin_s if outcome.origin_s else 0),
        }
        return figures(numbers, notes)

    def mode_sets(self) -> list[ModeSet]:
        return [
            ModeSet.estimated(each.basis.capitalize(), each.modes, damping.COLOURS[each.basis])
            for each in self._latest
            if each.modes
        ]

    def modes(self) -> Html:
        outcome = self._outcome
        if not self._latest:
            return markup()
        tables = [
            markup(
                tag("h3", f"{each.basis.capitalize()}, {outcome.when(each)}"),
                damping.verdict_table(each.claim),
                *(paragraph(words.sentence(remark)) for remark in each.claim.remarks),
            )
            for each in self._latest
        ]
        figure = damping.history(outcome.shown, outcome.origin_s, self.target, "Time (min)")
        history = chart("Least damping over time", figure, "Where nothing is drawn it was unknown.")
        return section(
            "Modes as the controller measured them",
            columns(*tables),
            forced_table(outcome.forced) if outcome.forced else markup(),
            columns(history, shapes(self._latest[0].modes)),
        )

    def evidence(self) -> list[Html]:
        run, designed = self._run, self._designed
        blocks = [incident_section(run), self._signal_section()]
        if designed:
            blocks += design_sections(
                designed.design, run.setup.goal, run.base_mva, self._of(designed)
            )
        return [*blocks, self._event_section(), self._provenance()]

    def _of(self, designed: Designed) -> str:
        """Which law the margins and gains belong to."""
        made = f"was designed at {duration(designed.time_s - self._outcome.origin_s)}"
        if designed.origin:
            made = f"came from {designed.origin}. Its margins were found there, and not in this run"
        elif (offered := self._run.offered) and offered.design.gains.same_as(designed.design.gains):
            made = "came from an earlier run. Its margins were found again in this one"
        end = "" if designed.installed else " The converters no longer held it at the end."
        return f"This law {made}.{end}"

    def _signal_section(self) -> Html:
        signals, setup, base_mva = self.signals, self._run.setup, self._run.base_mva
        if not len(signals.time_s):
            lack = "The journal has no frames" if self._run.origin_s else "No PMU data came"
            return section("Signals", paragraph(f"{lack}."))
        traces = [
            Line(name, signals.time_s / 60, base_mva * power)
            for name, power in zip(setup.goal.converters, signals.peak_pu.T, strict=True)
        ]
        figure = lines(traces, "Time (min)", "Peak power (MW)")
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
            [each.name, *(words.power(value, base_mva) for value in (rms, peak, each.limit_pu))]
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
