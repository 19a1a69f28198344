"""One pass over a run's commands, for the charts of power and the spectra. Memory stays small."""

from array import array
from collections import deque
from dataclasses import dataclass

import numpy as np

from hil.arrays import Floats
from hil.control.messages import State
from hil.control.permission import FADE_S
from hil.journal import Run
from hil.journal.codec import Rows
from hil.journal.course import spells
from hil.journal.reader import Progress

SPECTRUM_SPAN_S = 600.0
"""Each spectrum is of the last so many seconds in its condition."""
_PEAKS = 150
"""How many spans of time the run is cut into."""


@dataclass(frozen=True)
class RunSignals:
    """`time_s` is since the run's first sample."""

    time_s: Floats
    peak_pu: Floats
    """Each converter's largest command, of either sign, from each time on. NaN in a gap."""
    recorded_s: float
    probing_s: float
    probe_rms_pu: Floats
    speeds: dict[tuple[bool, bool], Floats]
    """By (controlled, probed), with a row of NaN wherever two rows are not consecutive."""


def read_signals(run: Run, progress: Progress | None = None) -> RunSignals:
    scan = _Scan(run)
    for stretch in run.stretches(progress):
        scan.add(stretch.answers)
    return scan.result()


class _Scan:
    def __init__(self, run: Run) -> None:
        self._setup, self._origin_s = run.setup, run.origin_s or 0.0
        updates = [entry.value for entry in run.records("installed")]
        self._switch_s = np.array([-np.inf, *(update.activate_s for update in updates)])
        self._settled_s = self._switch_s + np.array([0, *(update.ramp_s for update in updates)])
        self._acts = np.array([False, *(update.gains.matrix(True).any() for update in updates)])
        tests = [spell for spell in spells(run) if spell.state == State.PROBING]
        self._tests_from_s = np.array([-np.inf, *(test.start_s for test in tests)])
        self._tests_until_s = np.array([-np.inf, *(test.end_s + FADE_S for test in tests)])
        self._seconds = array("d")
        self._speeds: dict[tuple[bool, bool], deque[Floats]] = {}
        self._frames = self._probed_frames = 0
        self._probe_energy = np.zeros(len(run.setup.converters))

    def add(self, commands: Rows) -> None:
        if not len(commands):
            return
        time_s, level = commands["time_s"], commands["level"]
        # That field also carries a reserve law, so the state says when it is a probe.
        testing = self._tests_until_s[np.searchsorted(self._tests_from_s, time_s, "right") - 1]
        probed = commands["probe_pu"].any(axis=1) & (time_s <= testing)
        self._frames += len(commands)
        self._probed_frames += int(probed.sum())
        self._probe_energy += (commands["probe_pu"][probed] ** 2).sum(axis=0)
        seconds, starts = np.unique(np.floor(time_s - self._origin_s), return_index=True)
        peaks = np.maximum.reduceat(np.abs(commands["power_pu"]), starts)
        self._seconds.frombytes(np.column_stack([seconds, peaks]).tobytes())
        update = np.searchsorted(self._switch_s, time_s, "right") - 1
        steady = time_s >= self._settled_s[update]
        conditions = {
            False: steady & ((level == 0) | ~self._acts[update]),
            True: steady & (level == 1) & self._acts[update],
        }
        rows = np.column_stack([time_s, commands["speeds"]])
        most = round(SPECTRUM_SPAN_S / self._setup.step_s)
        for controlled, holds in conditions.items():
            for probing in (False, True):
                kept = self._speeds.setdefault((controlled, probing), deque(maxlen=most))
                kept.extend(rows[holds & (probed == probing)])

    def result(self) -> RunSignals:
        step_s = self._setup.step_s
        return RunSignals(
            *_envelope(np.reshape(self._seconds, (-1, 1 + len(self._setup.converters)))),
            self._frames * step_s,
            self._probed_frames * step_s,
            np.sqrt(self._probe_energy / max(1, self._probed_frames)),
            {key: _parted(np.array(kept), step_s) for key, kept in self._speeds.items() if kept},
        )


def _envelope(rows: Floats) -> tuple[Floats, Floats]:
    """From rows of a time and its peaks, to the peaks of evenly long spans."""
    time_s, peaks = rows[:, 0], rows[:, 1:]
    if not len(rows):
        return time_s, peaks
    span_s = np.ceil((np.ptp(time_s) + 1) / _PEAKS)
    spans = ((time_s - time_s.min()) // span_s).astype(int)
    envelope = np.full((spans.max() + 1, peaks.shape[1]), np.nan)
    np.fmax.at(envelope, spans, peaks)
    return time_s.min() + span_s * np.arange(len(envelope)), envelope


def _parted(rows: Floats, step_s: float) -> Floats:
    # A few lost frames were bridged by the controller, and hardly disturb a spectrum.
    breaks = np.flatnonzero(np.diff(rows[:, 0]) > 3.5 * step_s) + 1
    return np.insert(rows[:, 1:], breaks, np.nan, axis=0)
