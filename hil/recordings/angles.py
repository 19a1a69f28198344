"""Tell degrees from radians where no header says which."""

from collections.abc import Iterator

import numpy as np

from hil.arrays import Floats
from hil.recordings.job import Job
from hil.recordings.names import ANGLES, Channel
from hil.recordings.shelf import Column

_LAG_ROWS = 5  # long enough for an angle's change to stand above its noise
_MAX_ROWS = 20_000


def angle_unit(tables: list[tuple[Floats, dict[Channel, Column]]], job: Job) -> str:
    """The unit of a file's unmarked angles. Rows are in time order, frequencies in Hz."""
    unmarked = [
        (channel, values, time_s, columns)
        for time_s, columns in tables
        for channel, values in columns.items()
        if channel.quantity in ANGLES and channel.unit not in ("deg", "rad")
    ]
    if job.options.angle_unit or not unmarked:
        return job.options.angle_unit or "rad"
    native = all(channel.native for channel, *_ in unmarked)
    votes = [unit for each in unmarked for unit in _evidence(*each)]
    if votes and len(set(votes)) == 1:
        if native and votes[0] == "deg":
            job.note("the angles are in degrees, and were converted to radians")
        return votes[0]
    beyond_a_turn = any((np.abs(values()) > 2 * np.pi).any() for _, values, *_ in unmarked)
    unit = "deg" if beyond_a_turn and not native else "rad"
    if votes or beyond_a_turn or not native:
        job.note(f"nothing settles the unit of the angles; took {unit} (--angle-unit states it)")
    return unit


def _evidence(
    channel: Channel, column: Column, time_s: Floats, columns: dict[Channel, Column]
) -> Iterator[str]:
    angle = column()
    if unit := _unit_by_wrapping(angle):
        yield unit
        return
    partner = "omega" if channel.quantity == "delta" else "freq"
    for other, values in columns.items():
        if (other.site, other.quantity) == (channel.site, partner) and channel.quantity != "iang":
            speed = values()
            slip_hz = 55 * (speed - 1) if partner == "omega" else (speed + 5) % 10 - 5
            if unit := _unit_by_slip(angle[:_MAX_ROWS], slip_hz[:_MAX_ROWS], time_s[:_MAX_ROWS]):
                yield unit


def _unit_by_wrapping(angle: Floats) -> str | None:
    """A wrapped angle stays within a turn and jumps by one."""
    jumps = np.abs(np.diff(angle))
    for unit, turn in (("deg", 360.0), ("rad", 2 * np.pi)):
        within = (np.abs(angle) > 1.001 * turn).sum() <= len(angle) / 1000
        if within and (np.abs(jumps - turn) < 0.05 * turn).any():
            return unit
    return None


def _unit_by_slip(angle: Floats, slip_hz: Floats, time_s: Floats) -> str | None:
    """An angle advances by 2π rad, or 360 degrees, for each cycle of slip from nominal."""
    advance = angle[_LAG_ROWS:] - angle[:-_LAG_ROWS]
    elapsed_s = time_s[_LAG_ROWS:] - time_s[:-_LAG_ROWS]
    cycles = (slip_hz[_LAG_ROWS:] + slip_hz[:-_LAG_ROWS]) / 2 * elapsed_s
    usable = np.isfinite(advance * cycles) & (cycles != 0)
    if usable.sum() < 5:
        return None
    per_cycle = advance[usable] / cycles[usable]
    for unit, turn in (("deg", 360.0), ("rad", 2 * np.pi)):
        if ((per_cycle > turn / 2) & (per_cycle < 2 * turn)).mean() > 0.5:
            return unit
    return None
