"""Find forced oscillations among natural modes, and take them out.

A sharp peak alone proves nothing, as a mode with 1 % damping has one too. But a mode is random
load rung through the grid: once the signals are predicted from their own past, white noise is
left. A forced oscillation is either

  steady      a sinusoid that improves this prediction far more than chance, and far more than
              sinusoids at the frequencies next to it; it may start and stop; or
  wandering   an oscillation whose frequency drifts while its amplitude stays put. A mode's
              amplitude comes and goes.

Whatever the known inputs explain, such as a probe's own lines, is neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize

from hil.arrays import Complexes, Floats
from hil.identify.meter.prediction import Prediction, dithered

LOWEST_HZ = 0.08
SHORTEST_S = 30.0
# Longer recordings are searched in parts, as few real lines keep their phase for longer.
LONGEST_SEARCH_S = 900.0
MOST_LINES = 16
FALSE_ALARM_PER_BIN = 1e-9
LEAST_GAIN_OVER_NEIGHBOURS = 20.0
LEAST_GAIN_OVER_COMB = 4.0
LEAST_GAIN_ON_PROBE_LINE = 20.0
PROBE_PROMINENCE = 3.0
SURROUNDINGS_HZ = 0.15
LEAST_LIKENESS = 0.12
MOST_AMPLITUDE_SPREAD = 0.15
ENVELOPE_S = 8.0
EDGE_S = 5.0


@dataclass(frozen=True)
class Line:
    """A forced oscillation that is present from row `start` for as long as its carrier lasts."""

    frequency_hz: float
    start: int
    carrier: Complexes
    """Its waveform, of magnitude about 1. Each signal holds the real part of a multiple of it."""
    blurred: tuple[slice, ...] = ()
    """The rows about its start and stop, where it cannot be taken out cleanly."""
    wander_hz: float = 0.0
    """The width of the range that its frequency covers."""

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.carrier))

    def amplitudes(self, signals: Floats) -> Floats:
        """Its peak amplitude in each column."""
        return np.array([np.hypot(*self._fit(values)[1][:2]) for values in signals.T])

    def waveform(self, values: Floats) -> Floats:
        """Its part of one signal, over `rows`."""
        terms, sizes = self._fit(values)
        return terms @ sizes

    def _fit(self, values: Floats) -> tuple[Floats, Floats]:
        # The drift terms take up a small error in the frequency. Fitting the differences keeps a
        # signal's large slow wander from leaking into the result.
        waves = [self.carrier, self.carrier * np.linspace(-1, 1, len(self.carrier))]
        if self.wander_hz:
            # The grid passes each frequency a little differently.
            turn = np.gradient(np.unwrap(np.angle(self.carrier)))
            waves.append(self.carrier * (turn - turn.mean()))
        terms = np.column_stack(waves).view(np.float64)
        changes = np.diff(values[self.rows])
        known = np.isfinite(changes)
        return terms, linalg.lstsq(np.diff(terms, axis=0)[known], changes[known])[0]


def find_lines(step_s: float, signals: Floats, inputs: Floats | None = None) -> list[Line]:
    """The forced oscillations in up to about 30 columns at about 10 samples/s.

    NaN is a gap: blank the events first. Angles must be unwrapped. `inputs` are known causes.
    """
    inputs = np.empty((len(signals), 0)) if inputs is None else inputs
    parts = int(np.ceil(len(signals) * step_s / LONGEST_SEARCH_S))
    edges = np.linspace(0, len(signals), parts + 1).astype(int).tolist()
    lines = []
    for start, stop in pairwise(edges):
        rest, causes = dithered(signals[start:stop]), inputs[start:stop]
        for _ in range(MOST_LINES):
            line = _strongest_line(step_s, rest, causes)
            if line is None:
                break
            rest, causes = remove_lines(rest, [line]), remove_lines(causes, [line])
            blurred = tuple(slice(rows.start + start, rows.stop + start) for rows in line.blurred)
            lines.append(replace(line, start=line.start + start, blurred=blurred))
    return lines


def remove_lines(signals: Floats, lines: list[Line]) -> Floats:
    """A copy of any signals on the same rows without the lines, with NaN where one switches.

    Pass the inputs through it too: their effect at a line's frequency goes with the line.
    """
    rest = signals.copy()
    for line in lines:
        for rows in line.blurred:
            rest[rows] = np.nan
        for values in rest.T:
            values[line.rows] -= line.waveform(values)
    return rest


def _strongest_line(step_s: float, signals: Floats, inputs: Floats) -> Line | None:
    prediction = Prediction.fit(step_s, signals, inputs)
    if prediction is None or np.count_nonzero(prediction.weights) * step_s < SHORTEST_S:
        return None
    for near_hz in _candidates(prediction):
        if line := _steady_line(prediction, near_hz) or _wandering_line(prediction, near_hz):
            return line
    return None


def _candidates(prediction: Prediction) -> list[float]:
    """Where the signals are most like a sinusoid, then where one would help most."""
    from scipy.signal import find_peaks  # slow to import, and the frame path never needs it

    frequency_hz, gain, likeness = prediction.scan()
    searched = (frequency_hz > LOWEST_HZ) & (frequency_hz < frequency_hz[-1] - LOWEST_HZ)
    found = []
    for score, least in ((likeness, LEAST_LIKENESS), (gain, prediction.gain_by_chance(1e-6))):
        peaks = find_peaks(score * searched, height=least, distance=12)[0]
        found += frequency_hz[peaks[np.argsort(-score[peaks])][:3]].tolist()
    return found


def _steady_line(prediction: Prediction, near_hz: float) -> Line | None:
    """A sinusoid over all rows, or over one stretch of them if that explains clearly more."""
    count = len(prediction.weights)
    needed = prediction.gain_by_chance(FALSE_ALARM_PER_BIN)
    line, gain = _sinusoid(prediction, near_hz, slice(0, count), needed)
    stretch = _strongest_stretch(prediction, near_hz)
    # The choice of a stretch is one more chance to fit noise.
    needed = max(prediction.gain_by_chance(FALSE_ALARM_PER_BIN * 1e-5), 1.2 * gain)
    if stretch is None or not _is_promising(prediction, near_hz, stretch, needed):
        return line
    margin = round(EDGE_S / prediction.step_s)
    switches = [row for row in (stretch.start, stretch.stop) if 0 < row < count]
    blurred = tuple(slice(max(row - margin, 0), row + margin) for row in switches)
    passing, _ = _sinusoid(prediction.without(blurred), near_hz, stretch, needed)
    return replace(passing, blurred=blurred) if passing else line


def _sinusoid(
    prediction: Prediction, near_hz: float, rows: slice, needed: float
) -> tuple[Line | None, float]:
    """The line over exactly these rows and its gain, or None and 0."""
    frequency_hz, gain = _tune(prediction, near_hz, rows)
    if gain < needed or gain < _gain_to_stand_alone(prediction, frequency_hz, rows, needed):
        return None, 0.0
    return Line(frequency_hz, rows.start, prediction.carrier(frequency_hz)[rows]), gain


def _tune(prediction: Prediction, near_hz: float, rows: slice) -> tuple[float, float]:
    """The frequency within half a bin that has the most gain, and that gain.

    A strong line's gain is a needle that a search would miss, but its own spectrum points to it.
    """
    length = rows.stop - rows.start
    bin_hz = 1 / (length * prediction.step_s)
    wave = (prediction.imitation(near_hz) * prediction.weights)[rows] * np.hanning(length)
    turns = -2j * np.pi * np.arange(length) / length

    def gain(offset: float) -> float:
        return prediction.gain(near_hz + offset * bin_hz, rows)

    offset, best = _peak(gain, 0.0, 0.5)
    pointed, _ = _peak(lambda offset: abs(wave @ np.exp(offset * turns)), 0.0, 0.5, 1e-4)
    if gain(pointed) > best:
        offset, best = _peak(gain, pointed, 0.02, 1e-5)
    return near_hz + offset * bin_hz, best


def _peak(
    score: Callable[[float], float], centre: float, reach: float, tolerance: float = 0.02
) -> tuple[float, float]:
    best = optimize.minimize_scalar(
        lambda place: -score(place),
        bounds=(centre - reach, centre + reach),
        options={"xatol": tolerance},
    )
    return float(best.x), float(-best.fun)


def _is_promising(prediction: Prediction, near_hz: float, rows: slice, needed: float) -> bool:
    """A quick look at a stretch: some gain, or a wave that is next to pure."""
    weights = prediction.weights[rows]
    size = np.abs(prediction.imitation(near_hz))[rows][weights > 0] / weights[weights > 0]
    pure = size.std() < MOST_AMPLITUDE_SPREAD * size.mean()
    return pure or prediction.gain(near_hz, rows) > needed / 3


def _gain_to_stand_alone(
    prediction: Prediction, frequency_hz: float, rows: slice, needed_if_white: float
) -> float:
    in_pattern, in_any = prediction.gains_around(frequency_hz, rows)
    reach = max(5, round(SURROUNDINGS_HZ * len(in_any) * prediction.step_s))
    neighbours, surroundings = np.r_[-4:0, 1:5], np.r_[-reach:0, 1 : reach + 1]
    on_probe_line = prediction.input_prominence(frequency_hz, SURROUNDINGS_HZ) > PROBE_PROMINENCE
    return max(
        # A lightly damped mode that the regression has not quite captured lifts the next bins.
        LEAST_GAIN_OVER_NEIGHBOURS * float(in_pattern[neighbours].mean()),
        # What is left of a multisine probe stands out at every one of its lines.
        LEAST_GAIN_OVER_COMB * float(np.quantile(in_any[surroundings], 0.98)),
        LEAST_GAIN_ON_PROBE_LINE * float(np.quantile(in_any, 0.995)) * on_probe_line,
        needed_if_white * np.median(in_pattern[surroundings]) / np.log(4),
    )


def _strongest_stretch(prediction: Prediction, frequency_hz: float) -> slice | None:
    """The rows over which a sinusoid holds the most energy, unless that is about all of them."""
    weights = prediction.weights
    edges = np.unique(np.linspace(0, len(weights), 300).astype(int))
    sums = np.r_[0, np.cumsum(prediction.imitation(frequency_hz) * weights)][edges]
    sizes = np.r_[0, np.cumsum(weights**2)][edges]
    size = sizes - sizes[:, None]
    energy = np.abs(sums - sums[:, None]) ** 2 / np.maximum(size, 1)
    energy[size * prediction.step_s < SHORTEST_S] = 0
    first, last = np.unravel_index(energy.argmax(), energy.shape)
    if energy[first, last] <= 1.02 * energy[0, -1]:
        return None
    return slice(int(edges[first]), int(edges[last]))


def _wandering_line(prediction: Prediction, near_hz: float) -> Line | None:
    step_s = prediction.step_s
    window = np.hanning(round(ENVELOPE_S / step_s) | 1)
    support = np.convolve(prediction.weights, window, "same")
    known = np.flatnonzero(support > 0.4 * window.sum())
    envelope = np.convolve(prediction.imitation(near_hz), window, "same")[known] / support[known]
    size = np.abs(envelope)
    if size.size * step_s < 2 * SHORTEST_S or size.std() > MOST_AMPLITUDE_SPREAD * size.mean():
        return None
    phase = np.interp(np.arange(len(support)), known, np.unwrap(np.angle(envelope)))
    offsets_hz = np.diff(phase)[known[:-1]] / (2 * np.pi * step_s)
    return Line(
        near_hz + float(np.median(offsets_hz)),
        0,
        prediction.carrier(near_hz) * np.exp(1j * phase),
        wander_hz=float(np.ptp(np.quantile(offsets_hz, [0.02, 0.98]))),
    )
