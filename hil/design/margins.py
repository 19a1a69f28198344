"""How far a loop is from instability, at each frequency, against four kinds of error.

With L the loop from the commands back to themselves, in shares of each rating, and S = (I − L)⁻¹:

    the converters' gain or phase    ‖S‖, whose inverse is the margin
    any phase above the band         ‖L‖ there
    what the probe left unknown      the fit's error in the commands' effect, seen through the loop
    a grid that changes its shapes   how much the gains rest on fine differences between sites
"""

import numpy as np

from hil.arrays import Bools, Complexes, Floats
from hil.design.loop import Loop
from hil.design.stance import Bound
from hil.identify.mode import BAND_HZ
from hil.identify.regression import Regression

SENSITIVITY = Bound(1.8, 0.1)
FAST_LOOP_GAIN = Bound(0.6, 0.3)
UNKNOWN = Bound(0.55, 1.0)
"""The rms of a complex error whose real part must reach 1 to make the loop unstable."""

_RIDGE = 0.1
_SHARP_DAMPING = 0.04


class Robustness:
    def __init__(self, loop: Loop, ratings: Floats, regression: Regression | None) -> None:
        sharp_hz = loop.open.frequency_hz[loop.open.within((0.02, BAND_HZ[1]), _SHARP_DAMPING)]
        slow_hz = np.geomspace(0.02, 0.14, 20)
        top_hz = 0.48 / max(loop.step_s, 0.1)
        self.frequency_hz = np.unique(np.r_[slow_hz, np.geomspace(0.15, top_hz, 125), sharp_hz])
        self._ratings = ratings
        self._filters = loop.filters(self.frequency_hz)
        commanded, shaken = loop.model.responses(self.frequency_hz)
        self._response = loop.to_angles @ commanded * ratings
        self._reach = self._response.conj().mT @ self._response
        self._fast = self.frequency_hz > BAND_HZ[1]
        self._ambient = loop.to_angles @ shaken if regression else None
        self._doubt = regression.input_doubt(self.frequency_hz) if regression else 0 * self._reach

    def command_doubt(self, frequency_hz: Floats) -> Complexes:
        """The regression's `input_doubt`, interpolated."""
        lines = self.frequency_hz
        place = np.interp(frequency_hz, lines, np.arange(len(lines)))
        below = np.minimum(place.astype(int), len(lines) - 2)
        share = (place - below)[:, None, None]
        return (1 - share) * self._doubt[below] + share * self._doubt[below + 1]

    def metric(self, channels: Bools) -> Floats:
        """A measure of a row of gains, in which 1 gives these channels a loop gain of about 1."""
        near = self.frequency_hz >= 0.15
        response = self._response[near][..., channels]
        sizes = np.linalg.norm(response, axis=(1, 2)) + 1e-100
        weights = self._filters[near] * np.minimum(1, np.quantile(sizes, 0.9) / sizes)[:, None]
        signals = np.tile(response, (1, 2, 1)) * weights[..., None]
        flat = signals.swapaxes(0, 1).reshape(signals.shape[1], -1)
        metric = (flat @ flat.conj().T).real / 10
        halves = np.diag(metric).reshape(2, -1).mean(axis=1).repeat(len(metric) // 2)
        return metric + np.diag(_RIDGE * halves + 1e-100)

    def cost(self, gain: Floats, fineness: Bound) -> tuple[float, Floats]:
        """Each `by_x` is the G of d cost = Re Σ conj(G) ∘ dx."""
        weighted = self._filters[:, None] * (gain / self._ratings[:, None])
        law = np.add(*np.split(weighted, 2, axis=2))
        # A converter that is given nothing is no part of the loop, however strong it is.
        used = gain.any(axis=1)
        response = self._response * used
        loop = law @ response
        sensitivity = np.linalg.inv(np.eye(len(gain)) - loop)
        closed = sensitivity @ law

        thin, by_sensitivity = _over(sensitivity, SENSITIVITY)
        fast, by_fast = _over(loop[self._fast], FAST_LOOP_GAIN)
        fine, by_closed = _spread(closed, self._reach * np.outer(used, used), fineness)
        unknown = 0.0
        if self._ambient is not None:
            doubt = self._doubt * np.outer(self._ratings, self._ratings)
            unknown, by_shaken = _spread(closed @ self._ambient, doubt, UNKNOWN)
            by_closed += (by_shaken.conj() @ self._ambient.mT).conj()

        adjoint = sensitivity.conj().mT
        by_loop = adjoint @ (by_sensitivity + by_closed @ law.conj().mT) @ adjoint
        by_loop[self._fast] += by_fast
        by_law = by_loop @ response.conj().mT + adjoint @ by_closed
        slope = np.sum((np.tile(by_law.conj(), 2) * self._filters[:, None]).real, axis=0)
        return thin + fast + fine + unknown, slope / self._ratings[:, None]


def _over(matrices: Complexes, bound: Bound) -> tuple[float, Complexes]:
    """The cost of singular values past the bound."""
    slope = np.zeros_like(matrices)
    squares = matrices.conj().mT @ matrices
    large = np.sum(np.abs(squares) ** 2, axis=(1, 2)) > bound.most**4
    values, right = np.linalg.eigh(squares[large])
    values = np.sqrt(np.maximum(values, 1e-12))
    over = np.maximum(values - bound.most, 0)
    scaled = right * (2 * bound.weight * over / values)[:, None]
    slope[large] = matrices[large] @ scaled @ right.conj().mT
    return bound.weight * float(np.sum(over**2)), slope


def _spread(matrices: Complexes, metric: Complexes, bound: Bound) -> tuple[float, Complexes]:
    """The cost of √tr(Mᴴ · metric · M) past the bound."""
    weighed = metric @ matrices
    sizes = np.sqrt(np.sum((matrices.conj() * weighed).real, axis=(1, 2)).clip(1e-12))
    over = np.maximum(sizes - bound.most, 0)
    slope = (2 * bound.weight * over / sizes)[:, None, None] * weighed
    return bound.weight * float(over @ over), slope
