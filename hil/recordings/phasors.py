"""Columns that make sense only together: the two parts of a phasor, and the phases of one bay."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from hil.arrays import Floats
from hil.recordings.job import Job, listing
from hil.recordings.names import PHASORS, Channel, describe, split_unit, trim
from hil.recordings.numerals import is_reading
from hil.recordings.shelf import Column

Columns = list[tuple[Channel, Column]]

_PART_WORDS = (
    (re.compile(r"real(?: part)?|re", re.I), re.compile(r"imag(?:inary|\.)?(?: part)?|im", re.I)),
    tuple(
        re.compile(rf"(?:(?<=[vui])|(?<=[vui][_1.]))[{letter}](?![a-z])", re.I) for letter in "ri"
    ),
)
_LONE_PART = re.compile(r"(?<![a-z])(real|imaginary|imag\.)(?![a-z])", re.I)
# What is left of a header when 'magnitude' or 'angle' is taken out may end in a phase.
_PHASE = re.compile(
    r"(?P<stem>.*?)(?<![a-z])(?P<kind>[vui]|phase|ph)?[ _.-]?"
    r"(?P<phase>[lc][123]|[abcrstnz0123]|(?:pos(?:itive)?|neg(?:ative)?|zero)(?:[ _.-]?seq\w*)?)",
    re.I,
)
_RANKS = {"pos": 0, "a": 1, "r": 1, "1": 1, "b": 2, "c": 2, "s": 2, "t": 2, "2": 2, "3": 2}
_OTHER_RANK = 3
_SAMPLE_ROWS = 2000


def rectangular_parts(headers: dict[int, str], units: list[str]) -> dict[int, Channel]:
    """The columns, by number, whose headers differ only in 'real' and 'imaginary'."""
    found: dict[int, Channel] = {}
    for real_word, imaginary_word in _PART_WORDS:
        imaginary = {
            (header[: word.start()].lower(), header[word.end() :].lower()): at
            for at, header in headers.items()
            for word in imaginary_word.finditer(header)
        }
        for at, header in headers.items():
            for word in real_word.finditer(header):
                before, after = header[: word.start()], header[word.end() :]
                other = imaginary.get((before.lower(), after.lower()))
                if other is not None and (whole := _whole(f"{before} {after}", units[at])):
                    found[at] = replace(whole, header=header, part="real")
                    found[other] = replace(whole, header=headers[other], part="imaginary")
    return found


def _whole(header: str, unit: str) -> Channel | None:
    name, own_unit = split_unit(header.strip())
    name = trim(name.replace("()", ""))
    channel = describe(name, unit or own_unit) or describe(f"{name} magnitude", unit or own_unit)
    return channel if channel and channel.quantity in ("vmag", "imag") else None


def is_lone_part(channel: Channel) -> bool:
    """A real or an imaginary part with no partner, which is no magnitude."""
    return (
        channel.quantity in PHASORS and not channel.part and bool(_LONE_PART.search(channel.header))
    )


def polar(columns: Columns) -> Columns:
    """Each real part and its imaginary part become a magnitude and an angle."""

    def key(channel: Channel) -> tuple[object, ...]:
        return channel.site, channel.quantity, channel.rank

    imaginary = {key(each): (each, values) for each, values in columns if each.part == "imaginary"}
    result = [(each, values) for each, values in columns if not each.part]
    for real, values in columns:
        if real.part == "real" and key(real) in imaginary:
            other, partner = imaginary[key(real)]
            angle = replace(other, quantity=real.quantity[0] + "ang", unit="rad", part="")
            result.append((replace(real, part=""), partial(_joined, np.hypot, values, partner)))
            result.append((angle, partial(_joined, np.arctan2, values, partner)))
    return result


def _joined(function: np.ufunc, real: Column, imaginary: Column) -> Floats:
    parts = np.array([imaginary(), real()])
    return np.asarray(function(*np.where(is_reading(parts), parts, np.nan)))


def by_bay(columns: Columns, job: Job) -> Columns:
    """Give the phases and sequences of a bay one site, ranked, and tell its currents as such."""
    columns = _angles_as_their_magnitudes(columns)
    bays: dict[str, dict[int, re.Match[str]]] = defaultdict(dict)
    for at, (channel, _) in enumerate(columns):
        is_free = channel.quantity in PHASORS and not channel.native and channel.rank >= 0
        if is_free and (found := _PHASE.fullmatch(channel.site)):
            bays[trim(found["stem"])][at] = found
    result = list(columns)
    for stem, members in bays.items():
        phases = {found["phase"].lower() for found in members.values()}
        has_lines_and_currents = {"l1", "c1"} <= phases
        is_three_phase = has_lines_and_currents or _are_a_third_apart(columns, members)
        for at, found in members.items():
            channel, values = columns[at]
            kind, phase = (found["kind"] or "").lower(), found["phase"].lower()
            if kind == "i" or (has_lines_and_currents and phase in ("c1", "c2", "c3")):
                channel = replace(channel, quantity="i" + channel.quantity[1:])
            # V2 and V3 may be two more buses, and A, B and C three substations.
            is_plain = len(phase) > 2 or bool(kind and (phase not in "123" or "0" in phases))
            is_second = bool(kind and stem and phase == "2" and "3" not in phases)
            if is_three_phase or is_plain or is_second:
                rank = _RANKS.get(phase[:3] if len(phase) > 2 else phase[-1], _OTHER_RANK)
                channel = replace(channel, site=stem, rank=rank)
            result[at] = channel, values
        if is_three_phase and len(sites := sorted({columns[at][0].site for at in members})) > 2:
            job.note(f"taken as the phases of one bay: {listing(sites)}")
    return result


def _angles_as_their_magnitudes(columns: Columns) -> Columns:
    """An angle that does not say what it is of belongs to the only magnitude of its name."""
    quantities = defaultdict(set)
    for channel, _ in columns:
        quantities[channel.site].add(channel.quantity)

    def is_of_a_current(channel: Channel) -> bool:
        own = quantities[channel.site]
        is_bare = channel.quantity == "vang" and channel.is_bare
        return is_bare and "imag" in own and own.isdisjoint(("vmag", "iang"))

    return [
        (replace(channel, quantity="iang") if is_of_a_current(channel) else channel, values)
        for channel, values in columns
    ]


def _are_a_third_apart(columns: Columns, members: dict[int, re.Match[str]]) -> bool:
    """Whether three angles of one kind stay 120° from each other."""
    for quantity in ("vang", "iang"):
        angles = [columns[at][1] for at in members if columns[at][0].quantity == quantity]
        if len(angles) != 3:
            continue
        some = np.array(
            [values[:: len(values) // _SAMPLE_ROWS + 1] for values in (a() for a in angles)]
        )
        for radians in (some, np.radians(some)):
            # Three equal phasors cancel only if they are evenly spread.
            if (np.abs(np.exp(1j * radians).sum(axis=0)) < 0.25).mean() > 0.8:
                return True
    return False
