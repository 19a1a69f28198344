"""The mode meter's steps, in order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.identify.meter import remarks
from hil.identify.meter.channels import choose_channels, condense
from hil.identify.meter.events import find_events
from hil.identify.meter.forced import name_forced, wander_notes
from hil.identify.meter.lines import Line, find_lines, remove_lines
from hil.identify.meter.onsets import onset_notes, without_harmonics, without_limit_cycles
from hil.identify.meter.repeats import cancel_period, find_period
from hil.identify.meter.ringdowns import SHORTEST_S as SHORTEST_RING_DOWN_S
from hil.identify.meter.ringdowns import RingDown, change_notes, find_ring_downs, with_ring_downs
from hil.identify.meter.selection import damping_margin, rejoined, true_modes
from hil.identify.meter.shapes import ambient_shape, leading_signals
from hil.identify.meter.signals import (
    LONGEST_USUAL_STEP_S,
    QUANTITIES,
    SPEED_UNITS,
    Signal,
    complete_rows,
    haste,
    measured_signals,
    probe_signals,
    thin,
)
from hil.identify.meter.spectrum import strongest_peak
from hil.identify.meter.subspace import Pole, find_poles
from hil.identify.meter.windows import Windows
from hil.identify.mode import BAND_HZ, ForcedOscillation, Mode
from hil.recordings import Recording
from hil.recordings.thinning import thinning_factor

LONGEST_STEP_S = 2.0
# The share of half the rate up to which a mode can be told from its mirror image.
USABLE_BAND = 0.95
SHORTEST_S = 30.0
LONGEST_S = 12 * 3600.0
# With this much other data, the span of a line that is hard to take out is better left out.
AMPLE_S = 180.0


@dataclass(frozen=True)
class ModeReading:
    modes: list[Mode]
    """By rising frequency: those of the ambient data, and of the ring-downs."""
    forced: list[ForcedOscillation]
    notes: list[str]
    """What was left out and why, as sentences for the user."""
    ring_downs: list[RingDown] = field(default_factory=list)
    undecided_hz: list[float] = field(default_factory=list)
    """The frequencies of those modes that could as well be forced oscillations."""

    def as_json(self) -> dict[str, Any]:
        return {
            "modes": [mode.as_json() for mode in self.modes],
            "forced": [line.as_json() for line in self.forced],
            "ring_downs": [ring_down.as_json() for ring_down in self.ring_downs],
            "undecided_hz": self.undecided_hz,
            "notes": self.notes,
        }


class _TooLittleData(InputError):
    """For a fit of ambient data. A ring-down may still be measured."""


def measure_modes(step_s: float, columns: Mapping[str, Floats]) -> ModeReading:
    """Measure the modes in columns named SITE.QUANTITY, sampled every `step_s`, NaN in gaps.

    Columns named SITE.probe are known inputs, and must not depend on the measurements.
    Raises InputError if the data is too short, too slow or holds no signal.
    """
    return _measure(step_s, columns, 0.0)


def measure_recording(recording: Recording) -> ModeReading:
    """The same, with times counted from the start of the files that it was cut from."""
    return _measure(recording.step_s, recording.columns, recording.skipped_s)


@dataclass(frozen=True)
class _Data:
    """What the fits need of a recording, at about 10 samples/s. Events are gaps."""

    step_s: float
    channels: Floats
    inputs: Floats
    lines: list[Line]
    swings: dict[str, Floats]
    """Each site's speed without the lines."""
    usable_s: float
    limit_cycles_hz: list[float]

    @property
    def band_hz(self) -> tuple[float, float]:
        return BAND_HZ[0], min(BAND_HZ[1], USABLE_BAND / (2 * self.step_s))


