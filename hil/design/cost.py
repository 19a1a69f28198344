"""What a gain costs, and the slope of that cost. Effort is Σ (rms power / rating)².

    cost = effort + what the modes still lack + harm to any mode + thin margins

Each pole counts with its damping less the error with which its *move* is known, so a gain that
works only on the best fit buys nothing. Damping has a worth that falls as it rises. A mode that
costs more than that to move is left alone, and one that is cheap is carried past the target.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hil.arrays import Complexes, Floats
from hil.design.loop import Loop, Spectrum
from hil.design.margins import Robustness
from hil.design.motion import Doubt, Motion, Slope
from hil.design.outcome import Goal
from hil.design.stance import USUAL, Stance
from hil.identify.mode import BAND_HZ

WORTH, EFFORT_PRICE = 2.0, 0.4
"""Of damping at a third of the target, and of effort: a point there is worth an effort of 0.05."""
FALLS_OVER = 0.8
"""The worth falls e-fold over this share of the target."""
SOFTNESS = 0.012
"""Modes within about this much of the weakest share its place."""
WATCHED_DAMPING = 0.45
OUTSIDE_BONUS = 3.0
"""A mode 1 % outside the band counts as three points better damped."""
EDGE = 0.06
"""The band is widened so that no weak mode can be pushed out of it by less than this."""

HARM_CAUTION = 2.0
"""Standard errors taken off the move of a pole that must not lose."""
LEAST_HARM_CAUTION = 0.7
"""For a mode with room to lose. Two local modes that lie close would otherwise bar all gain."""
MOVE_SHARE = 0.25
"""The reduced model knows no doubt about frequencies that were never probed. The move's does."""
LARGE_ERROR = 0.05
"""Past this an error counts as its root, as it does for poles that nearly meet."""
_SMOOTH = 0.001

HARM_ALLOWED = 0.002
SLACK = 0.1
"""A mode may also lose this share of what it has over the weakest slower one."""
HARM_WEIGHT = 0.02
"""For using the allowance twice over."""
DIP = 3.0

AMBIENT_SHARE = 0.35
"""The rms share of its rating that a converter may spend on ambient swings."""
_OVERSPENT_WEIGHT = 100.0


class Price(NamedTuple):
    cost: float
    slope: Floats
    moves: Complexes
    """For each watched pole, its change by the gain: damping + j · relative frequency."""
    curvatures: Floats
    """Of the cost, by each one's damping."""
    damping_ratios: Floats


class Use(NamedTuple):
    """Of each pole's allowance."""

    share: Floats
    allowed: Floats
    rising: Floats
    """The floor's slope by frequency."""
    caution: Floats


class Floors:
    """No frequency may be less damped than without control, or than the target if it has that.

    Each weak open-loop pole makes a dip in the floor around its own frequency. A closed-loop pole
    may go under the floor by a small allowance, and by more where a slower one is weaker anyway.
    """

    def __init__(self, without: Spectrum, target: float) -> None:
        weak = without.slow_enough(target)
        self._frequency_hz = np.r_[without.frequency_hz[weak], BAND_HZ[1]]
        self._widths_hz = np.maximum(self._frequency_hz, BAND_HZ[0])
        self._floors = np.r_[without.damping_ratio[weak], target]
        self._dips = np.r_[np.full(len(weak), DIP), 0]
        swinging = self._frequency_hz >= BAND_HZ[0]
        slower = swinging & (self._frequency_hz <= 1.05 * self._frequency_hz[:, None])
        weakest = np.where(slower, self._floors, target).min(axis=1)
        # A real pole this slow is a drift, which may be slowed but must go on decaying.
        spare = np.where(self._frequency_hz > 0, SLACK * (self._floors - weakest), self._floors / 2)
        self._allowed = HARM_ALLOWED + np.maximum(spare, 0)
        self._cautions = np.maximum(HARM_CAUTION * HARM_ALLOWED / self._allowed, LEAST_HARM_CAUTION)

    def used(self, frequency_hz: Floats, damping: Floats, error: Floats) -> Use:
        apart = (frequency_hz[:, None] - self._frequency_hz) / self._widths_hz
        feared = damping[:, None] - self._cautions * error[:, None]
        used = (self._floors + self._dips * apart**2 - feared) / self._allowed
        dip, each = used.argmin(axis=1), np.arange(len(damping))
        rising = 2 * self._dips[dip] * apart[each, dip] / self._widths_hz[dip]
        return Use(used[each, dip], self._allowed[dip], rising, self._cautions[dip])


