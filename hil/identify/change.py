"""Noticing from the measurements alone that the grid is no longer the one that was identified.

An outage or a new dispatch moves the steady angles between sites. A change of controls may not,
but it moves the poles. Neither test depends on how hard the loads shake the grid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hil.arrays import Complexes, Floats, Stored
from hil.identify.ensemble import MOST_PATTERNS, Ensemble
from hil.identify.meter.lines import find_lines, remove_lines
from hil.identify.record import Record

STEADY_S = 15.0
LEAST_SHIFT_RAD = np.radians(6.0)
"""Loads and frequency regulation alone move the benchmark's angles by up to 5°."""
DRIFT_S = 300.0
CONFIRM_S = 40.0
RING_DOWN_ENERGY = 9.0
WATCHED_DAMPING = 0.2
STANDARD_ERRORS = 6.0
LEAST_MOVE = 0.05
"""As a share of the pole's size: five points of damping, or 5 % of frequency."""
LEAST_MOVE_FROM_MODEL = 0.15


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
    calibrated: bool = False
    """The poles are as read from ambient data, and no longer as the model gave them."""

    @property
    def multipliers(self) -> Complexes:
        return self.poles.reshape(-1, 2) @ np.array([1, 1j])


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


def calibrated(record: Record, baseline: Baseline) -> Baseline:
    """With the poles read in the way that later readings are, so that the model's error cancels."""
    readings, errors = _readings(_ambient(record), baseline, record.step_s)
    poles = np.column_stack([readings.real, readings.imag])
    return replace(baseline, poles=poles, calibrated=bool(np.isfinite(errors).all()))


def _ambient(record: Record) -> Floats:
    """The signals without ring-downs, in which one large mode drowns the rest and limits act."""
    signals = record.signals - np.nanmean(record.signals, axis=0)
    energy = np.nan_to_num(np.sum(signals[:, : record.sites] ** 2, axis=1))
    energy = ndimage.uniform_filter1d(energy, round(STEADY_S / 3 / record.step_s))
    signals[energy > RING_DOWN_ENERGY * np.median(energy)] = np.nan
    return signals


def _moved(signals: Floats, baseline: Baseline, step_s: float) -> str | None:
    least = LEAST_MOVE if baseline.calibrated else LEAST_MOVE_FROM_MODEL
    readings, errors = _readings(signals, baseline, step_s)
    for old, new, error in zip(np.log(baseline.multipliers), np.log(readings), errors, strict=True):
        if abs(new - old) > max(STANDARD_ERRORS * error, least * abs(old)):
            old_hz, new_hz = np.array([old.imag, new.imag]) / (2 * np.pi * step_s)
            return (
                f"the mode at {old_hz:.2f} Hz and {-old.real / abs(old):.1%} now reads "
                f"{new_hz:.2f} Hz and {-new.real / abs(new):.1%}"
            )
    return None


def _readings(signals: Floats, baseline: Baseline, step_s: float) -> tuple[Complexes, Floats]:
    """Each pole z and its standard error. Its amplitude obeys a[k+1] = z a[k] + noise."""
    unread = baseline.multipliers, np.full(len(baseline.poles), np.inf)
    if not len(baseline.poles) or len(signals) <= baseline.lags:
        return unread
    windows = np.lib.stride_tricks.sliding_window_view(signals, baseline.lags, axis=0)[..., ::-1]
    real, imaginary = np.einsum("ksl,pcls->ckp", windows, baseline.coordinates, optimize=True)
    amplitudes = real + 1j * imaginary
    known = np.isfinite(amplitudes[1:, 0] * amplitudes[:-1, 0])
    before, after = amplitudes[:-1][known], amplitudes[1:][known]
    energy = np.sum(np.abs(before) ** 2, axis=0)
    if len(before) * step_s < STEADY_S or not energy.all():
        return unread
    readings = np.sum(before.conj() * after, axis=0) / energy
    return readings, np.std(after - readings * before, axis=0) / np.sqrt(energy)
