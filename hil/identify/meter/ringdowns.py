"""Find the ring-downs in a recording, and measure the modes of each by itself.

A fit of ambient data asks whether the past predicts the future all the time. A swing that is large
for three cycles fails that test, though it shows its mode better than an hour of ambient data.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from hil.arrays import Bools, Complexes, Floats
from hil.identify.meter.decays import Decay, first_guess
from hil.identify.meter.line import Line
from hil.identify.meter.selection import MOST_DAMPING, WIDEST_MARGIN
from hil.identify.meter.shapes import unit_shape
from hil.identify.meter.signals import complete_rows, haste, runs
from hil.identify.mode import Mode

SHORTEST_S, LONGEST_S = 8.0, 40.0
MOST_RING_DOWNS = 20
MOST_SIGNALS = 6
MEMORY_S = 2.0
NOISE_S = 120.0
# In energy: over the usual, and over the seconds before. Ambient swings reach about 8 and 10.
LEAST_RISE = 16.0
LEAST_CYCLES = 2.0
# Of the signals, unless the noise explains it. With more left over, something still drives them.
MOST_MISFIT, EXACT_MISFIT = 0.2, 0.005
MOST_AMBIENT_SHARE = 0.25
USUAL_DAMPING = 0.05
# A smaller share of the swing than this is as likely an overtone as a mode.
LEAST_SHARE = 0.03
FURTHEST_TWIN = 0.08


@dataclass(frozen=True)
class RingDown:
    """The grid's free swing after one event. The times bound the rows that were fitted."""

    start_s: float
    end_s: float
    modes: list[Mode]
    misfit: float
    """What the fit leaves, as a share of the signals."""

    def as_json(self) -> dict[str, Any]:
        modes = [mode.as_json() for mode in self.modes]
        return {"start_s": self.start_s, "end_s": self.end_s, "modes": modes}

    def later(self, by_s: float) -> "RingDown":
        return replace(self, start_s=self.start_s + by_s, end_s=self.end_s + by_s)


def find_ring_downs(
    step_s: float,
    channels: Floats,
    inputs: Floats,
    lines: list[Line],
    band_hz: tuple[float, float],
    swings: dict[str, Floats],
) -> list[RingDown]:
    """Fit `channels`, and give the shapes in each site's `swings`. Neither holds the lines."""
    played_s = step_s / haste(step_s)
    found = []
    for rows, before in _spans(played_s, channels):
        if any(_is_switch_of(line, rows.start, round(5 / played_s)) for line in lines):
            continue
        # A probe that starts makes the swing leap too, but not freely.
        during, earlier = (
            np.nansum(inputs[part] ** 2) / (len(inputs[part]) + 1) for part in (rows, before)
        )
        if during > 4 * earlier:
            continue
        mixes = np.linalg.svd(_detrended(channels[rows]), full_matrices=False)[2][:MOST_SIGNALS].T
        signals, noise = channels[rows] @ mixes, channels[before] @ mixes
        scale = signals.std()
        noise = _detrended(noise) / scale if len(noise) else None
        decay, margins = _measured(step_s, signals / scale, noise)
        modes = [
            _mode(decay, k, margin, {site: values[rows] for site, values in swings.items()})
            for k, margin in margins.items()
            if band_hz[0] <= decay.values[k].imag / (2 * np.pi) <= band_hz[1]
        ]
        if modes:
            modes.sort(key=lambda mode: mode.frequency_hz)
            found.append(
                RingDown(rows.start * step_s, rows.stop * step_s, modes, float(decay.misfit.std()))
            )
    return found


def with_ring_downs(ambient: list[Mode], ring_downs: list[RingDown]) -> list[Mode]:
    """One list of modes, each as it was measured best."""
    modes = list(ambient)
    for ring_down in ring_downs:
        free = list(range(len(modes)))
        for mode in sorted(ring_down.modes, key=_width):
            twin = min(free, key=lambda k: _distance(mode, modes[k]), default=None)
            if twin is None or _distance(mode, modes[twin]) > 1:
                modes.append(mode)
            else:
                free.remove(twin)
                modes[twin] = min(modes[twin], mode, key=_width)
    # Beside a swing that is explained to its last digits, a vague pole is its rounding error.
    exact = [mode for each in ring_downs if each.misfit < EXACT_MISFIT for mode in each.modes]
    modes = [
        mode
        for mode in modes
        if not any(_distance(mode, e) < 1 and _width(mode) > 8 * _width(e) for e in exact)
    ]
    return sorted(modes, key=lambda mode: mode.frequency_hz)