def _measure(step_s: float, columns: Mapping[str, Floats], start_s: float) -> ModeReading:
    data, forced, notes = _prepared(step_s, columns, start_s)
    if step_s > LONGEST_USUAL_STEP_S:
        notes.insert(0, remarks.slow_note(step_s, data.band_hz[1]))
    ring_downs = [
        ring_down.later(start_s)
        for ring_down in find_ring_downs(
            data.step_s,
            remove_lines(data.channels, data.lines),
            data.inputs,
            data.lines,
            data.band_hz,
            data.swings,
        )
    ]
    try:
        _require_enough(step_s, data.usable_s, SHORTEST_S)
        ambient = _ambient_modes(data, notes)
    except _TooLittleData:
        if not ring_downs and not data.lines:
            raise
        ambient = []
        notes.append("Too little data is left for a fit of the ambient swings.")
    modes = with_ring_downs(ambient, ring_downs)
    notes += change_notes(ambient, ring_downs)
    undecided_hz = remarks.undecided(modes, ring_downs, data.limit_cycles_hz, data.usable_s)
    notes += map(remarks.undecided_note, undecided_hz) if modes else [remarks.NO_MODES]
    notes += wander_notes(data.lines) + remarks.harmonic_notes(forced)
    named_hz = np.array([m.frequency_hz for m in modes] + [f.frequency_hz for f in forced])
    peak_hz = strongest_peak(data.step_s, list(data.swings.values()), data.band_hz)
    notes += remarks.peak_notes(peak_hz, named_hz)
    return ModeReading(modes, forced, notes, ring_downs, undecided_hz)


def _prepared(
    step_s: float, columns: Mapping[str, Floats], start_s: float
) -> tuple[_Data, list[ForcedOscillation], list[str]]:
    """All that needs every signal, so that their memory is free before the fits begin."""
    signals = _checked_signals(step_s, columns)
    factor = thinning_factor(step_s)
    slow_step_s = step_s * factor
    slow = _thinned(signals, factor)
    probes = [thin(probe, factor) for probe in probe_signals(step_s, columns)]
    inputs = np.array(probes).reshape(-1, len(slow)).T

    events = find_events(slow_step_s, slow)
    chosen, notes = choose_channels(signals, np.isfinite(slow) & ~events)
    disturbed = np.logical_or.reduce(events[:, chosen], axis=1)
    notes += remarks.event_notes(slow_step_s, disturbed, start_s)
    events[disturbed] = True
    slow[events] = np.nan
    usable_s = slow_step_s * complete_rows(slow[:, chosen], inputs).sum()
    _require_enough(step_s, usable_s, SHORTEST_RING_DOWN_S)

    channels = condense(slow[:, chosen], slow_step_s)
    lines = find_lines(slow_step_s, channels, inputs)
    lines, cycles_hz, doubtful_hz = without_limit_cycles(slow_step_s, channels, lines)
    forced = [
        replace(line, start_s=start_s + (line.start_s or 0), end_s=start_s + (line.end_s or 0))
        for line in name_forced(step_s, signals, slow, events, lines, factor)
    ]
    notes += onset_notes(cycles_hz, doubtful_hz, forced, start_s)
    swings = _swings(signals, slow, lines)
    return _Data(slow_step_s, channels, inputs, lines, swings, usable_s, cycles_hz), forced, notes


