"""Forced oscillations whose amplitude or frequency moves, known by their envelope.

wandering   The frequency drifts while the amplitude stays put. A mode's amplitude comes and goes.
a burst     It rises out of quiet over several cycles, and then stays. A mode that is kicked is
            at its largest at once; one that is unstable grows by the same factor in each cycle;
            and a weak one under random load takes as long to rise as it then lasts.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from hil.arrays import Complexes, Floats
from hil.identify.meter.line import EDGE_S, Line, switches
from hil.identify.meter.prediction import Prediction
from hil.identify.meter.signals import complete_rows, runs

SHORTEST_WANDERING_S = 60.0
MOST_AMPLITUDE_SPREAD = 0.15
# In radians, as a multiple of the amplitude's spread.
LEAST_PHASE_SPREAD = 5.0
# Three time constants of a mode with 0.2 % damping.
CYCLES_TO_FADE = 240
ENVELOPE_S = 8.0

FRAME_S = 16.0
SHORTEST_BURST_S = 20.0
SHORTEST_QUIET_S = 8.0
QUIET_S = 60.0
SETTLING_S = 15.0
# Amplitudes, as multiples of the usual one in the quiet next to a burst.
LEAST_CONTRAST_TO_LOOK = 4.0
LEAST_CONTRAST_TO_FOLLOW = 5.0
LEAST_CONTRAST_TO_TELL = 6.0
LEAST_CONTRAST_TO_TIME = 12.0
MOST_STEADY_MISFIT = 2.5
# No grid is so unstable that it grows at this negative damping, and then levels off smoothly.
FASTEST_GROWTH = 0.015
# In standard deviations of the random walk that the amplitude makes afterwards.
LEAST_LEAP = 3.0
# How far the log of the amplitude must stand, halfway, above the straight line of a free decay.
LEAST_BULGE = 0.3
# Following an envelope takes this band out of the signals.
FOLLOWED_HZ = 0.04


def wandering_line(prediction: Prediction, near_hz: float) -> Line | None:
    step_s = prediction.step_s
    window = np.hanning(round(ENVELOPE_S / step_s) | 1)
    support = np.convolve(prediction.weights, window, "same")
    known = np.flatnonzero(support > 0.4 * window.sum())
    envelope = np.convolve(prediction.imitation(near_hz), window, "same")[known] / support[known]
    size = np.abs(envelope)
    if size.size * step_s < SHORTEST_WANDERING_S:
        return None
    if size.std() > MOST_AMPLITUDE_SPREAD * size.mean():
        return None
    phase = np.interp(np.arange(len(support)), known, np.unwrap(np.angle(envelope)))
    # Random load moves a mode's phase no more than its amplitude, and both only slowly.
    straight = np.polyval(np.polyfit(known, phase[known], 1), known)
    wanders = np.std(phase[known] - straight) > LEAST_PHASE_SPREAD * size.std() / size.mean()
    if not wanders and near_hz * size.size * step_s < CYCLES_TO_FADE:
        return None
    offsets_hz = np.diff(phase)[known[:-1]] / (2 * np.pi * step_s)
    low, high = near_hz + np.quantile(offsets_hz, [0.02, 0.98])
    return Line(
        near_hz + float(np.median(offsets_hz)),
        0,
        prediction.carrier(near_hz) * np.exp(1j * phase),
        wander_hz=float(high - low),
        range_hz=(float(low), float(high)),
    )


def loud_spells(step_s: float, signals: Floats) -> list[tuple[float, int, float]]:
    """The frequency, middle row and contrast of each peak that is far higher for a while."""
    length = round(FRAME_S / step_s)
    hop = length // 4
    changes = np.diff(signals, axis=0).astype(np.float32)
    if len(changes) < 2 * length:
        return []
    known = complete_rows(changes)
    window = np.hanning(length).astype(np.float32)
    cover = sliding_window_view(known, length)[::hop] @ window / window.sum()
    frames = sliding_window_view(np.nan_to_num(changes), length, axis=0)[::hop][cover > 0.8]
    if len(frames) < 6:
        return []
    spectra = fft.rfft(np.multiply(frames, window, order="C"), 2 * length)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=1) + 1e-30
    lasting = sliding_window_view(power, 4, axis=0).min(axis=2)
    loudest, frame = lasting.max(axis=0), lasting.argmax(axis=0)
    contrast = np.sqrt(loudest / np.quantile(power, 0.15, axis=0))
    is_peak = (loudest == ndimage.maximum_filter1d(loudest, 5)) & (
        contrast > LEAST_CONTRAST_TO_LOOK
    )
    is_peak[:2] = is_peak[-2:] = False
    middles = np.flatnonzero(cover > 0.8) * hop + length // 2
    spells = []
    for peak in sorted(np.flatnonzero(is_peak), key=lambda peak: -contrast[peak]):
        spell = power[frame[peak] : frame[peak] + 4].mean(axis=0)
        below, at, above = np.log(spell[peak - 1 : peak + 2])
        # A sinusoid's peak is as narrow as the window; a probe or a fault lifts a whole band.
        shoulder = min(spell[max(peak - 4, 0)], spell[min(peak + 4, len(spell) - 1)])
        if 2 * at > below + above and spell[peak] > 3 * shoulder:
            shift = np.clip((above - below) / (2 * (2 * at - below - above)), -1, 1)
            frequency_hz = float(peak + shift) / (2 * length * step_s)
            spells.append((frequency_hz, int(middles[frame[peak] + 2]), float(contrast[peak])))
    return spells


class Burst:
    """The envelope of the strongest swing near a frequency, over the loud spell about one row."""

    def __init__(self, step_s: float, signals: Floats, near_hz: float, row: int) -> None:
        self._step_s, self._near_hz = step_s, near_hz
        self._count = len(signals)
        # A whole number of cycles, so that neither slow drift nor the mirror frequency passes.
        self._width = round(max(2, np.ceil(4 * near_hz)) / near_hz / step_s)
        self._plain = np.exp(2j * np.pi * near_hz * step_s * np.arange(self._count))
        envelopes, self._known = self._envelopes(signals)
        near = envelopes[max(row - self._width, 0) : row + self._width]
        self._pattern = np.linalg.eigh(near.conj().T @ near)[1][:, -1]
        self._envelope = envelopes @ self._pattern
        self._size = size = np.abs(self._envelope)
        reach = round(SHORTEST_BURST_S / 2 / step_s)
        rough = self._above(0.4 * np.median(size[max(row - reach, 0) : row + reach]), row)
        self.level = float(np.quantile(size[rough], 0.75))
        self._before = self._usual(rough.start - round(QUIET_S / step_s), rough.start)
        self.quiet = min(
            self._before, self._usual(rough.stop, rough.stop + round(QUIET_S / step_s))
        )
        floor = np.clip(2.5 * self.quiet, 0.15 * self.level, 0.4 * self.level)
        self.rows = self._above(float(floor), row)

    def _envelopes(self, signals: Floats) -> tuple[Complexes, Floats]:
        from scipy.signal import fftconvolve  # slow to import, and the frame path never needs it

        changes = np.diff(signals, axis=0, prepend=np.nan)
        known = complete_rows(changes)
        window = np.hanning(self._width + 2)[1:-1]
        window /= window.sum()
        support = fftconvolve(known, window, "same")
        turned = np.where(known[:, None], changes, 0) / self._plain[:, None]
        envelopes = fftconvolve(turned, window[:, None], "same", axes=0)
        rows = np.flatnonzero(support > 0.7)
        if not len(rows):
            return 0 * envelopes, support > 0.7
        nearest = np.rint(np.interp(np.arange(self._count), rows, np.arange(len(rows)))).astype(int)
        return (envelopes[rows] / support[rows, None])[nearest], support > 0.7

    def _above(self, floor: float, row: int) -> slice:
        loud = self._size >= floor
        loud[row] = True
        for start, stop in runs(~loud):
            loud[start:stop] = stop - start < self._width and start > 0 and stop < self._count
        start, stop = next(run for run in runs(loud) if run[0] <= row < run[1])
        return slice(start, self._count if stop > self._count - self._width // 2 else stop)

    def _usual(self, start: int, stop: int) -> float:
        rows = slice(max(start, 0), stop)
        sizes = self._size[rows][self._known[rows]]
        enough = len(sizes) * self._step_s >= SHORTEST_QUIET_S
        return float(np.median(sizes)) if enough else np.inf

    @property
    def stands_out(self) -> bool:
        known_s = self._known[self.rows].sum() * self._step_s
        return known_s >= SHORTEST_BURST_S and self.level > LEAST_CONTRAST_TO_FOLLOW * self.quiet

    def is_ring_down(self) -> bool:
        """Whether it is at its largest at once, and from there dies away as a mode does."""
        settled = self.rows.start + int(np.argmax(self._known[self.rows])) + 3 * self._width // 4
        size = self._size[settled : self.rows.stop]
        if len(size) < self._width or size.min() <= 0:
            return False
        rows = np.arange(len(size))
        decay = np.exp(np.polyval(np.polyfit(rows, np.log(size), 1, w=size), rows))
        tolerance = min(max(self.quiet, 0.03 * self.level), 0.08 * self.level)
        return bool(decay[-1] < 0.6 * decay[0] and np.std(size - decay) < tolerance)

    def hesitation(self) -> float:
        """The time to rise from 12 to 35 % of its level, over the time from there to 70 %.

        It is 0 if the rise is not in the data, starts within the ambient swing, or is too quick
        for its shape to show.
        """
        high = self.rows.start + int(np.argmax(self._size[self.rows] >= 0.7 * self.level))
        low, middle = (
            int(np.flatnonzero(self._size[:high] < share * self.level).max(initial=0))
            for share in (0.12, 0.35)
        )
        ambient = self._usual(low - round(QUIET_S / self._step_s), low)
        is_seen = self.level > LEAST_CONTRAST_TO_TIME * ambient and self._known[low:high].all()
        return (middle - low) / (high - middle) if is_seen and high - low > 1.5 * self._width else 0

    def others(self) -> tuple[slice, ...]:
        """The other spells in which the same swing is loud."""
        loud = ndimage.maximum_filter1d(self._size > 0.3 * self.level, 2 * self._width)
        spells = (slice(*run) for run in runs(loud))
        return tuple(s for s in spells if s.stop < self.rows.start or s.start > self.rows.stop)

    def outlasts(self, line: Line, rest: Floats) -> bool:
        """Whether `rest`, the signals less a plain sinusoid, holds more of it than a ring-down."""
        envelopes, known = self._envelopes(rest)
        left = np.abs(envelopes @ self._pattern)
        known[line.start : line.start + round(SETTLING_S / self._step_s)] = False
        during = slice(self.rows.start, line.rows.stop)
        left = left[during][known[during]]
        tolerance = max(MOST_STEADY_MISFIT * self.quiet, 0.06 * self.level)
        if len(left) and np.quantile(left, 0.85) > tolerance:
            return True
        return line.rows.stop < self.rows.stop == self._count and self._size[-1] > 0.4 * self.level

    def is_driven(self, inputs: Floats) -> bool:
        """Whether it rose as no mode can, and no known input rose with it."""
        if not self.stands_out or self.level < LEAST_CONTRAST_TO_TELL * self._before:
            return False
        size, known, width = self._size[self.rows], self._known[self.rows], self._width
        # By then the window has passed over a kick at the start.
        settled = int(np.argmax(known)) + width // 2
        kicked = size[settled - width // 8 : settled + width // 4].mean()
        for high, _ in runs(size >= 0.7 * self.level):
            low = int(np.flatnonzero(size[:high] < 0.3 * self.level).max(initial=0))
            if not self._is_sudden(low, high):
                continue
            if low > settled:
                driven = known[low:high].all() and self._is_leap(low, high)
            else:
                driven = kicked < 0.6 * self.level and self._is_leap(low, high)
                driven = driven or self._swells(self.rows.start + settled)
            if driven:
                return not self._follows(inputs)
        return False

    def _is_sudden(self, low: int, high: int) -> bool:
        """Whether a rise is too fast for an unstable mode, and brief beside what follows it."""
        after = self._size[self.rows][high:]
        rise_s = max(high - low, 1) * self._step_s
        held_s = np.count_nonzero(after > 0.6 * self.level) * self._step_s
        growth = np.log(0.7 / 0.3) / (2 * np.pi * self._near_hz * rise_s)
        lasts = held_s >= max(SHORTEST_BURST_S, 4 * rise_s) and len(after) >= 2 * self._width
        return bool(growth >= FASTEST_GROWTH and lasts)

    def _is_leap(self, low: int, high: int) -> bool:
        """Whether a rise is too large a step for the random walk that follows it."""
        after = self._size[self.rows][high:]
        # Other modes ripple the envelope over short lags, and the forcing moves it over long ones.
        lags = [lag for lag in (self._width, 3 * self._width) if 2 * lag <= len(after)]
        drift = min(
            1.48 * np.median(np.abs(after[lag:] - after[:-lag])) * np.sqrt(self._width / lag)
            for lag in lags
        )
        by_chance = drift * np.sqrt(max((high - low) / self._width, 1))
        return bool(0.4 * self.level > LEAST_LEAP * by_chance)

    def _swells(self, start: int) -> bool:
        """Whether the amplitude bulges while the phase holds. Random load moves the two alike."""
        envelope = self._envelope[start : self.rows.stop]
        size, time = np.abs(envelope), np.linspace(-1, 1, len(envelope))
        if size.min() <= 0:
            return False
        logs = np.column_stack([np.log(size), np.unwrap(np.angle(envelope))])
        _, (slope, _), (bulge, bend) = np.polynomial.polynomial.polyfit(time, logs, 2, w=size)
        least = max(LEAST_BULGE, 3 * abs(bend), 3 * self._before / self.level)
        return bool(-bulge > least and abs(slope) < -1.5 * bulge)

    def _follows(self, inputs: Floats) -> bool:
        if not inputs.size:
            return False
        power = np.abs(self._envelopes(inputs)[0]) ** 2
        before = power[max(self.rows.start - round(QUIET_S / self._step_s), 0) : self.rows.start]
        return bool((power[self.rows].mean(axis=0) > 4 * np.median(before, axis=0)).any())

    def line(self) -> Line:
        """The line that follows the envelope."""
        envelope = ndimage.gaussian_filter1d(self._envelope, self._width / 8)[self.rows]
        lag = min(2 * self._width, len(envelope) // 2)
        phase = np.unwrap(np.angle(envelope))
        offsets_hz = (phase[lag:] - phase[:-lag]) / (2 * np.pi * lag * self._step_s)
        least = sliding_window_view(np.abs(envelope), lag + 1).min(axis=1)
        offsets_hz = offsets_hz[least >= min(0.4 * self.level, least.max())]
        low, middle, high = np.quantile(offsets_hz, [0.1, 0.5, 0.9], method="nearest")
        return Line(
            self._near_hz + float(middle),
            self.rows.start,
            envelope * self._plain[self.rows] / self.level,
            switches(self.rows, self._count, round(EDGE_S / 2 / self._step_s)),
            max(float(high - low), FOLLOWED_HZ),
            (self._near_hz + float(low), self._near_hz + float(high)),
        )
