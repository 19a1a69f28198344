"""The mode meter's steps, in order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from hil.arrays import Bools, Floats
from hil.errors import InputError
from hil.identify.meter.channels import choose_channels, condense
from hil.identify.meter.events import find_events
from hil.identify.meter.forced import harmonic_notes, name_forced
from hil.identify.meter.lines import Line, find_lines, remove_lines
from hil.identify.meter.repeats import cancel_period, find_period
from hil.identify.meter.selection import damping_margin, true_modes
from hil.identify.meter.signals import (
    QUANTITIES,
    SPEED_UNITS,
    Signal,
    complete_rows,
    measured_signals,
    probe_signals,
    runs,
    thin,
)
from hil.identify.meter.spectrum import welch
from hil.identify.meter.subspace import Pole, find_poles
from hil.identify.meter.windows import Windows
from hil.identify.mode import BAND_HZ, ForcedOscillation, Mode

WORKING_RATE_HZ = 10.0
LOWEST_RATE_HZ = 6.0
UNDAMPED = 0.004
SHORTEST_S = 30.0
LONGEST_S = 12 * 3600.0


@dataclass(frozen=True)
class ModeReading:
    modes: list[Mode]
    """By rising frequency."""
    forced: list[ForcedOscillation]
    notes: list[str]
    """What was left out and why, as sentences for the user."""

    def as_json(self) -> dict[str, Any]:
        return {
            "modes": [mode.as_json() for mode in self.modes],
            "forced": [line.as_json() for line in self.forced],
            "notes": self.notes,
        }


def measure_modes(step_s: float, columns: Mapping[str, Floats]) -> ModeReading:
    """Measure the modes in columns named SITE.QUANTITY, sampled every `step_s`, NaN in gaps.

    Columns named SITE.probe are known inputs, and must not depend on the measurements.
    Raises InputError if the data is too short, too slow or holds no signal.
    """
    signals = _checked_signals(step_s, columns)
    factor = max(1, int(1.05 / (step_s * WORKING_RATE_HZ)))
    slow_step_s = step_s * factor
    slow = np.column_stack([thin(signal.values, factor) for signal in signals])
    probes = [thin(probe, factor) for probe in probe_signals(step_s, columns)]
    inputs = np.array(probes).reshape(-1, len(slow)).T

    events = find_events(slow_step_s, slow)
    chosen, notes = choose_channels(signals, np.isfinite(slow) & ~events)
    disturbed = np.logical_or.reduce(events[:, chosen], axis=1)
    notes += _event_notes(slow_step_s, disturbed)
    events[disturbed] = True
    slow[events] = np.nan
    poles, lines, fit_notes = _fit(slow_step_s, slow[:, chosen], inputs)
    notes += fit_notes

    leading = _leading(signals)
    swings = remove_lines(slow[:, leading], lines)
    modes = [_mode(pole, [signals[k] for k in leading], swings) for pole in poles]
    notes += _mode_notes(modes)

    spectra = [
        welch(step_s, np.where(blank.repeat(factor)[: len(signal.values)], np.nan, signal.values))
        for signal, blank in zip(signals, events.T, strict=True)
    ]
    forced = name_forced(signals, spectra, slow, lines, step_s, factor, BAND_HZ[1])
    return ModeReading(modes, forced, notes + harmonic_notes(forced))


def _fit(
    step_s: float, signals: Floats, inputs: Floats
) -> tuple[list[Pole], list[Line], list[str]]:
    _require_enough(step_s * complete_rows(signals, inputs).sum())
    channels, notes = condense(signals), []
    lines = find_lines(step_s, channels, inputs)
    period = None if inputs.size else find_period(step_s, channels, lines)
    channels, inputs = remove_lines(channels, lines), remove_lines(inputs, lines)
    if period:
        channels = cancel_period(channels, period)
        notes.append(
            f"An excitation that repeats every {period * step_s:.1f} s was cancelled. "
            "If it is a probe, add it as a NAME.probe column for narrower intervals."
        )
    windows = Windows(channels, inputs)
    if windows.freedom < 3 * windows.terms:
        raise InputError(
            f"too little data for {channels.shape[1]} signals and {inputs.shape[1]} probes: only "
            f"{step_s * len(windows.rows):.0f} s lies in stretches clear of gaps and events"
        )
    poles = find_poles(step_s, windows, BAND_HZ)
    poles = true_modes(poles, lines, channels, step_s * windows.freedom)
    return [pole for pole in poles if BAND_HZ[0] <= pole.frequency_hz <= BAND_HZ[1]], lines, notes


def _checked_signals(step_s: float, columns: Mapping[str, Floats]) -> list[Signal]:
    if not 0 < step_s <= 1.001 / LOWEST_RATE_HZ:
        raise InputError(
            f"samples are {step_s:g} s apart; modes need {LOWEST_RATE_HZ:g} samples/s or more"
        )
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        raise InputError(f"the columns differ in length: {min(lengths)} to {max(lengths)} samples")
    duration_s = step_s * max(lengths, default=0)
    if duration_s > LONGEST_S + 1:
        raise InputError(
            f"the recording lasts {duration_s / 3600:.1f} h; "
            f"modes are measured over at most {LONGEST_S / 3600:.0f} h"
        )
    _require_enough(duration_s)
    signals = measured_signals(step_s, columns)
    if not signals:
        raise InputError(
            f"no column varies, or none is named SITE.QUANTITY with one of {', '.join(QUANTITIES)}"
        )
    return signals


def _require_enough(usable_s: float) -> None:
    if usable_s < SHORTEST_S:
        raise InputError(
            f"only {usable_s:.0f} s of data is clear of gaps and events; "
            f"modes need at least {SHORTEST_S:.0f} s"
        )


def _event_notes(step_s: float, disturbed: Bools) -> list[str]:
    joined = disturbed | ndimage.binary_closing(disturbed, iterations=round(2 / step_s))
    times = [f"{start * step_s:.0f}" for start, _ in runs(joined)]
    if not times:
        return []
    listed = ", ".join(times[:8]) + " s" + (f" and {len(times) - 8} more" if times[8:] else "")
    return [f"Steps, spikes or faults were left out at {listed}."]


def _mode_notes(modes: list[Mode]) -> list[str]:
    if not modes:
        return ["No mode stands out of the noise. A longer recording may show some."]
    return [
        f"The mode at {mode.frequency_hz:.3f} Hz is next to undamped. "
        "It may be a forced oscillation too brief or unsteady to be recognised."
        for mode in modes
        if abs(mode.damping_ratio) < UNDAMPED
    ]


def _leading(signals: list[Signal]) -> list[int]:
    """The one signal of each site that its shape is given in: a speed, or else one quantity."""
    comparable = set(SPEED_UNITS) & {signal.quantity for signal in signals} or {signals[0].quantity}
    first: dict[str, int] = {}
    for place, signal in enumerate(signals):
        if signal.quantity in comparable:
            first.setdefault(signal.site, place)
    return list(first.values())


def _mode(pole: Pole, sites: list[Signal], swings: Floats) -> Mode:
    seen = np.abs(pole.instrument) ** 2 @ np.isfinite(swings)
    units = np.array([SPEED_UNITS.get(site.quantity, 1.0) for site in sites])
    shape = units * (pole.instrument @ np.nan_to_num(swings)) / np.where(seen > 0, seen, np.inf)
    largest = np.abs(shape).argmax()
    shape /= shape[largest] or 1
    shape[largest] = 1
    margin = damping_margin(pole)
    return Mode(
        pole.frequency_hz,
        pole.damping_ratio,
        (pole.damping_ratio - margin, pole.damping_ratio + margin),
        {site.site: complex(shape[k]) for k, site in enumerate(sites) if seen[k] > 0},
    )
