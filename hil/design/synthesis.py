"""The gain of least cost, among those that the sites and converters at hand allow."""

import numpy as np
from scipy import linalg

from hil.arrays import Bools, Floats
from hil.design.cost import Cost, Price
from hil.design.loop import Loop
from hil.design.margins import Robustness
from hil.design.outcome import Goal
from hil.design.search import descend
from hil.design.stance import USUAL, Stance
from hil.identify.regression import Regression

EVALUATIONS = 50
_UNIT = 0.2
"""A unit step of the search changes the loop gain by about this much."""


class Synthesis:
    def __init__(self, loop: Loop, goal: Goal, regression: Regression | None) -> None:
        """Without the regression behind it, the model is taken as exact."""
        self.loop, self.goal = loop, goal
        self.ratings: Floats = np.resize(np.array(goal.limits_pu, float), len(goal.channels))
        self.robustness = Robustness(loop, self.ratings, regression)
        self.cost = Cost(loop, goal, self.ratings, self.robustness)
        self._metrics: dict[bytes, Floats] = {}

    def metric(self, channels: Bools) -> Floats:
        if (key := channels.tobytes()) not in self._metrics:
            self._metrics[key] = self.robustness.metric(channels)
        return self._metrics[key]

    def nearest(self, gain: Floats, sites: Bools, channels: Bools) -> Floats:
        """The gain on these sites and channels alone that commands most nearly the same."""
        axes = self._axes(sites, channels)
        return _gain(axes, self._point(axes, gain, channels))

    def best(
        self,
        sites: Bools,
        channels: Bools,
        start: Floats,
        evaluations: int = EVALUATIONS,
        stance: Stance = USUAL,
    ) -> tuple[Floats, float]:
        """The gain and its cost. The search is local, and begins nearest to `start`."""
        axes = self._axes(sites, channels)

        def priced(point: Floats) -> Price:
            price = self.cost(_gain(axes, point), stance)
            moves = (price.moves.swapaxes(0, 1) @ axes.mT).swapaxes(0, 1)
            return price._replace(
                slope=(axes @ price.slope[..., None]).ravel(), moves=moves.reshape(-1, len(point))
            )

        point, cost = descend(priced, self._point(axes, start, channels), evaluations)
        return _gain(axes, point), cost

    def _axes(self, sites: Bools, channels: Bools) -> Floats:
        """For each channel, rows of equal effect that span its gains.

        They take only differences between the given sites. Reactive power follows speeds alone,
        and so does active power if the goal says so.
        """
        differences = linalg.null_space(np.ones((1, sites.sum()))).T @ np.eye(len(sites))[sites]
        rows = np.kron(np.eye(2), differences)
        # The factor is triangular, so the first half of these rows still takes speeds alone.
        rows = linalg.solve_triangular(
            np.linalg.cholesky(rows @ self.metric(channels) @ rows.T), rows, lower=True
        )
        axes = (_UNIT * self.ratings * channels)[:, None, None] * rows
        axes[len(self.goal.converters) if self.goal.use_angles else 0 :, len(differences) :] = 0
        return axes

    def _point(self, axes: Floats, gain: Floats, channels: Bools) -> Floats:
        along = (axes @ (gain @ self.metric(channels))[..., None])[..., 0]
        return (along / (_UNIT * self.ratings[:, None]) ** 2).ravel()


def _gain(axes: Floats, point: Floats) -> Floats:
    return (point.reshape(len(axes), 1, -1) @ axes)[:, 0]