def change_notes(ambient: list[Mode], ring_downs: list[RingDown]) -> list[str]:
    """Tell of the first mode whose damping in a ring-down is not what it was otherwise."""
    earlier = [("in the ambient swings", ambient)]
    for ring_down in ring_downs:
        when = f"in the ring-down at {ring_down.start_s:.0f} s"
        for mode, (before, modes) in product(ring_down.modes, earlier):
            twin = min(modes, key=partial(_distance, mode), default=mode)
            apart = abs(mode.damping_ratio - twin.damping_ratio) > (_width(mode) + _width(twin)) / 2
            if apart and _distance(mode, twin) < 1:
                return [
                    f"The mode at {mode.frequency_hz:.2f} Hz has {100 * mode.damping_ratio:.1f} % "
                    f"{when} and {100 * twin.damping_ratio:.1f} % {before}. The grid may have "
                    "changed: measure each part with --start and --end."
                ]
        earlier.append((when, ring_down.modes))
    return []


def _width(mode: Mode) -> float:
    return mode.damping_interval[1] - mode.damping_interval[0]


def _distance(one: Mode, other: Mode) -> float:
    """Under 1 if the two are the same mode, within their errors."""
    reach = 0.02 + (_width(one) + _width(other)) / 2
    return abs(one.frequency_hz / other.frequency_hz - 1) / reach


def _is_switch_of(line: Line, row: int, margin: int) -> bool:
    edges = [*line.blurred, *([line.rows] if line.wander_hz else [])]
    return any(edge.start - margin <= row <= edge.stop + margin for edge in edges)


def _detrended(signals: Floats) -> Floats:
    terms = np.vander(np.linspace(-1, 1, len(signals)), 3)
    return signals - terms @ np.linalg.lstsq(terms, signals)[0]


