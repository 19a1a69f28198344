"""Noticing from the measurements alone that the grid is no longer the one that was identified.

An outage or a new dispatch moves the steady angles between sites. A change of controls may not,
but it moves the poles. Neither test depends on how hard the loads shake the grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hil.arrays import Floats, Stored
from hil.identify.ensemble import MOST_PATTERNS, Ensemble
from hil.identify.meter.lines import find_lines, remove_lines
from hil.identify.record import Record

STEADY_S = 15.0
LEAST_SHIFT_RAD = np.radians(2.0)
DRIFT_S = 300.0
CONFIRM_S = 40.0
RING_DOWN_ENERGY = 9.0
WATCHED_DAMPING = 0.2
STANDARD_ERRORS = 6.0
LEAST_POLE_MOVE = 0.05
"""As a share of the pole's size: five points of damping, or 5 % of frequency."""


@dataclass(frozen=True)
class Baseline:
    """A fingerprint of the grid under a law."""

    angles_rad: Stored
    """The steady angle of each site relative to the others."""
    lags: int
    poles: Stored
    """A row for each lightly damped pole z of the closed loop: Re z, Im z."""
    coordinates: Stored
    """For each pole two rows, real and imaginary, from the last `lags` signals to its amplitude."""


def steady_baseline(record: Record) -> Baseline:
    """The operating point alone, which needs no model."""
    return Baseline(np.nanmean(record.angles_rad, axis=0), 0, np.empty((0, 2)), np.empty((0, 0)))


def full_baseline(record: Record, ensemble: Ensemble, gain: Floats) -> Baseline:
    """The operating point, and the poles of the loop u = gain · y."""
    fit = ensemble.fits[-1]
    multipliers, left = np.linalg.eig(fit.transition(gain).T)
    poles = np.log(multipliers + 1e-12 + 0j) / fit.step_s
    watched = sorted(
        {
            int(np.abs(poles - each.pole).argmin())
            for each in ensemble.candidates(gain)
            if each.damping_ratio < WATCHED_DAMPING
        }
    )
    # With no probe u = gain · y, so the weights on past commands become weights on past signals.
    own, commanded = np.hsplit(left[:, watched].T, [fit.lags * fit.outputs])
    weights = commanded.reshape(len(watched), fit.input_lags, fit.inputs) @ gain
    weights[:, : fit.lags] += own.reshape(len(watched), fit.lags, fit.outputs)
    weights = weights @ ensemble.basis
    return Baseline(
        steady_baseline(record.last(DRIFT_S)).angles_rad,
        fit.input_lags,
        np.column_stack([multipliers[watched].real, multipliers[watched].imag]),
        np.stack([weights.real, weights.imag], axis=1),
    )


def angle_change(record: Record, baseline: Baseline, sites: tuple[str, ...]) -> str | None:
    """How the steady angles differ from the baseline's, if by more than they wander."""
    recent = record.last(STEADY_S)
    if recent.usable_s < STEADY_S / 2:
        return None
    # Whole turns are lost across a restart or a long gap, and mean nothing.
    apart = np.nanmean(recent.angles_rad, axis=0) - baseline.angles_rad
    shift = np.angle(np.exp(1j * (apart - apart[0])))
    ahead, behind = int(shift.argmax()), int(shift.argmin())
    between = recent.angles_rad[:, ahead] - recent.angles_rad[:, behind]
    # A ring-down's mean over this window errs by much less than its standard deviation.
    if np.ptp(shift) < LEAST_SHIFT_RAD + 1.5 * np.nanstd(between):
        return None
    degrees = np.degrees(np.ptp(shift))
    return f"the angle from {sites[behind]} to {sites[ahead]} has moved by {degrees:.1f}°"


def pole_change(record: Record, baseline: Baseline) -> str | None:
    """Which pole has moved, and stays so. The record must be of the baseline's loop, unprobed."""
    signals = _ambient(record)
    confirming = round(CONFIRM_S / record.step_s)
    if not all(_moved(part, baseline, record.step_s) for part in (signals[:-confirming], signals)):
        return None
    # A forced oscillation reads as a pole with no damping. It is slow to find, so it comes last.
    lines = find_lines(record.step_s, signals[:, : min(record.sites - 1, MOST_PATTERNS)])
    return _moved(remove_lines(signals, lines), baseline, record.step_s)


def _ambient(record: Record) -> Floats:
    """The signals without ring-downs, in which one large mode drowns the rest and limits act."""
    signals = record.signals - np.nanmean(record.signals, axis=0)
    energy = np.nan_to_num(np.sum(signals[:, : record.sites] ** 2, axis=1))
    energy = ndimage.uniform_filter1d(energy, round(STEADY_S / 3 / record.step_s))
    signals[energy > RING_DOWN_ENERGY * np.median(energy)] = np.nan
    return signals


def _moved(signals: Floats, baseline: Baseline, step_s: float) -> str | None:
    """Each pole's amplitude obeys a[k+1] = z a[k] + noise, so one division measures z again."""
    if not len(baseline.poles) or len(signals) <= baseline.lags:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(signals, baseline.lags, axis=0)[..., ::-1]
    real, imaginary = np.einsum("ksl,pcls->cpk", windows, baseline.coordinates, optimize=True)
    for pole, amplitude in zip(baseline.poles @ [1, 1j], real + 1j * imaginary, strict=True):
        known = np.isfinite(amplitude[1:] * amplitude[:-1])
        before, after = amplitude[:-1][known], amplitude[1:][known]
        energy = np.vdot(before, before).real
        if len(before) * step_s < STEADY_S or not energy > 0:
            continue
        measured = np.vdot(before, after) / energy
        error = np.std(after - measured * before) / np.sqrt(energy)
        old, new = np.log([pole, measured])
        if abs(new - old) > max(STANDARD_ERRORS * error, LEAST_POLE_MOVE * abs(old)):
            old_hz, new_hz = np.array([old.imag, new.imag]) / (2 * np.pi * step_s)
            return (
                f"the mode at {old_hz:.2f} Hz and {-old.real / abs(old):.1%} now reads "
                f"{new_hz:.2f} Hz and {-new.real / abs(new):.1%}"
            )
    return None
