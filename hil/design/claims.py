"""What may be said of the grid under one gain: its modes, their intervals and a verdict on each.

A mode's error has three parts: chance, as the regression gives it; the choice of the model's
order, seen by keeping more states; and a share of the damping itself, for modes that lie too close
to be told apart, as local ones do. Their sizes are calibrated by `hil study grids`.

A pole may also be no mode at all, but chance, the remains of a forced oscillation, or half of a
mode that the fit has split. It is listed, as it may be real, but it does not cap the damping.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hil.arrays import Complexes, Floats
from hil.design.loop import Loop
from hil.design.motion import Doubt, Motion
from hil.design.outcome import Claim, Goal, JudgedMode, Verdict
from hil.identify.fit import WEAK_DAMPING
from hil.identify.mode import BAND_HZ, Mode
from hil.identify.remains import doubted

LISTED_DAMPING = 0.25
CHANCE_FACTOR = 1.2
ORDER_FACTOR = 0.7
OWN_SHARE, OWN_SHARE_PER_HZ = 0.04, 0.06
LEAST_ERROR = 0.001
LOOSE = 0.1
"""A pole with twice this damping is placed only loosely, and may be no mode at all."""
CROWD, MANY_SITES = 5, 16
MOST_VOUCHED = WEAK_DAMPING
"""A mode with more damping may not show at all, or read as nearly twice as damped where weaker
ones lie near. So no more is vouched for as the least."""
MOST_OVER_LOW = 0.02
"""The damping that is claimed is at most this far above the lower end of its interval."""
UNSEEN = "a mode that moves no PMU, or that nothing excites, cannot be seen and is not covered"
CROWDED = "the weak modes are many for so few PMUs: two may be taken for one, and only one damped"
UNTRIED = "it is predicted: these gains have not been measured in action yet"
_SAME_MODE, _SAME_SHAPE, _EDGE = 0.1, 0.97, 0.03


class Witnesses(NamedTuple):
    """What else the same fit says of a pole."""

    finer: Loop
    coarser: Loop
    suspect_hz: Sequence[float]
    """The lines that were taken out of its record, and the modes that it may have split."""


def split_hz(loop: Loop) -> list[float]:
    """Weak poles that lie close and have one shape. Two modes that lie close differ in shape.

    A fit splits a mode whose frequency moved during the record, as it does in a large swing.
    """
    weak = loop.open.within(BAND_HZ, WEAK_DAMPING)
    frequency_hz = loop.open.frequency_hz[weak]
    shapes = loop.to_angles @ loop.model.c @ loop.open.right[: loop.states, weak]
    shapes /= np.linalg.norm(shapes, axis=0)
    alike = np.abs(shapes.conj().T @ shapes) > _SAME_SHAPE
    close = np.abs(frequency_hz[:, None] / frequency_hz - 1) < _SAME_MODE
    return list(frequency_hz[(alike & close).sum(axis=1) > 1].tolist())


def modes_under(
    loop: Loop,
    witnesses: Witnesses,
    gain: Floats,
    goal: Goal,
    command_doubt: Callable[[Floats], Complexes] | None = None,
) -> list[Mode]:
    """The lightly damped modes by frequency, or else the weakest of the goal's band.

    `command_doubt` is for a gain that asks of the converters what no law has been seen to do.
    """
    motion = Motion(loop, gain)
    spectrum = motion.spectrum
    least = spectrum.damping_ratio[spectrum.within(goal.band_hz, 1.0)].min(initial=1.0)
    chosen = spectrum.within(BAND_HZ, max(LISTED_DAMPING, min(least, 0.6) + 0.01))
    poles, damping = spectrum.poles[chosen], spectrum.damping_ratio[chosen]
    if command_doubt:
        doubt = Doubt(motion, chosen, command_doubt(spectrum.frequency_hz[chosen]))
        first_order = np.sqrt(doubt.of_damping + doubt.of_move)
    else:
        no_doubt = np.zeros((len(chosen), loop.channels, loop.channels), complex)
        first_order = np.sqrt(Doubt(motion, chosen, no_doubt).of_damping)
    # Two poles that nearly meet have a huge error of the first order, but part by only its root.
    apart = np.sort(np.abs(spectrum.poles / poles[:, None] - 1), axis=1)[:, 1] / 2
    chance = (np.sqrt(apart**2 + 2 * apart * first_order) - apart) ** 2
    order = (_twins_damping(witnesses.finer, gain, poles) - damping) ** 2
    own = (OWN_SHARE**2 + (OWN_SHARE_PER_HZ * spectrum.frequency_hz[chosen]) ** 2) * damping**2
    halves = 2 * np.sqrt(CHANCE_FACTOR**2 * chance + ORDER_FACTOR**2 * order + own + LEAST_ERROR**2)
    # A pole that reads as well damped hides no sharp peak, however loosely it is placed.
    halves = np.minimum(halves, np.maximum(LOOSE, damping / 2))
    plainly = np.maximum(damping, _twins_damping(witnesses.coarser, gain, poles))
    # The error grows with the damping, so a low reading may lie further under the truth than over.
    skew = 1 + np.clip(damping, 0, halves) / np.maximum(damping - halves, halves)
    highs = np.maximum(damping + skew * halves, plainly + 2 * (plainly - LOOSE))
    highs[plainly > np.maximum(damping + halves, LOOSE)] = 1.0
    shapes = loop.to_angles @ motion.outputs[:, chosen]
    shapes /= shapes[np.abs(shapes).argmax(axis=0), np.arange(len(chosen))]
    modes = [
        Mode(
            float(spectrum.frequency_hz[place]),
            ratio,
            (ratio - half, min(high, 1.0)),
            dict(zip(goal.sites, shape.tolist(), strict=True)),
        )
        for place, ratio, half, high, shape in zip(
            chosen, damping.tolist(), halves.tolist(), highs.tolist(), shapes.T, strict=True
        )
    ]
    return doubted(modes, witnesses.suspect_hz)


def _twins_damping(other: Loop, gain: Floats, poles: Complexes) -> Floats:
    spectrum = other.spectrum(gain)
    return spectrum.damping_ratio[np.abs(spectrum.poles - poles[:, None]).argmin(axis=1)]


def in_band(modes: list[Mode], goal: Goal) -> list[Mode]:
    """With those just outside, whose true frequency may be inside."""
    low, high = goal.band_hz
    return [mode for mode in modes if 0.99 * low <= mode.frequency_hz <= 1.01 * high]


def claim_on(modes: list[Mode], goal: Goal, without: list[Mode] | None = None) -> Claim:
    """By one estimator, so the target is not yet claimed.

    With `without`, the modes without control, the gain counts as the best that can be had.
    """
    inside = in_band(modes, goal)
    if not inside:
        return Claim(remarks=["no mode of the band shows"])
    lows = (mode.damping_interval[0] for mode in inside)
    low = min(*lows, max(MOST_VOUCHED, goal.target_damping))
    high = most_of_least(inside, goal.band_hz)
    least = min(*(mode.damping_ratio for mode in inside), low + MOST_OVER_LOW)
    judged = [JudgedMode(mode, _verdict(mode, goal.target_damping, without)) for mode in inside]
    return Claim(False, least, (low, high), judged, [UNSEEN])


def most_of_least(inside: list[Mode], band_hz: tuple[float, float]) -> float:
    """A mode at the band's edge may lie outside it, and so does not cap the least damping."""
    surely = [mode for mode in inside if mode.frequency_hz < (1 - _EDGE) * band_hz[1]]
    return min(mode.damping_interval[1] for mode in surely or inside)