class Cost:
    def __init__(self, loop: Loop, goal: Goal, ratings: Floats, robustness: Robustness) -> None:
        self._loop, self._target, self._robustness = loop, goal.target_damping, robustness
        self._prices = np.divide(1, ratings**2, out=np.zeros_like(ratings), where=ratings > 0)
        self.floors = Floors(loop.open, self._target)
        low, high = goal.band_hz
        weak_hz = loop.open.frequency_hz[loop.open.within(goal.band_hz, self._target)]
        self._band_hz = (
            np.min(weak_hz / (1 + EDGE), initial=low / (1 + EDGE / 3)),
            np.max(weak_hz * (1 + EDGE), initial=high * (1 + EDGE / 3)),
        )

    def __call__(self, gain: Floats, stance: Stance = USUAL) -> Price:
        motion = Motion(self._loop, gain)
        slope = Slope(motion)
        thin, slope.direct = self._robustness.cost(gain, stance.fineness)
        effort, growth = self._effort(motion, slope), _growth(motion.spectrum, slope)
        modal = self._modes(motion, slope, stance)
        return modal._replace(cost=effort + growth + modal.cost + thin, slope=slope.by_gain())

    def _effort(self, motion: Motion, slope: Slope) -> float:
        used = self._prices * motion.power
        over = np.maximum(used - (0.8 * AMBIENT_SHARE) ** 2, 0)
        motion.add_power_slope(self._prices * (EFFORT_PRICE + 2 * _OVERSPENT_WEIGHT * over), slope)
        return float(EFFORT_PRICE * used.sum() + _OVERSPENT_WEIGHT * over @ over)

    def _modes(self, motion: Motion, slope: Slope, stance: Stance) -> Price:
        spectrum = motion.spectrum
        chosen = spectrum.slow_enough(WATCHED_DAMPING)
        frequency_hz, damping = spectrum.frequency_hz[chosen], spectrum.damping_ratio[chosen]
        doubt = Doubt(motion, chosen, self._robustness.command_doubt(frequency_hz))
        error, steep = _error((1 - MOVE_SHARE) * doubt.of_damping + MOVE_SHARE * doubt.of_move)
        move_error, move_steep = _error(doubt.of_move)

        outside, outward = self._outside(frequency_hz)
        lack, by_counted, curvatures = self._lack(
            damping - stance.caution * error + OUTSIDE_BONUS * outside, stance
        )
        used, allowed, rising, caution = self.floors.used(frequency_hz, damping, move_error)
        harm = np.maximum(used - 1, 0)
        by_floor = 2 * HARM_WEIGHT * harm / allowed
        curvatures += 2 * HARM_WEIGHT / allowed**2 * np.clip(used + 0.3, 0, 1) ** 2

        rises = motion.rises(chosen)
        by_frequency = by_counted * OUTSIDE_BONUS * outward + by_floor * rising
        slope.add_poles(chosen, (by_counted - by_floor) * rises - 1j * by_frequency / (2 * np.pi))
        by_variance = -stance.caution * by_counted * steep
        by_move = MOVE_SHARE * by_variance + caution * by_floor * move_steep
        doubt.add_slope((1 - MOVE_SHARE) * by_variance, by_move, slope)
        moves = rises[:, None, None] * motion.pole_slopes(chosen)
        return Price(
            float(lack + HARM_WEIGHT * harm @ harm), slope.direct, moves, curvatures, damping
        )

    def _lack(self, counted: Floats, stance: Stance) -> tuple[float, Floats, Floats]:
        """What poles with this damping still lack, with its slope and curvature by each."""
        every = np.r_[counted, WATCHED_DAMPING]
        shares = special.softmax(-every / SOFTNESS)[:-1]
        every = np.r_[-SOFTNESS * special.logsumexp(-every / SOFTNESS), every]
        scale = FALLS_OVER * self._target
        worths = WORTH * np.exp((self._target / 3 - np.maximum(every, 0)) / scale)
        lacks = worths * (scale - np.minimum(every, 0))
        counts = counted < WATCHED_DAMPING
        least, others = worths[0] * shares, stance.others * worths[1:-1] * counts
        lack = lacks[0] + stance.others * counts @ (lacks[1:-1] - lacks[-1])
        still = stance.least_worth * counts
        lack += still @ (WATCHED_DAMPING - counted)
        return float(lack), -least - others - still, least / SOFTNESS + others / scale

    def _outside(self, frequency_hz: Floats) -> tuple[Floats, Floats]:
        """How far each is outside the band, as a share, and the slope of that by frequency."""
        low, high = self._band_hz
        outside = np.maximum(np.maximum(1 - frequency_hz / low, frequency_hz / high - 1), 0)
        return outside, (frequency_hz > high) / high - (frequency_hz < low) / low


def _error(variance: Floats) -> tuple[Floats, Floats]:
    """The standard error as it counts, and its slope by the variance."""
    smooth = np.sqrt(variance + _SMOOTH**2)
    root = np.sqrt(1 + 2 * (smooth - _SMOOTH) / LARGE_ERROR)
    return LARGE_ERROR * (root - 1), 1 / (2 * root * smooth)


def _growth(spectrum: Spectrum, slope: Slope) -> float:
    """Any pole at all must decay."""
    growth = np.maximum(spectrum.poles.real + 0.005, 0)
    slope.add_poles(np.arange(len(growth)), 20 * growth + 0j)
    return float(10 * growth @ growth)
