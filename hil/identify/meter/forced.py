"""Name the forced oscillations of a recording: frequency, place, size, span and harmonics."""

from dataclasses import replace

import numpy as np

from hil.arrays import Bools, Floats
from hil.identify.meter.lines import Line
from hil.identify.meter.signals import ANGLES, SPEED_UNITS, Signal
from hil.identify.meter.spectrum import narrow_peaks, welch
from hil.identify.mode import BAND_HZ, ForcedOscillation

SAME_LINE_HZ = 0.02
NOTABLE_WANDER_HZ = 0.05
BLOCK_S = 2.0
# A fast line has a span of its own if it is this many times as large there as elsewhere.
LEAST_CONTRAST = 3.0


def name_forced(
    step_s: float,
    signals: list[Signal],
    slow: Floats,
    events: Bools,
    lines: list[Line],
    factor: int,
) -> list[ForcedOscillation]:
    """Join the lines of `slow`, thinned by `factor`, to those of the spectra above the modes."""
    fast = _fast_lines(step_s, signals, events, factor)
    rate_hz = 1 / (step_s * factor)
    aliases_hz = [abs((line.frequency_hz + rate_hz / 2) % rate_hz - rate_hz / 2) for line in fast]
    first_s = int(np.isfinite(slow).any(axis=1).argmax()) / rate_hz
    forced: list[ForcedOscillation] = []
    for line in lines:
        if line.frequency_hz > BAND_HZ[1] or _among(line.frequency_hz, aliases_hz):
            continue
        turn = line.frequency_hz * step_s
        passed = (np.sinc(turn * factor) / np.sinc(turn)) ** 2
        sizes = dict(enumerate(line.amplitudes(slow) / passed))
        named = _strongest(signals, line.frequency_hz, sizes, step_s)
        start_s = max(line.rows.start / rate_hz, first_s if first_s > 1 else 0.0)
        end_s = min(line.rows.stop / rate_hz, step_s * len(signals[0].values))
        _add(forced, replace(named, start_s=start_s, end_s=end_s))
    return _with_harmonics(sorted(forced + fast, key=lambda line: (line.frequency_hz, _span(line))))


def _span(line: ForcedOscillation) -> tuple[float, float]:
    return line.start_s or 0.0, line.end_s or 0.0


def _add(forced: list[ForcedOscillation], new: ForcedOscillation) -> None:
    """Pieces of one oscillation become one. If it comes back after a pause, it is listed again."""
    start_s, end_s = _span(new)
    for place, known in enumerate(forced):
        first_s, last_s = _span(known)
        if _among(new.frequency_hz, [known.frequency_hz]) and (
            start_s < last_s + 5 and first_s < end_s + 5
        ):
            # What was found later, and is far smaller, is the remainder of the first.
            if new.amplitude > 0.3 * known.amplitude or new.strongest_at != known.strongest_at:
                first_s, last_s = min(first_s, start_s), max(last_s, end_s)
            forced[place] = replace(known, start_s=first_s, end_s=last_s)
            return
    forced.append(new)


def _among(frequency_hz: float, others_hz: list[float]) -> bool:
    return any(abs(frequency_hz - other_hz) < SAME_LINE_HZ for other_hz in others_hz)


def _fast_lines(
    step_s: float, signals: list[Signal], events: Bools, factor: int
) -> list[ForcedOscillation]:
    def without_events(place: int) -> Floats:
        values = signals[place].values
        return np.where(events[:, place].repeat(factor)[: len(values)], np.nan, values)

    if step_s * BAND_HZ[1] > 0.48:
        return []
    peaks = [
        (prominence, frequency_hz, place, amplitude)
        for place in range(len(signals))
        for frequency_hz, amplitude, prominence in narrow_peaks(
            welch(step_s, without_events(place)), BAND_HZ[1]
        )
    ]
    sizes_at: dict[float, dict[int, float]] = {}
    clearest: dict[float, int] = {}
    for _, frequency_hz, place, amplitude in sorted(peaks, reverse=True):
        same = (known_hz for known_hz in sizes_at if _among(frequency_hz, [known_hz]))
        frequency_hz = next(same, frequency_hz)
        sizes_at.setdefault(frequency_hz, {})[place] = amplitude
        clearest.setdefault(frequency_hz, place)
    lines = []
    for frequency_hz, sizes in sizes_at.items():
        line = _strongest(signals, frequency_hz, sizes, step_s)
        start_s, end_s = _fast_span(step_s, without_events(clearest[frequency_hz]), frequency_hz)
        # The spectrum is a mean over all of the recording.
        share = (end_s - start_s) / (step_s * len(signals[0].values))
        amplitude = line.amplitude / share**0.5
        lines.append(replace(line, amplitude=amplitude, start_s=start_s, end_s=end_s))
    return lines


def _fast_span(step_s: float, values: Floats, frequency_hz: float) -> tuple[float, float]:
    """From the first to the last stretch in which a line is far larger than in the rest."""
    duration_s, rows = step_s * len(values), round(BLOCK_S / step_s)
    changes = np.diff(values)[: (len(values) - 1) // rows * rows].reshape(-1, rows)
    wave = np.hanning(rows) * np.exp(2j * np.pi * frequency_hz * step_s * np.arange(rows))
    blocks = np.flatnonzero(np.isfinite(changes).all(axis=1))
    sizes = np.abs(changes[blocks] @ wave)
    if len(sizes) < 10:
        return 0.0, duration_s
    level = np.sort(sizes)[-5]
    sums = np.r_[0, np.cumsum(sizes - level / 2)]
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: stop + 1].argmin())
    outside = np.r_[sizes[:start], sizes[stop:]]
    if len(outside) < 3 or stop == start or np.sqrt(np.mean(outside**2)) * LEAST_CONTRAST > level:
        return 0.0, duration_s
    end_s = duration_s if stop == len(sizes) else float(blocks[stop - 1] + 1) * rows * step_s
    return float(blocks[start]) * rows * step_s if start else 0.0, end_s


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
    return ForcedOscillation(float(frequency_hz), signals[place].column, float(amplitude))


def _with_harmonics(forced: list[ForcedOscillation]) -> list[ForcedOscillation]:
    """Each is listed with the lowest line, present at the same time, that it is a multiple of."""
    named = []
    taken: set[int] = set()
    for place, base in enumerate(forced):
        multiples = [
            other
            for other in range(place + 1, len(forced))
            if taken.isdisjoint((place, other)) and _is_multiple(forced[other], base)
        ]
        taken.update(multiples)
        named.append(replace(base, harmonics_hz=[forced[k].frequency_hz for k in multiples]))
    return named


def _is_multiple(other: ForcedOscillation, base: ForcedOscillation) -> bool:
    starts_s, ends_s = zip(_span(other), _span(base), strict=True)
    shared_s, order = min(ends_s) - max(starts_s), round(other.frequency_hz / base.frequency_hz)
    if shared_s <= 0 or order < 2:
        return False
    tolerance_hz = 0.002 * other.frequency_hz + 0.1 * order / max(shared_s, 20)
    return abs(other.frequency_hz - order * base.frequency_hz) < min(tolerance_hz, SAME_LINE_HZ * 2)


def wander_notes(lines: list[Line]) -> list[str]:
    return [
        f"The forced oscillation at {line.frequency_hz:.2f} Hz moves between "
        f"{line.range_hz[0]:.2f} and {line.range_hz[1]:.2f} Hz."
        for line in lines
        if line.wander_hz > NOTABLE_WANDER_HZ and line.frequency_hz <= BAND_HZ[1]
    ]
