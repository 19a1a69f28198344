"""Laws for the loss of some PMUs or converters, from the model that is already at hand."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hil.arrays import Bools, Floats
from hil.design import claims
from hil.design.designer import Designer, among
from hil.design.law import Gains
from hil.design.outcome import Goal, Reserve
from hil.design.stance import BOLD, BROAD, USUAL, Stance
from hil.errors import Refusal

MOST_PAIRS = 200
"""With so few pairs of PMUs, two at once is worth preparing for too."""
GOOD_ENOUGH = 0.015
"""If moving a lost part's gains to the others adds less cost than this, no search is made."""
EVALUATIONS = 20
KEPT_SHARE = 2 / 3
"""A reserve that keeps less than this of the law's benefit is tried again, boldly."""
WORTH_DARING = 0.005
"""The least damping that a bold reserve must promise over the careful one."""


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


def reserve(designer: Designer, gain: Floats, lost: Lost, search: bool) -> Reserve | None:
    """The law nearest to `gain`, improved if need be. None if none is safe.

    Without `search` it is taken as it is, and judged by the model alone.
    """
    goal, synthesis = designer.goal, designer.synthesis
    sites = designer.fit.sites & among(goal.sites, lost.sites)
    channels = gain.any(axis=1) & among(goal.channels, lost.converters)
    if sites.sum() < 2 or not channels.any():
        return None
    nearest = synthesis.nearest(gain, sites, channels)
    if not search:
        unsafe = designer.cost(nearest) > designer.no_gain_cost or designer.harm(nearest)
        return None if unsafe else _with_claim(designer, nearest, lost)

    def improved(stance: Stance) -> Floats:
        if designer.cost(nearest, stance) - designer.cost(gain, stance) <= GOOD_ENOUGH:
            return nearest
        return synthesis.best(sites, channels, nearest, EVALUATIONS, stance)[0]

    def checked(found: Floats) -> Reserve:
        return _with_claim(designer, designer.made_safe(found)[0], lost)

    changed = designer.fit.provisional
    best = improved(BROAD if changed else USUAL)
    try:
        usual = checked(best)
    except Refusal:
        return None
    start = usual.gains.matrix(goal.use_reactive)
    with suppress(Refusal):
        wanted = lost.converters and _loses_much(designer, gain, usual)
        if wanted and _may_dare(designer, start, channels):
            bold = checked(synthesis.best(sites, channels, start, 2 * EVALUATIONS, BOLD)[0])
            more = _least(designer, bold.gains.matrix(goal.use_reactive)) - _least(designer, start)
            return _unvouched(bold, usual) if more > WORTH_DARING else usual
        if not (lost.converters or changed) and (broad := improved(BROAD)) is not best:
            return replace(usual, careful=checked(broad))
    return usual


def successor(designer: Designer, old: Gains, new: Reserve | None, lost: Lost) -> Reserve | None:
    """The new reserve, or the old one where the grid may need that to stay stable."""
    reactive, rough = designer.goal.use_reactive, designer.fit.provisional
    gain = old.matrix(reactive)
    if not (rough or claims.unstable(designer.open_modes)) or designer.lacks_a_site_of(gain):
        return new
    instead = designer.modes(new.gains.matrix(reactive)) if new else None
    stays = claims.must_stay(designer.modes(gain), instead, designer.open_modes, rough)
    return _with_claim(designer, gain, lost) if stays else new


def _with_claim(designer: Designer, gain: Floats, lost: Lost) -> Reserve:
    claim = designer.claim(designer.modes(gain, novel=bool(lost.converters)), best=False)
    gains = Gains.from_matrix(gain, len(designer.goal.converters))
    return Reserve(*lost, gains, claim.least_damping, claim.interval)


def _unvouched(bold: Reserve, careful: Reserve) -> Reserve:
    """A bold gain leans on the fit's own errors, so no more is claimed than for the careful one."""
    interval = (
        bold.interval
        and careful.interval
        and (
            min(bold.interval[0], careful.interval[0]),
            bold.interval[1],
        )
    )
    least = min(bold.least_damping or 0.0, careful.least_damping or 0.0)
    return replace(bold, least_damping=least, interval=interval, careful=careful)


def _loses_much(designer: Designer, law: Floats, stand_in: Reserve) -> bool:
    """Of what the law does towards the target. It goes by the claims, as a model flatters both."""
    without, target = _least(designer, designer.loop.no_gain), designer.goal.target_damping
    claimed = designer.claim(designer.modes(law), best=False).least_damping or target
    enough = without + KEPT_SHARE * (min(claimed, target) - without)
    return not designer.fit.provisional and (stand_in.least_damping or target) < enough


def _may_dare(designer: Designer, gain: Floats, channels: Bools) -> bool:
    """A hold that may be chance has no known phase, so leaning on it can as well feed the mode."""
    modes = claims.in_band(designer.modes(gain), designer.goal)
    weakest = min(modes, key=lambda mode: mode.damping_ratio, default=None)
    return weakest is not None and designer.hold_shows(weakest.frequency_hz, channels)


def _least(designer: Designer, gain: Floats) -> float:
    spectrum = designer.loop.spectrum(gain)
    return float(spectrum.damping_ratio[spectrum.within(designer.goal.band_hz, 1)].min(initial=1))
