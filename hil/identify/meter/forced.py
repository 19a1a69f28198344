"""Name the forced oscillations of a recording: frequency, place and size."""

import numpy as np

from hil.arrays import Floats
from hil.identify.meter.lines import Line
from hil.identify.meter.signals import ANGLES, SPEED_UNITS, Signal
from hil.identify.meter.spectrum import Spectrum, narrow_peaks
from hil.identify.mode import ForcedOscillation

SAME_LINE_HZ = 0.02


def name_forced(
    signals: list[Signal],
    spectra: list[Spectrum],
    slow: Floats,
    lines: list[Line],
    step_s: float,
    factor: int,
    top_hz: float,
) -> list[ForcedOscillation]:
    """Join the lines of `slow`, thinned by `factor`, to those of the spectra above `top_hz`."""
    fast = _fast_lines(signals, spectra, step_s, top_hz)
    rate_hz = 1 / (step_s * factor)
    aliases_hz = [abs((line.frequency_hz + rate_hz / 2) % rate_hz - rate_hz / 2) for line in fast]
    forced: list[ForcedOscillation] = []
    for line in lines:
        taken_hz = aliases_hz + [other.frequency_hz for other in forced]
        if line.frequency_hz <= top_hz and not _among(line.frequency_hz, taken_hz):
            turn = line.frequency_hz * step_s
            passed = (np.sinc(turn * factor) / np.sinc(turn)) ** 2
            sizes = dict(enumerate(line.amplitudes(slow) / passed))
            forced.append(_strongest(signals, line.frequency_hz, sizes, step_s))
    return sorted(forced + fast, key=lambda line: line.frequency_hz)


def _among(frequency_hz: float, others_hz: list[float]) -> bool:
    return any(abs(frequency_hz - other_hz) < SAME_LINE_HZ for other_hz in others_hz)


def _fast_lines(
    signals: list[Signal], spectra: list[Spectrum], step_s: float, above_hz: float
) -> list[ForcedOscillation]:
    peaks = [
        (prominence, frequency_hz, place, amplitude)
        for place, spectrum in enumerate(spectra)
        for frequency_hz, amplitude, prominence in narrow_peaks(spectrum, above_hz)
    ]
    sizes_at: dict[float, dict[int, float]] = {}
    for _, frequency_hz, place, amplitude in sorted(peaks, reverse=True):
        same = (known_hz for known_hz in sizes_at if _among(frequency_hz, [known_hz]))
        sizes_at.setdefault(next(same, frequency_hz), {})[place] = amplitude
    return [_strongest(signals, *line, step_s) for line in sizes_at.items()]


def _strongest(
    signals: list[Signal], frequency_hz: float, sizes: dict[int, float], step_s: float
) -> ForcedOscillation:
    """Compare speeds where there are any, as sizes in other units cannot be ranked among them."""
    speeds = {k: size * SPEED_UNITS.get(signals[k].quantity, 0.0) for k, size in sizes.items()}
    if not any(speeds.values()):
        quantity = signals[next(iter(sizes))].quantity
        speeds = {k: size for k, size in sizes.items() if signals[k].quantity == quantity}
    place = max(speeds, key=speeds.__getitem__)
    amplitude = sizes[place]
    if signals[place].quantity in ANGLES:
        amplitude *= step_s / (2 * np.sin(np.pi * frequency_hz * step_s))
    return ForcedOscillation(frequency_hz, signals[place].column, float(amplitude))


def harmonic_notes(forced: list[ForcedOscillation]) -> list[str]:
    notes = []
    rest_hz = [line.frequency_hz for line in forced]
    while rest_hz:
        base_hz = rest_hz.pop(0)
        multiples = [
            other_hz
            for other_hz in rest_hz
            if other_hz > 1.5 * base_hz
            and abs(other_hz - round(other_hz / base_hz) * base_hz) < 0.002 * other_hz
        ]
        if multiples:
            listed = ", ".join(f"{other_hz:.3f}" for other_hz in multiples)
            notes.append(f"The forced oscillation at {base_hz:.3f} Hz has harmonics: {listed} Hz.")
            rest_hz = [other_hz for other_hz in rest_hz if other_hz not in multiples]
    return notes
