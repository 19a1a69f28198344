"""What each column of a text table is: by its headers, the user's options and its values."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from hil.errors import InputError
from hil.recordings import names, simulators
from hil.recordings.job import Job, listing
from hil.recordings.layout import Layout, decimal_marks
from hil.recordings.names import Channel
from hil.recordings.numerals import to_number
from hil.recordings.phasors import is_lone_part, rectangular_parts

VALUE = "value"  # the column of a table that has one row for each tag and time


def find_channels(layout: Layout, time_columns: set[int], job: Job) -> dict[int, Channel]:
    """The columns to read, by number."""
    if layout.overflows and layout.separator == ",":
        raise InputError(
            f"line {layout.header_lines + 1} has more cells than the header; "
            "decimal commas need quotes or another separator"
        )
    headers = {at: text for at, text in enumerate(layout.headers) if at not in time_columns}
    parts = {} if layout.types else rectangular_parts(layout.full_headers(headers), layout.units)
    found = {
        at: names.renamed(header, at + 1, parts.get(at) or _described(layout, at, job), job)
        for at, header in headers.items()
    }
    quantities = {channel.quantity for channel in found.values() if channel}
    if "site" not in quantities:
        quantities.discard(VALUE)
        found = {
            at: each if each and each.quantity != VALUE else None for at, each in found.items()
        }
    unnamed = [at for at in found if not found[at] and _may_be_a_signal(layout, at, headers)]
    if job.quantity:
        is_long = "site" in quantities and len(unnamed) == 1
        found |= {at: _as(layout, at, *job.quantity, is_long) for at in unnamed}
    elif quantities.isdisjoint((*names.SIGNALS, VALUE)):
        found |= _frequencies_by_value(layout, unnamed, job)
    if unknown := [layout.shown[at] for at, channel in found.items() if not channel]:
        job.note(f"columns not understood: {listing(unknown)}; --column or --quantity names them")
    kept = {at: each for at, each in found.items() if each and each.quantity != names.UNUSED}
    return _numbered(kept, job)


def _described(layout: Layout, at: int, job: Job) -> Channel | None:
    header, unit = layout.headers[at], layout.units[at]
    if layout.types:
        channel = names.describe_typed(header, layout.types[at], unit)
    elif layout.owners and layout.owners[at]:
        channel = simulators.describe_owned(layout.owners[at], header, unit)
    elif header.lower() == VALUE:
        return Channel(header, "", VALUE)
    else:
        channel = simulators.describe_psse(header) or names.describe(header, unit, job.quantity)
    if channel and channel.quantity in names.SIGNALS and not channel.native:
        is_text = bool(layout.sample[at]) and not layout.numerals(at)
        return None if is_text or is_lone_part(channel) else channel
    return channel


def _may_be_a_signal(layout: Layout, at: int, headers: dict[int, str]) -> bool:
    """Not text, a count of the rows, or a column with no header among others that have one."""
    if not layout.holds_numbers(at) or (not headers[at] and any(headers.values())):
        return False
    first = layout.numerals(at)[:20]
    counts = all(re.fullmatch(r"\d{1,18}", cell) for cell in first) and len(first) > 2
    return not (counts and set(np.diff([int(cell) for cell in first])) == {1})


def _as(layout: Layout, at: int, quantity: str, unit: str, is_long: bool = False) -> Channel:
    header = layout.full_headers({at: layout.shown[at]})[at]
    name, own_unit = names.split_unit(header)
    own_unit = names.known_unit(layout.units[at]) or own_unit
    site = "" if is_long else name if own_unit == "pu" else header
    return Channel(header, site, quantity, unit or own_unit, rank=-1)


def _frequencies_by_value(layout: Layout, columns: list[int], job: Job) -> dict[int, Channel]:
    """Where no header names a quantity, values that stay at 50 or 60 can only be frequencies."""
    found = {}
    for at, mark in decimal_marks(layout, columns, job).items():
        try:
            values = np.array([to_number(cell, mark) for cell in layout.sample[at]])
        except ValueError:
            continue
        if any((abs(values - hz) < 1).mean() > 0.9 for hz in (50, 60)):
            found[at] = _as(layout, at, "freq", "")
    # A few of many bus angles lie near 50 or 60 degrees, too.
    if not found or (len(columns) > 8 and 8 * len(found) < len(columns)):
        raise InputError(
            f"no signal is recognised among {listing(layout.shown)}; say what the columns are with "
            "--quantity, as in --quantity vang, or name one with --column, as in 'f1=North.freq'"
        )
    job.note(f"taken as frequencies by their values: {listing([layout.shown[at] for at in found])}")
    return found


def _numbered(channels: dict[int, Channel], job: Job) -> dict[int, Channel]:
    """Headers that repeat are as many sites. A native name says its site, so it may not repeat."""

    def key(channel: Channel) -> tuple[str, ...]:
        return channel.header.casefold(), channel.site, channel.quantity, str(channel.rank)

    totals = Counter(map(key, channels.values()))
    seen: Counter[tuple[str, ...]] = Counter()
    for at, channel in channels.items():
        if totals[key(channel)] > 1 and not channel.native and channel.quantity != "site":
            seen[key(channel)] += 1
            channels[at] = replace(channel, site=f"{channel.site} {seen[key(channel)]}".strip())
    if seen:
        job.note("headers repeat, so their sites are numbered from left to right")
    return channels