def is_crowded(without: list[Mode], goal: Goal, sites: int) -> bool:
    weak = sum(mode.damping_ratio < WEAK_DAMPING for mode in in_band(without, goal))
    return weak >= CROWD and 3 * weak > sites


def twins_share(crowded: bool, sites: int) -> float:
    """A fitted mode may hide a twin, which gains only this share as much damping.

    That is so where weak modes crowd few sites, and also where sites are many: they come with
    more local modes than a fit can tell apart.
    """
    return 1 / 3 if crowded else min(1.0, MANY_SITES / sites) ** 0.5


def discounted(modes: list[Mode], without: list[Mode], goal: Goal, share: float) -> list[Mode]:
    """Each interval reaches down to this share of its gain over the weakest open-loop mode."""
    floor = min((mode.damping_interval[0] for mode in in_band(without, goal)), default=0.0)

    def widened(mode: Mode) -> Mode:
        low, high = mode.damping_interval
        return replace(mode, damping_interval=(min(low, floor + share * (low - floor)), high))

    return [widened(mode) for mode in modes] if share < 1 else modes


def untried(predicted: Claim, without: Claim | None) -> Claim:
    """A model flatters the law that was fitted to it, so only half of the gain is vouched for."""
    if predicted.interval is None:
        return predicted
    low, high = predicted.interval
    floor = without.interval[0] if without and without.interval else 0.0
    interval = min(low, (low + floor) / 2), high
    return replace(predicted, interval=interval, remarks=[UNTRIED, *predicted.remarks])