def _thinned(signals: list[Signal], factor: int) -> Floats:
    """A column for each signal, with a gap where a simulation still lies flat at its start.

    If nothing is thinned, the signals come to share its memory.
    """
    slow = np.empty((-(-len(signals[0].values) // factor), len(signals)), order="F")
    first_move = len(slow)
    for place, column in enumerate(slow.T):
        column[:] = thin(signals[place].values, factor)
        if factor == 1:
            signals[place] = replace(signals[place], values=column)
        moves = np.nan_to_num(np.abs(np.diff(column)))
        first_move = min(first_move, int(np.argmax(moves > 1e-9 * moves.max())))
    if first_move > 5:
        slow[:first_move] = np.nan
    return slow


def _swings(signals: list[Signal], slow: Floats, lines: list[Line]) -> dict[str, Floats]:
    leading = leading_signals(signals)
    return {
        signals[place].site: values * SPEED_UNITS.get(signals[place].quantity, 1.0)
        for place, values in zip(leading, remove_lines(slow[:, leading], lines).T, strict=True)
    }


def _ambient_modes(data: _Data, notes: list[str]) -> list[Mode]:
    step_s, channels, inputs, lines = data.step_s, data.channels, data.inputs, data.lines
    period = None if inputs.size else find_period(step_s, channels, lines)
    channels, inputs = remove_lines(channels, lines), remove_lines(inputs, lines)
    lines = _without_unsteady_spans(step_s, channels, lines)
    if period:
        channels = cancel_period(channels, period)
        notes.append(
            f"An excitation that repeats every {period * step_s:.1f} s was cancelled. "
            "If it is a probe, add it as a NAME.probe column for narrower intervals."
        )
    _require_enough(step_s, step_s * complete_rows(channels, inputs).sum(), SHORTEST_S / 2)
    windows = Windows(channels, inputs, paired=step_s <= LONGEST_USUAL_STEP_S)
    if windows.freedom < 3 * windows.terms:
        raise _TooLittleData(
            f"too little data for {channels.shape[1]} signals and {inputs.shape[1]} probes: only "
            f"{step_s * len(windows.rows):.0f} s lies in stretches clear of gaps and events"
        )
    poles = find_poles(step_s, windows, data.band_hz)
    poles = true_modes(poles, lines, channels, step_s * windows.freedom)
    low_hz, high_hz = data.band_hz
    modes = [_mode(pole, data.swings) for pole in poles if low_hz <= pole.frequency_hz <= high_hz]
    return without_harmonics(rejoined(modes, lines, step_s), data.limit_cycles_hz)


def _without_unsteady_spans(step_s: float, channels: Floats, lines: list[Line]) -> list[Line]:
    """Blank the spans that can be spared, and return the lines whose traces are still there."""
    kept = []
    for line in lines:
        known = complete_rows(channels)
        elsewhere = known.sum() - known[line.rows].sum()
        if line.wander_hz and elsewhere > max(AMPLE_S / step_s, known.sum() / 2):
            channels[line.rows] = np.nan
        else:
            kept.append(line)
    return kept


def _checked_signals(step_s: float, columns: Mapping[str, Floats]) -> list[Signal]:
    if not 0 < step_s <= 1.001 * LONGEST_STEP_S:
        raise InputError(
            f"samples are {step_s:g} s apart; modes need one at least every {LONGEST_STEP_S:g} s"
        )
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        raise InputError(f"the columns differ in length: {min(lengths)} to {max(lengths)} samples")
    duration_s = step_s * max(lengths, default=0)
    if duration_s > LONGEST_S + 1:
        raise InputError(
            f"the recording lasts {duration_s / 3600:.1f} h; modes are measured over at most "
            f"{LONGEST_S / 3600:.0f} h: choose a part with --start and --end"
        )
    _require_enough(step_s, duration_s, SHORTEST_RING_DOWN_S)
    signals = measured_signals(step_s, columns)
    if not signals:
        raise InputError(
            f"no column varies, or none is named SITE.QUANTITY with one of {', '.join(QUANTITIES)}"
        )
    return signals


def _require_enough(step_s: float, usable_s: float, least_s: float) -> None:
    if usable_s < least_s * haste(step_s):
        raise _TooLittleData(
            f"only {usable_s:.0f} s of data is clear of gaps and events; "
            f"modes need at least {SHORTEST_S * haste(step_s):.0f} s, or a ring-down"
        )


def _mode(pole: Pole, swings: dict[str, Floats]) -> Mode:
    ratio, margin = pole.damping_ratio, damping_margin(pole)
    shape = ambient_shape(pole.instrument, swings)
    return Mode(pole.frequency_hz, ratio, (ratio - margin, ratio + margin), shape)
