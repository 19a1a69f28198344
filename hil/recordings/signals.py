"""From a file's channels to native signals: one column each, in native units, bad values out."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from hil.arrays import Bools, Floats
from hil.errors import InputError
from hil.pmu.quality import MAX_FREQUENCY_ERROR, stat_quality
from hil.pmu.sample import Quality
from hil.recordings.angles import angle_unit
from hil.recordings.grid import Track, spread_coarse_times
from hil.recordings.job import Job, listing
from hil.recordings.names import ANGLES, SIGNALS, UNNAMED_SITE, Channel

_FILLERS = (-9999.0, -99999.0)
_SCALES = {"kv": 1e3, "ka": 1e3, "mhz": 1e-3, "w": 1e-6, "kw": 1e-3, "var": 1e-6, "kvar": 1e-3}


@dataclass(frozen=True)
class Table:
    """Rows as a file holds them: in any order, in the file's units."""

    time_s: Floats
    columns: list[tuple[Channel, Floats]]


def to_tracks(tables: list[Table], job: Job) -> list[Track]:
    gaps: dict[str, Counter[str]] = defaultdict(Counter)
    cleaned = [_clean(table, gaps, job) for table in tables]
    for cause, counts in gaps.items():
        if sites := [site or UNNAMED_SITE for site in +counts]:
            job.note(f"rows with {cause} became gaps: {counts.total()}, at {listing(sites)}")
    unit = angle_unit(cleaned, job)
    tracks = []
    for time_s, columns in cleaned:
        signals = {}
        for channel, values in columns.items():
            stated = channel.unit if channel.unit in ("deg", "rad") else unit
            if channel.quantity in ANGLES and stated == "deg":
                np.radians(values, out=values)
            signals[f"{channel.site}.{channel.quantity}"] = values
        if signals:
            tracks.append(Track(time_s, signals))
    if not tracks:
        raise InputError("no signal is recognised; name one with --column HEADER=SITE.QUANTITY")
    return tracks


def _clean(
    table: Table, gaps: dict[str, Counter[str]], job: Job
) -> tuple[Floats, dict[Channel, Floats]]:
    time_s = spread_coarse_times(table.time_s, job.options.rate)
    timed = np.flatnonzero(np.abs(time_s) < 1e12)
    if len(timed) < len(time_s):
        job.note(f"rows with no time were dropped: {len(time_s) - len(timed)}")
    order = timed[np.argsort(time_s[timed], kind="stable")]
    in_order = np.array_equal(order, np.arange(len(time_s)))
    statuses = [(each, words[order]) for each, words in table.columns if each.quantity == "status"]
    columns = {
        channel: _in_native_unit(channel, values if in_order else values[order], job)
        for channel, values in _one_for_each_signal(table.columns, job)
    }
    sites: dict[str, dict[str, Floats]] = defaultdict(dict)
    for channel, values in columns.items():
        if channel.quantity != "probe":  # a command is known whatever the PMU saw
            sites[channel.site][channel.quantity] = values
    for site, signals in sites.items():
        flags = [words for each, words in statuses if _covers(each.site, site, len(statuses))]
        causes = {"a bad status": _flagged(flags, site, signals, job)} if flags else {}
        causes["impossible values"] = _impossible(signals, len(order))
        for cause, bad in causes.items():
            bad &= np.any([np.isfinite(values) for values in signals.values()], axis=0)
            gaps[cause][site] += int(bad.sum())
            for values in signals.values():
                values[bad] = np.nan
    return time_s[order], columns


def _covers(status_site: str, site: str, status_columns: int) -> bool:
    if not status_site:
        return status_columns == 1 or not site
    return site.startswith(status_site) and not site[len(status_site) :][:1].isalnum()


def _one_for_each_signal(
    columns: list[tuple[Channel, Floats]], job: Job
) -> list[tuple[Channel, Floats]]:
    best: dict[tuple[str, str], tuple[Channel, Floats]] = {}
    for channel, values in columns:
        if channel.quantity not in SIGNALS:
            continue
        held, _ = best.setdefault((channel.site, channel.quantity), (channel, values))
        if held is channel:
            continue
        if (held.header.casefold(), held.rank) == (channel.header.casefold(), channel.rank):
            raise InputError(
                f"two columns are called {channel.header!r}; "
                "name one by its number, as in --column '#3=South.freq'"
            )
        if channel.rank < held.rank:
            best[channel.site, channel.quantity] = channel, values
    kept = {channel for channel, _ in best.values()}
    if spare := [
        each.header for each, _ in columns if each.quantity in SIGNALS and each not in kept
    ]:
        job.note(f"left out, as their site has that signal: {listing(spare)}; --column names them")
    return list(best.values())


def _in_native_unit(channel: Channel, values: Floats, job: Job) -> Floats:
    values[~(np.abs(values) < 1e15) | np.isin(values, _FILLERS)] = np.nan
    if channel.quantity == "probe" and channel.unit not in ("", "pu"):
        raise InputError(f"column {channel.header!r}: a probe must be in pu")
    values *= _SCALES.get(channel.unit, 1.0)
    typical = _typical(values)
    if channel.quantity == "omega":
        for nominal in (50, 60, 100 * np.pi, 120 * np.pi):
            if abs(typical / nominal - 1) < 0.05:
                values /= nominal
    elif channel.quantity == "freq":
        if 45e3 < typical < 65e3:
            values /= 1e3
        elif abs(typical) < 2:
            per_unit = abs(typical - 1) < 0.1
            kind = "in pu of" if per_unit else "a deviation from"
            job.note(
                f"{channel.header!r} is taken to be {kind} 60 Hz; the modes do not depend on it"
            )
            values = 60 * values if per_unit else 60 + values
    return values


def _typical(values: Floats) -> float:
    """The median of what a live device sent; a dead one sends zeros."""
    some = values[:: len(values) // 5000 + 1]
    live = some[np.abs(some) > 0]
    return float(np.median(live)) if len(live) else np.nan


def _flagged(flags: list[Floats], site: str, signals: dict[str, Floats], job: Job) -> Bools:
    quality = stat_quality(np.bitwise_or.reduce(np.array(flags).astype(np.uint16)), 0)
    if len(quality) and (quality & Quality.UNSYNCHRONISED).all():
        # Such a clock spoils the angles, but frequency and magnitudes still show the modes.
        job.note(
            f"the clock of {site or UNNAMED_SITE!r} is never synchronised; its angles are left out"
        )
        for quantity in signals.keys() & ANGLES:
            signals[quantity][:] = np.nan
        return quality & Quality.INVALID != 0
    return quality != 0


def _impossible(signals: dict[str, Floats], rows: int) -> Bools:
    bad = np.zeros(rows, bool)
    if "freq" in signals:
        nominal_hz = 50 if _typical(signals["freq"]) < 55 else 60
        off = np.abs(signals["freq"] - nominal_hz) > MAX_FREQUENCY_ERROR * nominal_hz
        if (off | np.isnan(signals["freq"])).all():  # an unused channel says nothing of the others
            signals["freq"][:] = np.nan
        else:
            bad |= off
    if "omega" in signals and abs(_typical(signals["omega"]) - 1) < 0.1:
        bad |= np.abs(signals["omega"] - 1) > 0.5
    if "vmag" in signals and (typical := _typical(signals["vmag"])) > 0.5:
        bad |= (signals["vmag"] <= 0) | (signals["vmag"] > 10 * typical)
    return bad
