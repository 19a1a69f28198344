"""Which poles are modes, and how far their damping can be trusted.

The constants were set on emulated grids; benchmarks/accuracy/meter.py checks them on fresh runs.
"""

import math
from dataclasses import replace
from itertools import combinations_with_replacement, compress

import numpy as np

from hil.arrays import Floats
from hil.identify.meter.lines import Line
from hil.identify.meter.subspace import LEAST_SIGNIFICANCE, Pole
from hil.identify.mode import Mode, least_damped

MOST_DAMPING = 0.25
WIDEST_MARGIN = 0.09
# A mode that stands clear of all else has a sampling error of √(ζ / ωT). A pole with many times
# that is a blend of its neighbours, or noise.
MOST_ERROR_OVER_IDEAL = 5.0
TRACE_REACH_HZ = 0.01
NOTCH_BINS = 2.2
LEAST_LIKENESS = 0.9
OVERTONE_REACH = 0.1
OVERTONE_CORRELATION = 0.55


def damping_margin(pole: Pole) -> float:
    """Half the width of the 95 % interval of the damping ratio."""
    # The first-order error runs a tenth short on finite data.
    sampling = 1.1 * pole.sampling_error
    # The second-worst of the models: the worst is often one too small to hold the pole at all.
    model_size = 0.6 * pole.scatter[-2]
    # The wider a peak, the more unseen neighbours it takes in.
    blending = 0.7 * pole.damping_ratio**2
    # A ring-down fixes its own decay far better than that decay matches small swings.
    nonlinearity = 0.001
    return 1.96 * math.hypot(sampling, model_size, blending, nonlinearity)


def true_modes(
    poles: list[Pole], lines: list[Line], signals: Floats, duration_s: float
) -> list[Pole]:
    """The poles that stand out of chance, hold still across models and are no one's by-product."""
    clear = [
        pole
        for pole in poles
        if _is_clear(pole, duration_s) and not any(_is_trace_of(line, pole) for line in lines)
    ]
    known = np.nan_to_num(signals).T
    sizes = np.array([np.linalg.norm(known @ p.motion) / np.linalg.norm(p.motion) for p in clear])
    return [
        pole
        for pole, size in zip(clear, sizes, strict=True)
        if not _is_overtone(pole, list(compress(clear, sizes > size)), lines)
    ]


def rejoined(modes: list[Mode], lines: list[Line], step_s: float) -> list[Mode]:
    """Taking a line out notches a mode at its frequency, which can then pass for two alike."""
    for line in lines:
        reach_hz = NOTCH_BINS / (len(line.carrier) * step_s)
        near = [mode for mode in modes if abs(mode.frequency_hz - line.frequency_hz) < reach_hz]
        if len(near) != 2 or near[0].shape.keys() != near[1].shape.keys():
            continue
        one, other = (np.array(list(mode.shape.values())) for mode in near)
        if abs(np.vdot(one, other)) > LEAST_LIKENESS * np.linalg.norm(one) * np.linalg.norm(other):
            lows, highs = zip(*(mode.damping_interval for mode in near), strict=True)
            weaker = replace(least_damped(near), damping_interval=(min(lows), max(highs)))
            modes = [mode for mode in modes if mode not in near] + [weaker]
    return modes


def _is_clear(pole: Pole, duration_s: float) -> bool:
    radians = abs(pole.value) * duration_s
    if pole.significance < LEAST_SIGNIFICANCE or radians == 0:
        return False
    ideal_error = math.sqrt(max(abs(pole.damping_ratio), 1 / radians) / radians)
    return (
        abs(pole.damping_ratio) < MOST_DAMPING
        and damping_margin(pole) < WIDEST_MARGIN
        and pole.sampling_error < MOST_ERROR_OVER_IDEAL * ideal_error
    )


def _is_trace_of(line: Line, pole: Pole) -> bool:
    """A wandering line cannot be taken out whole, and what stays looks like a sharp mode."""
    reach_hz = line.wander_hz and line.wander_hz + TRACE_REACH_HZ
    width_hz = -pole.value.real / (2 * math.pi)
    return max(abs(pole.frequency_hz - line.frequency_hz), width_hz / 2) < reach_hz


def _is_overtone(pole: Pole, larger: list[Pole], lines: list[Line]) -> bool:
    """Whether it moves as the product of two oscillations, which the grid's nonlinearity gives."""
    parents = [(other.value, other.motion) for other in larger]
    for line in lines:
        wave = np.zeros_like(pole.motion)
        wave[line.rows] = line.carrier
        parents.append((2j * math.pi * line.frequency_hz, wave))
    parents += [(value.conjugate(), motion.conj()) for value, motion in parents]
    for (first, one), (second, other) in combinations_with_replacement(parents, 2):
        if abs(first + second - pole.value) < OVERTONE_REACH * abs(pole.value):
            product = one * other
            sizes = np.linalg.norm(product) * np.linalg.norm(pole.motion[product != 0])
            if abs(np.vdot(product, pole.motion)) > OVERTONE_CORRELATION * sizes:
                return True
    return False
