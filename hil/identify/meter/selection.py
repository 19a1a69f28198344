"""Which poles are modes, and how far their damping can be trusted.

The constants were set on emulated grids; benchmarks/accuracy/meter.py checks them on fresh runs.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from hil.identify.meter.subspace import Pole

MOST_DAMPING = 0.25
LEAST_SIGNIFICANCE = 1.2
WIDEST_MARGIN = 0.09
# A mode that stands clear of all else has a sampling error of √(ζ / ωT). A pole with many times
# that is a blend of its neighbours, or noise.
MOST_ERROR_OVER_IDEAL = 5.0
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
    return 1.96 * math.hypot(sampling, model_size, blending)


def true_modes(poles: list[Pole], duration_s: float, band_hz: tuple[float, float]) -> list[Pole]:
    """The poles that stand out of chance, hold still across models and are no overtones."""
    clear = [pole for pole in poles if _is_clear(pole, duration_s)]
    return [
        pole
        for pole in clear
        if band_hz[0] <= pole.frequency_hz <= band_hz[1] and not _is_overtone(pole, clear)
    ]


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


def _is_overtone(pole: Pole, others: list[Pole]) -> bool:
    """Whether it moves as the product of two modes, which the grid's nonlinearity gives."""
    for first, second in combinations_with_replacement(others, 2):
        if pole is first or pole is second:
            continue
        if abs(first.value + second.value - pole.value) < OVERTONE_REACH * abs(pole.value):
            product = first.motion * second.motion
            sizes = np.linalg.norm(product) * np.linalg.norm(pole.motion)
            if abs(np.vdot(product, pole.motion)) > OVERTONE_CORRELATION * sizes:
                return True
    return False
