"""From a file's channels to native signals: one column each, in native units, bad values out."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hil.arrays import Bools, Floats
from hil.errors import InputError
from hil.pmu.quality import MAX_FREQUENCY_ERROR, stat_quality
from hil.pmu.sample import Quality
from hil.recordings import stamps
from hil.recordings.angles import angle_unit
from hil.recordings.job import Job, listing
from hil.recordings.names import ANGLES, SIGNALS, UNNAMED_SITE, Channel
from hil.recordings.numerals import is_reading
from hil.recordings.phasors import Columns, by_bay, polar
from hil.recordings.placing import Track
from hil.recordings.shelf import Column
from hil.recordings.simulators import DEVIATION

MAX_PHASOR_RATE = 250
_SCALES = {"kv": 1e3, "ka": 1e3, "mhz": 1e-3, "w": 1e-6, "kw": 1e-3, "var": 1e-6, "kvar": 1e-3}


@dataclass(frozen=True)
class Table:
    """Rows as a file holds them: in any order, in the file's units."""

    time_s: Floats
    columns: Columns
    may_be_uneven: bool = False


def to_tracks(tables: list[Table], job: Job) -> list[Track]:
    gaps: dict[str, Counter[str]] = defaultdict(Counter)
    tables = _one_for_each_signal([_sorted_out(table, job) for table in tables], job)
    cleaned = [_clean(table, gaps, job) for table in tables]
    for cause, counts in gaps.items():
        if sites := [site or UNNAMED_SITE for site in +counts]:
            job.note(f"rows with {cause} became gaps: {counts.total()}, at {listing(sites)}")
    unit = angle_unit(cleaned, job)
    tracks = []
    for table, (time_s, columns) in zip(tables, cleaned, strict=True):
        signals = {}
        for channel, values in columns.items():
            stated = channel.unit if channel.unit in ("deg", "rad") else unit
            in_degrees = channel.quantity in ANGLES and stated == "deg"
            signals[f"{channel.site}.{channel.quantity}"] = (
                partial(_radians, values) if in_degrees else values
            )
        if signals:
            tracks.append(Track(time_s, signals, may_be_uneven=table.may_be_uneven))
    if not tracks:
        raise InputError("no signal is recognised; name one with --column HEADER=SITE.QUANTITY")
    return tracks


def _radians(degrees: Column) -> Floats:
    return np.radians(degrees())


def _sorted_out(table: Table, job: Job) -> Table:
    """With true times, no waveforms, and each phasor as a magnitude and an angle at its bay."""
    time_s = stamps.mended(table.time_s, job)
    columns = by_bay(_without_waveforms(time_s, polar(table.columns), job), job)
    columns = [(replace(each, site=each.site or each.bay), values) for each, values in columns]
    return replace(table, time_s=time_s, columns=columns)


def _without_waveforms(time_s: Floats, columns: Columns, job: Job) -> Columns:
    """A magnitude is never negative, and a waveform is so half of the time."""
    steps = np.diff(np.unique(time_s[:2000]))
    if not len(steps) or not np.median(steps) < 1 / MAX_PHASOR_RATE:
        return columns

    def is_waveform(values: Floats) -> bool:
        return min((values < 0).sum(), (values > 0).sum()) > len(values) / 4

    waves = [
        each
        for each, values in columns
        if each.quantity in ("vmag", "imag") and is_waveform(values())
    ]
    kept = [(each, values) for each, values in columns if each not in waves]
    if waves:
        found = f"waveforms at {1 / np.median(steps):.4g} samples/s, not phasors"
        if not any(each.quantity in SIGNALS for each, _ in kept):
            raise InputError(f"these are {found}")
        job.note(f"left out as {found}: {listing([each.header for each in waves])}")
    return kept


