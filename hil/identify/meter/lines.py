"""Find forced oscillations among natural modes, and take them out.

A sharp peak alone proves nothing, as a mode with 1 % damping has one too. But a mode is random
load rung through the grid: once the signals are predicted from their own past, white noise is
left. A forced oscillation is a sinusoid that improves this prediction (`sinusoids`), or has an
envelope that no mode has (`envelopes`). Either kind may start and stop.

Whatever the known inputs explain, such as a probe's own lines, is neither.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hil.arrays import Floats
from hil.identify.meter.envelopes import Burst, loud_spells, wandering_line
from hil.identify.meter.line import Line, remove_lines
from hil.identify.meter.prediction import Prediction, dithered
from hil.identify.meter.signals import haste
from hil.identify.meter.sinusoids import passing_line, whole_line

__all__ = ["Line", "find_lines", "remove_lines"]

LOWEST_HZ = 0.08
SHORTEST_S = 30.0
# Longer recordings are searched in parts, as few real lines keep their phase for longer.
LONGEST_SEARCH_S = 900.0
MOST_LINES = 16
MOST_SPELLS = 2
LEAST_LIKENESS = 0.12


def find_lines(
    step_s: float, signals: Floats, inputs: Floats | None = None, feedback: Floats | None = None
) -> list[Line]:
    """The forced oscillations in up to about 30 columns at about 10 samples/s, or fewer.

    NaN is a gap: blank the events first. Angles must be unwrapped. `inputs` are known causes.
    `feedback` is what a law added to them. Without it, a mode that rings until a law comes in
    passes for a forcing that stops.
    """
    inputs, feedback = (signals[:, :0] if each is None else each for each in (inputs, feedback))
    faster = haste(step_s)
    parts = int(np.ceil(len(signals) * step_s / faster / LONGEST_SEARCH_S))
    edges = np.linspace(0, len(signals), parts + 1).astype(int).tolist()
    lines = []
    for start, stop in pairwise(edges):
        rest = [dithered(signals[start:stop]), inputs[start:stop], feedback[start:stop]]
        for _ in range(MOST_LINES):
            line = _strongest_line(step_s / faster, *rest)
            if line is None:
                break
            rest = [remove_lines(each, [line]) for each in rest]
            lines.append(_moved(line, start, faster))
    return lines


def _moved(line: Line, rows: int, faster: float) -> Line:
    return replace(
        line,
        frequency_hz=line.frequency_hz / faster,
        start=line.start + rows,
        blurred=tuple(slice(edge.start + rows, edge.stop + rows) for edge in line.blurred),
        wander_hz=line.wander_hz / faster,
        range_hz=(line.range_hz[0] / faster, line.range_hz[1] / faster),
    )


def _strongest_line(
    step_s: float, signals: Floats, inputs: Floats, feedback: Floats
) -> Line | None:
    """A law that never changes repeats a steady line, so its feedback alone would hide that."""
    steady = Prediction.fit(step_s, signals, inputs)
    if steady is None or np.count_nonzero(steady.weights) * step_s < SHORTEST_S:
        return None
    fed = Prediction.fit(step_s, signals, inputs, feedback) if feedback.size else None
    prediction = fed or steady
    spells = [spell for spell in loud_spells(step_s, signals) if spell[0] > LOWEST_HZ]
    # The loudest comes first, as all else is judged against what it leaves.
    for near_hz, row, _ in spells[:MOST_SPELLS]:
        if line := _line_of_spell(prediction, signals, near_hz, row):
            return line
    for near_hz in dict.fromkeys(_candidates(steady) + (_candidates(fed) if fed else [])):
        line, gain = whole_line(steady, near_hz)
        if fed:
            other, other_gain = whole_line(fed, line.frequency_hz if line else near_hz)
            line, gain = line or other, max(gain, other_gain)
        near_hz = line.frequency_hz if line else near_hz
        passing = passing_line(prediction, signals, near_hz, gain)
        # A part of a wandering line passes for a sinusoid that starts and stops.
        if passing or not line:
            line = wandering_line(steady, near_hz) or _fitting(step_s, signals, passing) or line
        if line:
            return line
    return None


def _line_of_spell(
    prediction: Prediction, signals: Floats, near_hz: float, row: int
) -> Line | None:
    burst = Burst(prediction.step_s, signals, near_hz, row)
    if burst.stands_out and burst.is_ring_down():
        return None
    line = passing_line(prediction, signals, near_hz)
    # Forcing that comes and goes makes itself predictable, so take one spell of it alone.
    if not line and burst.stands_out and (others := burst.others()):
        line = passing_line(prediction.without(others), signals, near_hz)
    if line := _fitting(prediction.step_s, signals, line):
        return line
    return burst.line() if burst.is_driven(prediction.inputs) else None


def _fitting(step_s: float, signals: Floats, line: Line | None) -> Line | None:
    """A passing line as it is, or following its envelope if that moves; none for a ring-down."""
    if line is None:
        return None
    burst = Burst(step_s, signals, line.frequency_hz, line.start + len(line.carrier) // 2)
    if not burst.stands_out:
        return line
    if burst.is_ring_down():
        return None
    return burst.line() if burst.outlasts(line, remove_lines(signals, [line])) else line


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
