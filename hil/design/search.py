"""A quasi-Newton descent for costs that are read from poles.

It is L-BFGS with two things that a library's does not take. Its first guess of the curvature is
stiff in the few directions that move a critical pole. And no step may move a weak pole far, since
the cost has many valleys and a leap lands in a poor one.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from hil.arrays import Floats
from hil.design.cost import Price

STRIDE = 0.015
"""The most that one step moves an undamped pole, as a share of its size."""
_MEMORY = 40
_PATIENCE, _TOLERANCE = 8, 0.003
"""It ends when so many steps together have saved less than this share of the cost."""


def descend(
    priced: Callable[[Floats], Price], point: Floats, evaluations: int
) -> tuple[Floats, float]:
    """The best point found, and its cost. Slopes and moves are by the flat `point`."""
    price = priced(point)
    softness = 0.1 * price.cost
    pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    costs = deque([np.inf, price.cost], maxlen=_PATIENCE)
    direction, share = None, 1.0
    for _ in range(evaluations - 1):
        if direction is None:
            direction, softness = _direction(price, pairs, softness)
            strides = STRIDE * (1 + (price.damping_ratios / 0.1) ** 2)
            share = 1 / np.max(np.abs(price.moves @ direction) / strides, initial=1.0)
        step = share * direction
        tried, fall = priced(point + step), price.slope @ step
        if fall >= 0:
            break
        if not tried.cost < price.cost + 1e-4 * fall:
            lowest = np.nan_to_num(-fall / (2 * (tried.cost - price.cost - fall)))
            share *= float(np.clip(lowest, 0.1, 0.5))
            continue
        if step @ (tried.slope - price.slope) > 1e-12:
            pairs.append((step, tried.slope - price.slope))
        point, price, direction = point + step, tried, None
        costs.append(price.cost)
        if costs[0] - price.cost < _TOLERANCE * price.cost:
            break
    return point, price.cost


def _direction(
    price: Price, pairs: deque[tuple[Floats, Floats]], softness: float
) -> tuple[Floats, float]:
    """Where to go, and the curvature of the soft directions as the last step showed it."""
    stiff = price.moves.real * np.sqrt(price.curvatures)[:, None]
    gram = stiff @ stiff.T

    def solved(slope: Floats) -> Floats:
        within = np.linalg.solve(gram + softness * np.eye(len(gram)), stiff @ slope)
        return (slope - stiff.T @ within) / softness

    if pairs:
        step, change = pairs[-1]
        softness *= float(np.clip(change @ solved(change) / (step @ change), 0.25, 4))
    direction: Floats = -price.slope
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    direction = solved(direction)
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + step * (share - change @ direction / (step @ change))
    return direction, softness