def _clean(
    table: Table, gaps: dict[str, Counter[str]], job: Job
) -> tuple[Floats, dict[Channel, Column]]:
    """Site by site, so that only one's columns are in memory."""
    time_s = table.time_s
    timed = np.flatnonzero(np.abs(time_s) < 1e12)
    if len(timed) < len(time_s):
        job.note(f"rows with no time were dropped: {len(time_s) - len(timed)}")
    order = timed[np.argsort(time_s[timed], kind="stable")]
    rows = slice(None) if np.array_equal(order, np.arange(len(time_s))) else order
    statuses = [(each, words) for each, words in table.columns if each.quantity == "status"]
    columns = {each: values for each, values in table.columns if each.quantity in SIGNALS}
    sites = defaultdict(list)
    for channel in columns:
        sites[channel.site].append(channel)
    for site, channels in sites.items():
        own = {each: _in_native_unit(each, columns[each]()[rows], job) for each in channels}
        # A command is known whatever the PMU saw.
        if signals := {each.quantity: own[each] for each in own if each.quantity != "probe"}:
            flags = [
                words()[rows] for each, words in statuses if _covers(each.site, site, len(statuses))
            ]
            causes = {"a bad status": _flagged(flags, site, signals, job)} if flags else {}
            causes["impossible values"] = _impossible(signals, len(order))
            for cause, bad in causes.items():
                bad &= np.any([np.isfinite(values) for values in signals.values()], axis=0)
                gaps[cause][site] += int(bad.sum())
                for values in signals.values():
                    values[bad] = np.nan
        columns |= {each: job.shelf.put(values) for each, values in own.items()}
    return time_s[rows], columns


def _covers(status_site: str, site: str, status_columns: int) -> bool:
    if not status_site:
        return status_columns == 1 or not site
    return site.startswith(status_site) and not site[len(status_site) :][:1].isalnum()


def _one_for_each_signal(tables: list[Table], job: Job) -> list[Table]:
    """Of a site's columns for one quantity, each table keeps the first of the best rank."""
    ranks: dict[tuple[str, str], int] = {}
    for table in tables:
        for channel, _ in table.columns:
            signal = channel.site, channel.quantity
            ranks[signal] = min(ranks.get(signal, channel.rank), channel.rank)
    result, spare = [], []
    for table in tables:
        taken: dict[tuple[str, str], Channel] = {}
        kept = []
        for channel, values in table.columns:
            signal = channel.site, channel.quantity
            if channel.quantity not in SIGNALS or (
                signal not in taken and channel.rank == ranks[signal]
            ):
                taken[signal] = channel
                kept.append((channel, values))
            elif channel.native and channel == taken.get(signal):
                raise InputError(
                    f"two columns are called {channel.header!r}; "
                    "name one by its number, as in --column '#3=South.freq'"
                )
            else:
                spare.append(channel.header)
        result.append(replace(table, columns=kept))
    if spare := list(dict.fromkeys(spare)):
        job.note(f"left out, as their site has that signal: {listing(spare)}; --column names them")
    return result


def _in_native_unit(channel: Channel, values: Floats, job: Job) -> Floats:
    values[~is_reading(values)] = np.nan
    if channel.quantity == "probe" and channel.unit not in ("", "pu"):
        raise InputError(f"column {channel.header!r}: a probe must be in pu")
    values *= _SCALES.get(channel.unit, 1.0)
    if channel.unit == DEVIATION:
        values += 1
    typical = _typical(values)
    if channel.quantity == "omega":
        for nominal in (50, 60, 100 * np.pi, 120 * np.pi):
            if abs(typical / nominal - 1) < 0.05:
                values /= nominal
    elif channel.quantity == "freq":
        if 45e3 < typical < 65e3:
            values /= 1e3
        elif _is_in_millihertz(values):
            job.note(
                "a frequency that moves by whole units is taken to be mHz from 60 Hz; "
                "the modes do not depend on it, but the controller needs Hz"
            )
            values = 60 + values / 1e3
        elif abs(typical) < 2:
            per_unit = abs(typical - 1) < 0.1
            kind = "in pu of" if per_unit else "a deviation from"
            job.note(
                f"a frequency near {per_unit:d} is taken to be {kind} 60 Hz; "
                "the modes do not depend on it"
            )
            values = 60 * values if per_unit else 60 + values
    return values


def _is_in_millihertz(values: Floats) -> bool:
    """No grid spends its time a whole hertz apart, and away from both nominal frequencies."""
    if not len(live := _live(values)):
        return False
    low, high = np.quantile(live, [0.25, 0.75])
    nominal_share = np.mean(abs(abs(live - 55) - 5) < 0.5)
    return bool(-1000 < low < high - 1 < 1000 and nominal_share < 0.3)


def _live(values: Floats) -> Floats:
    """A sample of what a live device sent; a dead one sends zeros."""
    some = values[:: len(values) // 5000 + 1]
    return some[np.abs(some) > 0]


def _typical(values: Floats) -> float:
    live = _live(values)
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
