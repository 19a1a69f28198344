"""Whether a sinusoid improves the signals' prediction, over all rows or one stretch of them.

It must do so far more than chance, and far more than sinusoids at the frequencies next to it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from hil.arrays import Floats
from hil.identify.meter.line import EDGE_S, Line, switches
from hil.identify.meter.prediction import Prediction
from hil.identify.meter.stretches import best_stretch, loudness

FALSE_ALARM_PER_BIN = 1e-9
LEAST_GAIN_OVER_NEIGHBOURS = 20.0
# A stretch's `loudness`. Chance gives up to 30; a mode that loses its damping, some hundreds.
LOUD, VERY_LOUD = 40.0, 300.0
FALSE_ALARM_IF_LOUD, FALSE_ALARM_IF_VERY_LOUD = 3e-8, 1e-5
LEAST_GAIN_OVER_COMB = 4.0
LEAST_GAIN_ON_PROBE_LINE = 20.0
PROBE_PROMINENCE = 3.0
NEEDLE_GAIN = 300.0
SURROUNDINGS_HZ = 0.15
# A kick sets a weak mode swinging much as a switch would. This much about a switch proves nothing.
KICK_S = 0.8


def whole_line(prediction: Prediction, near_hz: float) -> tuple[Line | None, float]:
    """A sinusoid over all rows and its gain, or None and 0."""
    needed = prediction.gain_by_chance(FALSE_ALARM_PER_BIN)
    rows = slice(0, len(prediction.weights))
    return _sinusoid(prediction, near_hz, rows, needed, LEAST_GAIN_OVER_NEIGHBOURS)


def passing_line(
    prediction: Prediction, signals: Floats, near_hz: float, whole_gain: float = 0.0
) -> Line | None:
    """A sinusoid over one stretch, if it explains clearly more than one over all rows."""
    count, step_s = len(prediction.weights), prediction.step_s
    least = max(prediction.gain_by_chance(FALSE_ALARM_IF_VERY_LOUD), 1.2 * whole_gain)
    near_hz, rows, promised = best_stretch(prediction, near_hz, least)
    if rows == slice(0, count) or promised < least:
        return None
    # Among so many stretches, some flaw of the regression always passes for a faint sinusoid.
    # So the less it shows in the signals themselves, the more it must gain.
    louder = loudness(step_s, signals, near_hz, rows)
    needed, over_neighbours = prediction.gain_by_chance(FALSE_ALARM_IF_LOUD), 1.0
    if louder < LOUD / 4:
        needed, over_neighbours = 2.5 * prediction.gain_by_chance(FALSE_ALARM_PER_BIN * 1e-5), 3.0
    elif louder < LOUD or louder == np.inf:
        needed = 1.5 * prediction.gain_by_chance(FALSE_ALARM_PER_BIN * 1e-5)
    elif louder > VERY_LOUD and promised > 1.5 * needed:
        over_neighbours = max(np.sqrt(VERY_LOUD / louder), 0.6)
    elif louder > VERY_LOUD:
        needed = least
    needed, over_neighbours = max(needed, least), over_neighbours * LEAST_GAIN_OVER_NEIGHBOURS
    if promised < 0.8 * needed:
        return None
    # The switch of a very large sinusoid disturbs the prediction for longer.
    for margin_s in (KICK_S, EDGE_S):
        clear = prediction.without(switches(rows, count, max(2, round(margin_s / step_s))))
        if line := _sinusoid(clear, near_hz, rows, needed, over_neighbours)[0]:
            return replace(line, blurred=switches(rows, count, round(EDGE_S / step_s)))
    return None


def _sinusoid(
    prediction: Prediction, near_hz: float, rows: slice, needed: float, over_neighbours: float
) -> tuple[Line | None, float]:
    """The line over exactly these rows and its gain, or None and 0."""
    frequency_hz, gain = _tune(prediction, near_hz, rows, needed)
    if gain < needed:
        return None, 0.0
    if gain < _gain_to_stand_alone(prediction, frequency_hz, rows, needed, over_neighbours):
        return None, 0.0
    return Line(frequency_hz, rows.start, prediction.carrier(frequency_hz)[rows]), gain


def _tune(
    prediction: Prediction, near_hz: float, rows: slice, needed: float
) -> tuple[float, float]:
    """The frequency within half a bin that has the most gain, and that gain.

    A strong line's gain is a needle that a search would miss, but its own spectrum points to it.
    """
    length = rows.stop - rows.start
    bin_hz = 1 / (length * prediction.step_s)
    wave = (prediction.imitation(near_hz) * prediction.weights)[rows] * np.hanning(length)
    turns = -2j * np.pi * np.arange(length) / length

    def gain(offset: float) -> float:
        return prediction.gain(near_hz + offset * bin_hz, rows)

    pointed, _ = _peak(lambda offset: abs(wave @ np.exp(offset * turns)), 0.0, 0.5, 1e-4)
    at_pointed = gain(pointed)
    if max(at_pointed, gain(0.0)) < needed / 3:
        return near_hz, 0.0
    offset, best = _peak(gain, 0.0, 0.5)
    if at_pointed > best:
        offset, best = _peak(gain, pointed, 0.02, 1e-5)
    elif best > NEEDLE_GAIN:
        offset, best = _peak(gain, offset, 0.03, 1e-5)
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


def _gain_to_stand_alone(
    prediction: Prediction,
    frequency_hz: float,
    rows: slice,
    needed_if_white: float,
    over_neighbours: float,
) -> float:
    in_pattern, in_any = prediction.gains_around(frequency_hz, rows)
    reach = max(5, round(SURROUNDINGS_HZ * len(in_any) * prediction.step_s))
    neighbours, surroundings = np.r_[-4:0, 1:5], np.r_[-reach:0, 1 : reach + 1]
    on_probe_line = prediction.input_prominence(frequency_hz, SURROUNDINGS_HZ) > PROBE_PROMINENCE
    return max(
        # A lightly damped mode that the regression has not quite captured lifts the next bins.
        over_neighbours * float(in_pattern[neighbours].mean()),
        # What is left of a multisine probe stands out at every one of its lines.
        LEAST_GAIN_OVER_COMB * float(np.quantile(in_any[surroundings], 0.98)),
        LEAST_GAIN_ON_PROBE_LINE * float(np.quantile(in_any, 0.995)) * on_probe_line,
        needed_if_white * np.median(in_pattern[surroundings]) / np.log(4),
    )
