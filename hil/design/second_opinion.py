"""The mode meter's word on a claim. It shares no model with the design, and reads other signals.

It takes the sites' frequencies, all together and then in small groups, because a mode that lives
at one or two sites is lost among the strongest patterns of many.
"""

from contextlib import suppress
from math import ceil

import numpy as np

from hil.arrays import Bools
from hil.design.claims import described, in_band
from hil.design.outcome import Goal
from hil.errors import InputError
from hil.identify.meter import ModeReading, measure_modes
from hil.identify.mode import Mode
from hil.identify.record import Record

GROUP = 8
_SAME_MODE = 0.06


def meter_reading(record: Record, names: tuple[str, ...], chosen: Bools) -> ModeReading:
    """Raises InputError if the record will not do."""
    speeds = record.signals[:, : record.sites]
    columns = {f"{names[site]}.omega": 1 + speeds[:, site] for site in np.flatnonzero(chosen)}
    if chosen.sum() <= GROUP // 2:
        angles = record.signals[:, record.sites :]
        columns |= {f"{names[site]}.delta": angles[:, site] for site in np.flatnonzero(chosen)}
    probes = (probe for probe in record.probes_pu.T if np.nan_to_num(probe).any())
    columns |= {f"{number}.probe": probe for number, probe in enumerate(probes)}
    return measure_modes(record.step_s, columns)


def weak_modes(record: Record, goal: Goal, sites: Bools) -> list[Mode] | None:
    """The modes of the band that read under the target by a standard error. None if unreadable."""
    record, places = record.of_sites(sites), np.flatnonzero(sites)
    groups = [places, *np.array_split(places, ceil(len(places) / GROUP))]
    readings = []
    for group in groups if len(places) > GROUP else groups[:1]:
        with suppress(InputError):
            readings.append(
                meter_reading(record, goal.sites, np.isin(np.arange(len(sites)), group))
            )
    if not readings:
        return None
    modes = in_band([mode for reading in readings for mode in reading.modes], goal)
    return [m for m in modes if m.damping_ratio + m.damping_interval[1] < 2 * goal.target_damping]


def objection_in_force(record: Record, goal: Goal, sites: Bools) -> str | None:
    """From a record of the very loop that the claim is about."""
    weak = weak_modes(record, goal, sites)
    if weak is None:
        return "the mode meter has too little data to confirm it"
    worst = min(weak, key=lambda mode: mode.damping_interval[1], default=None)
    return f"the mode meter reads {described(worst)} under the target" if worst else None


def objection_to_model(record: Record, goal: Goal, sites: Bools, known: list[Mode]) -> str | None:
    """From a test under other laws or none, which can only show that no weak mode is missed."""
    weak = weak_modes(record, goal, sites)
    if weak is None:
        return "the mode meter has too little data to confirm it"
    for mode in weak:
        near = (m for m in known if abs(m.frequency_hz / mode.frequency_hz - 1) < _SAME_MODE)
        if all(m.damping_interval[0] > mode.damping_interval[1] for m in near):
            return f"the mode meter reads {described(mode)} which the model does not hold"
    return None