def _spans(step_s: float, channels: Floats) -> list[tuple[slice, slice]]:
    """The rows of each free decay, and those of the unbroken quiet before it."""
    known, memory = complete_rows(channels), round(MEMORY_S / step_s)
    energy = _swing_energy(step_s, channels, known)
    if not energy.any():
        return []
    recent = ndimage.maximum_filter1d(ndimage.uniform_filter1d(energy, memory), memory)
    usual = max(float(np.quantile(recent[known], 0.2)), 1e-9 * recent.max())
    onsets = _onsets(recent, known, usual, memory)
    calm, spans = known & (recent < LEAST_RISE * usual), []
    for onset, following in zip(onsets, [*onsets[1:], len(known)], strict=False):
        # The event itself is over by the time that the swing nears its first crest.
        early = energy[onset : min(onset + 3 * memory, following)]
        crest = onset + int(np.argmax(early > 0.25 * early.max()))
        clear = [
            (crest + start, crest + stop)
            for start, stop in runs(known[crest : following - memory * (following < len(known))])
            if (stop - start) * step_s >= SHORTEST_S and start < 4 * memory
        ]
        if not clear:
            continue
        start, stop = clear[0][0] + memory // 4, clear[0][1]
        stop = min(stop, start + round(LONGEST_S / step_s))
        faded = max(4 * usual, 1e-4 * recent[start])
        loud = start + int(np.flatnonzero(recent[start:stop] > faded).max(initial=0))
        stop = min(stop, max(start + (loud - start) * 5 // 4, start + round(20 / step_s)))
        spans.append(
            (recent[start], slice(start, stop), _quiet(calm, onset - memory, stop, step_s))
        )
    largest = sorted(spans, key=lambda span: -span[0])[:MOST_RING_DOWNS]
    return sorted((span[1:] for span in largest), key=lambda span: span[0].start)


def _quiet(calm: Bools, before: int, after: int, step_s: float) -> slice:
    """The longest calm stretch shortly before one row or, if that is too short, after another."""
    reach = round(NOISE_S / step_s)
    for start, stop in ((max(before - reach, 0), max(before, 0)), (after, after + reach)):
        first, last = max(runs(calm[start:stop]), key=lambda run: run[1] - run[0], default=(0, 0))
        if (last - first) * step_s > SHORTEST_S:
            return slice(start + first, start + last)
    return slice(0, 0)


def _swing_energy(step_s: float, channels: Floats, known: Bools) -> Floats:
    """The square of what is left of the signals without their noise and their slow drift."""
    rows = np.arange(len(known))
    energy = np.zeros(len(known))
    for values in channels.T:
        filled = np.interp(rows, rows[known], values[known])
        smooth = ndimage.uniform_filter1d(filled, max(1, round(0.3 / step_s)), mode="nearest")
        # Only the past is averaged, so that nothing shows before its cause.
        width = round(MEMORY_S / step_s)
        drift = ndimage.uniform_filter1d(smooth, width, mode="nearest", origin=(width - 1) // 2)
        energy += (smooth - drift) ** 2
    return energy * known


def _onsets(recent: Floats, known: Bools, usual: float, memory: int) -> list[int]:
    """Where the swing leaps far above both its usual size and that of the seconds before."""
    reach = 3 * memory
    # A record may begin with its event.
    earlier = np.r_[np.full(reach, usual), np.where(known, recent, 0)][: len(recent)]
    earlier = ndimage.maximum_filter1d(earlier, reach, origin=(reach - 1) // 2, mode="nearest")
    leaps = (recent > LEAST_RISE * usual) & (recent > LEAST_RISE / 2 * earlier) & known
    onsets: list[int] = []
    for start, _ in runs(leaps):
        if not onsets or start - onsets[-1] > 2 * reach:
            onsets.append(start)
    return onsets


def _measured(
    step_s: float, signals: Floats, noise: Floats | None
) -> tuple[Decay, dict[int, float]]:
    """The fit, and the half width of the 95 % interval of each of its λ that can be trusted."""
    guess = first_guess(step_s, signals)
    if not (guess.imag > 0).any():
        return Decay.at(step_s, signals, guess), {}
    decay = Decay.fit(step_s, signals, guess)
    # A mode is what stays put with more waves in the fit, and without the largest swing.
    skipped = len(signals) // 16
    others = [
        Decay.fit(step_s, signals, first_guess(step_s, signals, spare=4)).values,
        Decay.fit(step_s, signals[skipped:], decay.values).values,
    ]
    noises = [decay.misfit] if noise is None else [decay.misfit, noise]
    if decay.misfit.std() > max(MOST_MISFIT, 0 if noise is None else 2 * noise.std()):
        return decay, {}
    errors = decay.damping_errors(noises)
    strengths = np.linalg.norm(decay.waves(), axis=0) * np.linalg.norm(decay.sizes, axis=1)
    swings = decay.values.imag * step_s * len(signals) > 2 * np.pi * LEAST_CYCLES
    margins = {}
    for k in np.flatnonzero(swings).tolist():
        value = decay.values[k]
        twins = np.array([other[np.abs(other - value).argmin()] for other in others])
        moved = float(np.abs(_damping(twins) - _damping(value)).max())
        ambient = max(_ambient_share(decay, k, noise) for noise in noises)
        # Random load rings the mode itself, which a short sample of noise cannot show in full.
        sampling = max(1.3 * errors[k], 1.2 * ambient * max(float(_damping(value)), USUAL_DAMPING))
        # A large swing decays a little differently from a small one.
        margin = 1.96 * math.hypot(sampling, 0.7 * moved, 0.06 * _damping(value), 0.001)
        if (
            np.abs(twins - value).max() < FURTHEST_TWIN * abs(value)
            and abs(_damping(value)) < MOST_DAMPING
            and margin < WIDEST_MARGIN
            and strengths[k] > LEAST_SHARE * strengths[swings].max()
            and ambient < MOST_AMBIENT_SHARE
        ):
            margins[k] = margin
    return decay, margins


def _damping(values: Complexes) -> Floats:
    return -values.real / np.maximum(np.abs(values), 1e-12)


def _ambient_share(decay: Decay, k: int, noise: Floats) -> float:
    """The usual amplitude of the noise, at a wave's frequency and in its pattern, over its own."""
    value, size = decay.values[k], np.linalg.norm(decay.sizes[k])
    rows = np.arange(min(round(2 * np.pi * 2 / (value.imag * decay.step_s)), len(noise)))
    wave = np.exp(1j * value.imag * decay.step_s * rows)
    swings = np.correlate(noise @ decay.sizes[k].conj() / size, wave, "valid") * 2 / len(rows)
    return float(np.sqrt(np.mean(np.abs(swings) ** 2)) / size)


def _mode(decay: Decay, k: int, margin: float, swings: dict[str, Floats]) -> Mode:
    seen = {site: values for site, values in swings.items() if np.isfinite(values).mean() > 0.8}
    shape = {}
    if seen:
        sizes = Decay.at(decay.step_s, np.column_stack(list(seen.values())), decay.values).sizes[k]
        shape = unit_shape(list(seen), sizes)
    ratio = float(_damping(decay.values[k]))
    frequency_hz = float(decay.values[k].imag / (2 * np.pi))
    return Mode(frequency_hz, ratio, (ratio - margin, ratio + margin), shape)
