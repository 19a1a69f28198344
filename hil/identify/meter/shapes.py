"""Mode shapes: how far and in what phase each site's speed swings."""

import numpy as np

from hil.arrays import Complexes, Floats
from hil.identify.meter.signals import SPEED_UNITS, Signal


def leading_signals(signals: list[Signal]) -> list[int]:
    """The one signal of each site that its shape is given in: a speed, or else one quantity."""
    comparable = set(SPEED_UNITS) & {signal.quantity for signal in signals} or {signals[0].quantity}
    first: dict[str, int] = {}
    for place, signal in enumerate(signals):
        if signal.quantity in comparable:
            first.setdefault(signal.site, place)
    return list(first.values())


def ambient_shape(instrument: Complexes, swings: dict[str, Floats]) -> dict[str, complex]:
    weights = np.abs(instrument) ** 2
    sizes = {
        site: instrument @ np.nan_to_num(values) / seen
        for site, values in swings.items()
        if (seen := weights @ np.isfinite(values)) > 0
    }
    return unit_shape(list(sizes), np.array(list(sizes.values()))) if sizes else {}


def unit_shape(sites: list[str], sizes: Complexes) -> dict[str, complex]:
    largest = np.abs(sizes).argmax()
    shape = sizes / (sizes[largest] or 1)
    shape[largest] = 1
    return dict(zip(sites, shape.tolist(), strict=True))