def unstable(modes: list[Mode]) -> bool:
    return any(mode.damping_ratio < 0 for mode in modes)


def must_stay(old: list[Mode], new: list[Mode] | None, without: list[Mode], rough: bool) -> bool:
    """Whether a law may be all that holds the grid. `new` is None if there is no other law.

    A `rough` fit proves neither that the old law is unstable nor that the grid can do without it.
    """
    if unstable(without if new is None else new):
        return rough or not unstable(old)
    return rough and new is None and not unstable(old)


def all_met(claim: Claim) -> bool:
    return bool(claim.modes) and all(each.verdict == "met" for each in claim.modes)


def likely_met(claim: Claim, goal: Goal, spare: float = 0.0) -> bool:
    """With half of each interval to spare, so that listening for longer should confirm it."""
    modes = [each.mode for each in claim.modes]
    least = min(((m.damping_ratio + m.damping_interval[0]) / 2 for m in modes), default=0.0)
    return least >= goal.target_damping + spare


def confirmed(claim: Claim, objection: str | None) -> Claim:
    """After the second estimator has spoken."""
    if objection is None:
        return replace(claim, meets_target=all_met(claim))
    return replace(claim, remarks=[objection, *claim.remarks])


def shortfall(claim: Claim) -> str | None:
    """Why the target is not claimed, in a sentence."""
    if claim.meets_target:
        return None
    unmet = sorted(
        (m for m in claim.modes if m.verdict != "met"), key=lambda m: m.mode.damping_ratio
    )
    if not unmet:
        return next((each for each in claim.remarks if each != UNSEEN), "it is not yet confirmed")
    words = {"short": "short of the target", "out of reach": "out of the converters' reach"}
    told = [f"{described(m.mode)} is {words.get(m.verdict, m.verdict)}" for m in unmet[:3]]
    return "; ".join(told) + (f"; {len(unmet) - 3} more do not meet it" if unmet[3:] else "")


def described(mode: Mode) -> str:
    low, high = mode.damping_interval
    figures = f"{mode.damping_ratio:.1%} ({low:.1%} to {high:.1%})"
    return f"the {mode.frequency_hz:.2f} Hz mode, at {figures},"


def _verdict(mode: Mode, target: float, without: list[Mode] | None) -> Verdict:
    """Out of reach is a mode that the best gain takes less than a third of the way."""
    low, high = mode.damping_interval
    if low >= target:
        return "met"
    if high >= target:
        return "uncertain"
    near = (m for m in without or [] if abs(m.frequency_hz / mode.frequency_hz - 1) < _SAME_MODE)
    before = min(near, key=lambda m: abs(m.frequency_hz - mode.frequency_hz), default=None)
    if before and 3 * (mode.damping_ratio - before.damping_ratio) < target - before.damping_ratio:
        return "out of reach"
    return "short"
