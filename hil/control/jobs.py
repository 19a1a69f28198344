"""The default method's slow work. On a rig it runs in another process."""

from dataclasses import dataclass, replace

import numpy as np

from hil.arrays import Floats
from hil.control.messages import Finding
from hil.control.schedule import Job
from hil.control.settings import Setup
from hil.design.checks import HARM, Judge
from hil.design.designer import design
from hil.design.law import Gains
from hil.errors import InputError, Refusal
from hil.identify import change
from hil.identify.ensemble import Ensemble
from hil.identify.meter import measure_modes
from hil.identify.record import Record

LEAST_CLOSED_S = 100.0


@dataclass(frozen=True)
class Watch(Job):
    """Look for a change and, if `metering`, read the modes from ambient data."""

    sites: tuple[str, ...]
    record: Record
    baseline: change.Baseline | None
    closed_s: float
    """For how long the baseline's own loop has run, unprobed."""
    metering: bool

    def run(self) -> Finding:
        if self.record.usable_s < change.STEADY_S / 2:
            return Finding(self.number)
        if self.baseline and (moved := self._change(self.baseline)):
            return Finding(self.number, change=moved, forced=self._reading().forced)
        finding = Finding(self.number)
        if self.baseline is None:
            finding = replace(finding, baseline=change.steady_baseline(self.record))
        elif self.closed_s >= change.DRIFT_S and not self.baseline.calibrated:
            recent = self.record.last(change.DRIFT_S)
            finding = replace(finding, baseline=change.calibrated(recent, self.baseline))
        if not self.metering:
            return finding
        reading = self._reading()
        return replace(finding, modes=reading.modes, forced=reading.forced)

    def _change(self, baseline: change.Baseline) -> str | None:
        moved = change.angle_change(self.record, baseline, self.sites)
        if moved or self.closed_s < LEAST_CLOSED_S:
            return moved
        return change.pole_change(self.record.last(min(self.closed_s, change.DRIFT_S)), baseline)

    def _reading(self) -> Finding:
        record = self.record.last(self.closed_s) if self.closed_s else self.record
        speeds, angles = np.hsplit(record.signals, 2)
        columns: dict[str, Floats] = {}
        for site, speed, angle in zip(self.sites, speeds.T, angles.T, strict=True):
            columns |= {f"{site}.omega": 1 + speed, f"{site}.delta": angle}
        if np.nan_to_num(record.probes_pu).any():
            columns |= {f"{number}.probe": probe for number, probe in enumerate(record.probes_pu.T)}
        try:
            reading = measure_modes(record.step_s, columns)
        except InputError:
            return Finding(self.number, modes=[])
        return Finding(self.number, modes=reading.modes, forced=reading.forced)


@dataclass(frozen=True)
class Review(Job):
    """Fit the probed record, judge the gains in force and, unless they hold, design better ones."""

    setup: Setup
    record: Record
    gains: Gains
    margin: float = 0.0
    """The gains hold only if they assure this much over the target."""

    def run(self) -> Finding:
        goal = self.setup.goal
        finding = Finding(self.number)
        try:
            ensemble = Ensemble(self.record)
            judge, gain = Judge(ensemble), ensemble.gain(self.gains.matrix(goal.use_reactive))
            finding = replace(
                finding,
                modes=ensemble.modes(goal.sites, gain),
                open_modes=ensemble.modes(goal.sites),
                verdict=judge.verdict(gain, goal.target_damping, self.margin),
                baseline=change.full_baseline(self.record, ensemble, gain),
            )
            if finding.verdict == "holds":
                return finding
            found = design(ensemble, goal, self.setup.step_s)
            new_gain = ensemble.gain(found.gains.matrix(goal.use_reactive))
            if judge.assured_damping(new_gain) < judge.assured_damping(gain) - HARM:
                raise Refusal("the gains in force are better than any new ones found")
            return replace(finding, design=found)
        except Refusal as refusal:
            return replace(finding, refusal=str(refusal))
