"""Blocks about the damping that the controller shows: its verdicts, and its course in time."""

from collections.abc import Sequence
from typing import NamedTuple

from hil.control.damping import Damping
from hil.design.outcome import Claim
from hil.view.blocks import Html, badge, percent, table
from hil.view.charts import AFTER, BEFORE, Figure, Level, damping_history
from hil.view.modes import interval
from hil.view.words import VERDICTS

COLOURS = {"without control": BEFORE, "with control": AFTER}


class Shown(NamedTuple):
    """One estimate, for as long as it was that of what acted."""

    start_s: float
    end_s: float
    damping: Damping


def verdict_table(claim: Claim) -> Html:
    rows = (
        [
            f"{each.mode.frequency_hz:.3f} Hz",
            percent(each.mode.damping_ratio),
            interval(each.mode),
            badge(*VERDICTS[each.verdict]),
        ]
        for each in claim.modes
    )
    return table(["Frequency", "Damping", "95 % interval", "Verdict"], rows)


def history(shown: Sequence[Shown], origin_s: float, target: float, x_title: str) -> Figure:
    """In minutes from `origin_s`. Where nothing is drawn, the damping was unknown."""
    levels: dict[str, list[Level]] = {basis: [] for basis in COLOURS}
    for start_s, end_s, damping in shown:
        if (least := damping.claim.least_damping) is not None:
            minutes = (start_s - origin_s) / 60, (end_s - origin_s) / 60
            bounds = damping.claim.interval or (least, least)
            levels[damping.basis].append(Level(*minutes, least, bounds))
    sets = [(basis.capitalize(), COLOURS[basis], each) for basis, each in levels.items() if each]
    return damping_history(sets, target, x_title)
