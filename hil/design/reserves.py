"""Laws for the loss of some PMUs or converters, from the model that is already at hand."""

from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hil.arrays import Floats
from hil.design.designer import Designer, among
from hil.design.law import Gains
from hil.design.outcome import Goal, Reserve
from hil.errors import Refusal

MOST_PAIRS = 200
"""With so few pairs of PMUs, two at once is worth preparing for too."""
GOOD_ENOUGH = 0.015
"""If moving a lost part's gains to the others adds less cost than this, no search is made."""
EVALUATIONS = 20


class Lost(NamedTuple):
    sites: tuple[str, ...] = ()
    converters: tuple[str, ...] = ()

    def that_matter(self, gains: Gains, goal: Goal) -> "Lost":
        """Those that the gains use."""
        matrix = gains.matrix(reactive=True)
        sites = np.abs(matrix).reshape(-1, len(goal.sites)).sum(axis=0)
        converters = np.abs(matrix).sum(axis=1).reshape(2, -1).sum(axis=0)
        return Lost(
            tuple(name for name in self.sites if sites[goal.sites.index(name)]),
            tuple(name for name in self.converters if converters[goal.converters.index(name)]),
        )


def likely_losses(goal: Goal) -> list[Lost]:
    """Most urgent first."""
    pairs = list(combinations(goal.sites, 2))
    return [
        *(Lost(converters=(name,)) for name in goal.converters),
        *(Lost((name,)) for name in goal.sites),
        *(Lost(pair) for pair in pairs if len(pairs) <= MOST_PAIRS),
    ]


def reserve(
    designer: Designer, gain: Floats, cost: float, lost: Lost, search: bool
) -> Reserve | None:
    """The law nearest to `gain`, whose cost is `cost`, and improved if need be.

    Without `search` it is taken as it is, and judged by the model alone. None if none is safe.
    """
    goal, synthesis = designer.goal, designer.synthesis
    sites = designer.fit.sites & among(goal.sites, lost.sites)
    channels = gain.any(axis=1) & among(goal.channels, lost.converters)
    if sites.sum() < 2 or not channels.any():
        return None
    found = synthesis.nearest(gain, sites, channels)
    with suppress(Refusal):
        if search:
            if designer.cost(found) > cost + GOOD_ENOUGH:
                found = synthesis.best(sites, channels, found, EVALUATIONS)[0]
            found = designer.made_safe(found)[0]
        elif designer.cost(found) > designer.no_gain_cost or designer.harm(found):
            return None
        claim = designer.claim(designer.modes(found), best=False)
        gains = Gains.from_matrix(found, len(goal.converters))
        return Reserve(*lost, gains, claim.least_damping, claim.interval)
    return None
