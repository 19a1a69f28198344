"""Power spectra of series with gaps, and the narrow lines that stand out of them."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, special

from hil.arrays import Floats
from hil.identify.meter.signals import haste

SEGMENT_S = 60.0
PEAK_SEGMENT_S = 40.0
# A line fills 2 bins either side of its own under a Hann window. A mode also lifts these.
SHOULDER_BINS = range(3, 11)
LEAST_PROMINENCE = 6.0
FALSE_ALARM_PER_BIN = 1e-9


@dataclass(frozen=True)
class Spectrum:
    frequency_hz: Floats
    density: Floats
    averages: float
    """How many independent segments the estimate is worth."""


def welch(step_s: float, values: Floats, segment_s: float = SEGMENT_S) -> Spectrum:
    """Average half-overlapping segments. NaN is a gap.

    The spectrum is that of the differences, scaled back: cutting a gap out of a slowly wandering
    series would spill its power over every frequency.
    """
    changes = np.diff(values)
    length = min(round(segment_s / step_s), len(changes))
    segments = sliding_window_view(changes, length)[:: length // 2]
    windows = np.hanning(length) * np.isfinite(segments)
    power = np.abs(fft.rfft(np.nan_to_num(segments) * windows)[:, 1:]) ** 2
    frequency_hz = fft.rfftfreq(length, step_s)[1:]
    weight = max(float(np.sum(windows**2)), 1.0)
    density = 2 * step_s * power.sum(axis=0) / weight
    density /= (2 * np.sin(np.pi * frequency_hz * step_s)) ** 2
    return Spectrum(frequency_hz, density, max(1.0, 0.9 * weight / (0.375 * length)))


def strongest_peak(
    step_s: float, signals: list[Floats], band_hz: tuple[float, float]
) -> float | None:
    """The frequency of the highest peak in the band that stands clear of the valleys beside it."""
    from scipy.signal import find_peaks  # slow to import, and the frame path never needs it

    # With as much gap before and after, the ends count as much as the middle.
    segment_s = PEAK_SEGMENT_S * haste(step_s)
    ends = round(segment_s / step_s / 2)
    spectra = [welch(step_s, np.pad(x, ends, constant_values=np.nan), segment_s) for x in signals]
    frequency_hz, averages = spectra[0].frequency_hz, max(each.averages for each in spectra)
    density = ndimage.gaussian_filter1d(sum(each.density for each in spectra), 0.5)
    least = np.log(2) + 3 / np.sqrt(averages)
    peaks = find_peaks(np.log(density + 1e-300), prominence=least)[0]
    peaks = peaks[(band_hz[0] <= frequency_hz[peaks]) & (frequency_hz[peaks] <= band_hz[1])]
    if not len(peaks):
        return None
    lobe = peaks[density[peaks].argmax()] + np.arange(-1, 2)
    return float(np.average(frequency_hz[lobe], weights=density[lobe]))


def narrow_peaks(spectrum: Spectrum, above_hz: float) -> list[tuple[float, float, float]]:
    """The frequency, amplitude and prominence of each peak as narrow as the window allows."""
    reach, width = SHOULDER_BINS[-1], len(SHOULDER_BINS)
    around = sliding_window_view(spectrum.density, 2 * reach + 1)
    shoulder = np.maximum(around[:, :width].mean(axis=1), around[:, -width:].mean(axis=1))
    freedom = 2 * spectrum.averages
    chance = special.fdtri(freedom, freedom * width, 1 - FALSE_ALARM_PER_BIN)
    # Rounding errors of a noiseless signal are periodic too.
    shoulder = np.maximum(shoulder, 1e-12 * spectrum.density.max())
    stands_out = around[:, reach] > max(chance, LEAST_PROMINENCE) * shoulder
    peaks = []
    for place in np.flatnonzero(stands_out & (around.argmax(axis=1) == reach)):
        lobe = slice(place + reach - 2, place + reach + 3)
        excess = np.maximum(spectrum.density[lobe] - shoulder[place], 0)
        frequency_hz = float(np.average(spectrum.frequency_hz[lobe], weights=excess))
        amplitude = float(np.sqrt(2 * excess.sum() * spectrum.frequency_hz[0]))
        if frequency_hz > above_hz:
            peaks.append((frequency_hz, amplitude, float(around[place, reach] / shoulder[place])))
    return peaks
