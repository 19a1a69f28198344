"""What must be taken out of a record before a linear model can be read from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hil.arrays import Bools, Floats
from hil.identify.meter.channels import condense
from hil.identify.meter.events import find_events
from hil.identify.meter.lines import Line, find_lines, remove_lines
from hil.identify.mode import BAND_HZ
from hil.identify.record import Record

HISS = 1e-3
"""Noise of this share of the swing is added. A simulator's signals can be predicted almost
exactly, and then numerical dust would outrank the modes."""
LINEAR_RAD, UNUSUAL = np.radians(6), 4.0
"""A swing between two sites that is past this angle, and this many times the usual one, is left
out. It is far from linear, and would outweigh all the rest of the record."""
MOST_SETTLING_S, OFF_COURSE = 30.0, 6.0
"""After a change the grid's frequency is settling while it is off by so many times its wander."""
_CYCLE_S = 4.0
_LEAST_FOR_LINES_S = 25.0


class Part(NamedTuple):
    """A record of the chosen sites without its steps, large swings and forced oscillations."""

    outputs: Floats
    signals: Floats
    commands: Floats
    lines: list[Line]

    @property
    def known(self) -> Bools:
        return np.isfinite(self.outputs.sum(axis=1) + self.commands.sum(axis=1))

    @property
    def squared_swing(self) -> Floats:
        """One column: the widest angle of the strongest pattern, squared."""
        angles = np.hsplit(self.signals, 2)[1]
        known = np.nan_to_num(angles)
        pattern = np.linalg.eigh(known.T @ known)[1][:, -1:]
        return (angles @ pattern * np.ptp(pattern)) ** 2

    def swings_past(self, earlier: Record) -> bool:
        """Whether it holds a swing that would have been left out of the earlier record."""
        now, then = (_swing_rad(each.signals, earlier.step_s) for each in (self, earlier))
        return bool(np.any(now > _linear_rad(then)))


def settling_s(record: Record, earlier: Record) -> float:
    """How much of a record's start, after a change, is no small motion about the new state.

    What follows is the ring-down, which tells more of the modes than any later part.
    """
    step_s, rows = record.step_s, round(MOST_SETTLING_S / record.step_s)
    large = _swing_rad(record.signals, step_s) > _linear_rad(_swing_rad(earlier.signals, step_s))
    speed = record.mean_speed[:, 0]
    known = np.isfinite(speed)
    later = speed[known][known.sum() // 2 :]
    off = np.where(known, speed - later.mean(), 0.0)
    drift = ndimage.uniform_filter1d(off, round(_CYCLE_S / step_s))
    moving = (large | (np.abs(drift) > OFF_COURSE * later.std()))[:rows]
    return float((np.flatnonzero(moving).max(initial=-1) + 1) * step_s)


def without_large_swings(record: Record) -> Record:
    """The record itself if it has none."""
    large = _is_large(record.signals, record.step_s)
    if not large.any():
        return record
    return replace(record, signals=np.where(large[:, None], np.nan, record.signals))


def _is_large(signals: Floats, step_s: float) -> Bools:
    swing_rad = _swing_rad(signals, step_s)
    return swing_rad > _linear_rad(swing_rad)


def _swing_rad(signals: Floats, step_s: float) -> Floats:
    """The widest angle between two sites within a cycle of each row. NaN in a gap."""
    spread_rad = np.ptp(np.hsplit(signals, 2)[1], axis=1)
    widest = ndimage.maximum_filter1d(np.nan_to_num(spread_rad), round(_CYCLE_S / step_s))
    return np.where(np.isnan(spread_rad), np.nan, widest)


def _linear_rad(swing_rad: Floats) -> float:
    known = swing_rad[np.isfinite(swing_rad)]
    return float(max(LINEAR_RAD, UNUSUAL * np.median(known))) if len(known) else np.inf


def cleaned(record: Record, patterns: Floats) -> Part:
    """The loop is linear, so taking a line out of everything leaves its relations as they were."""
    outputs = np.hstack([record.angles_rad @ patterns.T, record.mean_speed])
    speeds, angles = (half @ patterns.T for half in np.hsplit(record.signals, 2))
    blank = np.isnan(outputs.sum(axis=1) + speeds.sum(axis=1))
    if blank.all():
        return Part(outputs * np.nan, record.signals, record.commands_pu, [])
    blank |= _is_large(np.where(blank[:, None], np.nan, record.signals), record.step_s)
    sizes = np.r_[np.full(len(patterns), np.nanstd(angles)), np.nanstd(speeds)]
    outputs += HISS * (sizes + 1e-12) * np.random.default_rng(0).standard_normal(outputs.shape)
    speeds[blank] = np.nan
    lines: list[Line] = []
    if np.nanstd(speeds) > 0 and (~blank).sum() * record.step_s >= _LEAST_FOR_LINES_S:
        strongest = condense(speeds)
        blank |= find_events(record.step_s, strongest).any(axis=1)
        strongest[blank] = np.nan
        feedback = record.commands_pu - record.probes_pu
        acted = np.nan_to_num(feedback).any(axis=0)
        lines = find_lines(record.step_s, strongest, record.probes_pu, feedback[:, acted])
    # One that is too faint to be named would still pass for a weak mode.
    harmonics = [line.harmonic for line in lines if line.frequency_hz < BAND_HZ[1] / 2]
    parts = outputs, record.signals, record.commands_pu
    outputs, signals, commands = (
        remove_lines(np.where(blank[:, None], np.nan, each), lines + harmonics) for each in parts
    )
    return Part(outputs, signals, commands, lines)
