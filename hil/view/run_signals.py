"""One pass over a run's commands, for the charts of power and the spectra. Memory stays small."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from hil.arrays import Floats
from hil.runtime.journal import Run
from hil.runtime.journal.codec import Rows
from hil.runtime.journal.reader import Progress

SPECTRUM_SPAN_S = 600.0
"""Each spectrum is of the last so many seconds in its condition."""
_PIECE_S = 0.5


@dataclass(frozen=True)
class RunSignals:
    """`time_s` is since the run's first sample. Powers are NaN where the journal has a gap."""

    time_s: Floats
    power_pu: Floats
    """Each converter's lowest and highest command in every piece of time, in alternate rows."""
    recorded_s: float
    probing_s: float
    probe_rms_pu: Floats
    speeds: dict[tuple[bool, bool], Floats]
    """By (controlled, probed), with a row of NaN wherever two rows are not consecutive."""


def read_signals(run: Run, progress: Progress | None = None) -> RunSignals:
    scan = _Scan(run)
    for stretch in run.stretches(progress):
        # A command given while no sample comes repeats the last stamp.
        commands = stretch.commands
        scan.add(commands[np.searchsorted(commands["time_s"], stretch.samples["time_s"])])
    return scan.result()


class _Scan:
    def __init__(self, run: Run) -> None:
        self._setup, self._origin_s = run.setup, run.origin_s or 0.0
        updates = [entry.value for entry in run.records("installed")]
        self._switch_s = np.array([-np.inf, *(update.activate_s for update in updates)])
        self._settled_s = self._switch_s + np.array([0, *(update.ramp_s for update in updates)])
        self._acts = np.array([False, *(update.gains.matrix(True).any() for update in updates)])
        self._pieces: list[Floats] = []
        self._speeds: dict[tuple[bool, bool], deque[Floats]] = {}
        self._frames = self._probed_frames = 0
        self._probe_energy = np.zeros(len(run.setup.converters))
        self._last_s = np.inf

    def add(self, commands: Rows) -> None:
        if not len(commands):
            return
        time_s, level = commands["time_s"], commands["level"]
        probed = commands["probe_pu"].any(axis=1)
        self._frames += len(commands)
        self._probed_frames += int(probed.sum())
        self._probe_energy += (commands["probe_pu"] ** 2).sum(axis=0)
        self._add_extremes(time_s, commands["power_pu"])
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

    def _add_extremes(self, time_s: Floats, power_pu: Floats) -> None:
        starts = np.arange(0, len(time_s), max(1, round(_PIECE_S / self._setup.step_s)))
        extremes = [ufunc.reduceat(power_pu, starts) for ufunc in (np.minimum, np.maximum)]
        rows = np.stack(extremes, axis=1).reshape(2 * len(starts), -1)
        piece = np.column_stack([time_s[starts].repeat(2) - self._origin_s, rows])
        if time_s[0] > self._last_s + 2 * _PIECE_S:
            self._pieces.append(np.append(piece[0, 0], np.nan * rows[0])[None])
        self._pieces.append(piece)
        self._last_s = time_s[-1]

    def result(self) -> RunSignals:
        step_s = self._setup.step_s
        rows = np.vstack([np.zeros((0, 1 + len(self._setup.converters))), *self._pieces])
        return RunSignals(
            rows[:, 0],
            rows[:, 1:],
            self._frames * step_s,
            self._probed_frames * step_s,
            np.sqrt(self._probe_energy / max(1, self._probed_frames)),
            {key: _parted(np.array(kept), step_s) for key, kept in self._speeds.items() if kept},
        )


def _parted(rows: Floats, step_s: float) -> Floats:
    # A few lost frames were bridged by the controller, and hardly disturb a spectrum.
    breaks = np.flatnonzero(np.diff(rows[:, 0]) > 3.5 * step_s) + 1
    return np.insert(rows[:, 1:], breaks, np.nan, axis=0)
