"""Read COMTRADE (IEEE C37.111) files that hold phasors, frequency or power."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings import names
from hil.recordings.comtrade_data import read_samples
from hil.recordings.dates import full_year
from hil.recordings.job import MAX_COLUMNS, Job, listing
from hil.recordings.names import Channel
from hil.recordings.phasors import rectangular_parts
from hil.recordings.shelf import Column, Pages
from hil.recordings.signals import MAX_PHASOR_RATE, Table
from hil.recordings.source import Source, find_encoding
from hil.recordings.times import offset_s

_MAX_HEAD_PIECES = 4  # of a megabyte: what a configuration may take
_DATE = re.compile(r"(?m)^ *(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4}) *, *(?=\d\d?:)")
_COUNTS = re.compile(r"[^\n]*\n *\d+ *, *(\d{1,9}) *A *, *(\d{1,9}) *D\s", re.I)
_SECTION = re.compile(rb"--- *file type: *(CFG|INF|HDR|DAT)[^\n]{0,40}--- *(?:\r\n?|\n)", re.I)
# The phasor schema's phase field: a sequence or phase, then magnitude, angle, real or imaginary.
_PHASOR_PART = re.compile(r"(.)([mari])", re.I)
_PHASE_RANK = {"a": 1, "r": 1, "b": 2, "s": 2, "c": 2, "t": 2, "n": 3, "-": 3, "2": 3, "0": 3}
_STAT_BITS = {"SD": 13, "SE": 14, "SF": 15, "S13": 13, "S14": 14, "S15": 15}


def is_comtrade(source: Source) -> bool:
    start = source.head[:1024].replace(b"\0", b"")
    return bool(_SECTION.search(start[:64]) or _COUNTS.match(_lines(start.decode("latin-1"))))


def companion(path: Path, suffix: str) -> Path | None:
    """The file of the same name with another suffix, in either case, gzipped or not."""
    stem = Path(path.name.removesuffix(".gz")).stem
    spellings = (stem + end + zipped for zipped in ("", ".gz") for end in (suffix, suffix.upper()))
    return next((path.parent / name for name in spellings if (path.parent / name).is_file()), None)


def read_comtrade(source: Source, job: Job) -> list[Table]:
    import comtrade  # slow to import where pandas is installed

    configuration, data = _configuration_and_data(source, job)
    counts = _COUNTS.match(configuration)
    if not counts or int(counts[1]) + int(counts[2]) > MAX_COLUMNS:
        raise InputError(f"line 2 must count the channels, {MAX_COLUMNS} at most")
    cfg = comtrade.Cfg(ignore_warnings=True)
    try:
        cfg.read(_with_standard_dates(configuration, job))
        start_s, (rate, _) = _start_s(cfg, configuration), cfg.sample_rates[-1]
    except (comtrade.ComtradeError, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise InputError(f"the COMTRADE configuration is malformed: {str(error)[:100]!r}") from None
    units = {names.known_unit(channel.uu) for channel in cfg.analog_channels}
    if rate > MAX_PHASOR_RATE and units.isdisjoint(("deg", "rad", "hz", "mw")):
        raise InputError(f"these are waveforms at {rate:g} samples/s, not phasors")
    bits = [at for at, each in enumerate(cfg.status_channels) if each.ph.upper() in _STAT_BITS]
    time_s, pages = read_samples(cfg, data, bits, job)
    columns = _analog_columns(cfg, pages, job) + _status_columns(cfg, bits, pages)
    return [Table(time_s + start_s, columns)]


def _with_standard_dates(configuration: str, job: Job) -> str:
    """The day comes first, but the month in the 1991 edition. Recorders do as they please."""
    fields = configuration.partition("\n")[0].split(",")
    month_place = 0 if len(fields) < 3 or fields[2].strip() == "1991" else 1

    def standard(date: re.Match[str]) -> str:
        *pair, year = date.groups()
        if len(pair[0]) == 4:
            pair, year = [pair[1], year][:: -1 if month_place else 1], pair[0]
        elif int(pair[month_place]) > 12:
            job.note("the dates have the day and the month the other way round, and were turned")
            pair.reverse()
        return "/".join([*pair, year]) + ","

    return _DATE.sub(standard, configuration)


def _lines(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text).lstrip("\ufeff\n")


def _content(source: Source) -> Iterator[bytes]:
    if source.head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = codecs.iterdecode(source.pieces(), "utf-16", "replace")
        return (piece.encode() for piece in text)
    return source.pieces()


def _configuration_and_data(source: Source, job: Job) -> tuple[str, Iterator[bytes]]:
    data = _content(source)
    content = b"".join(islice(data, _MAX_HEAD_PIECES))
    sections: dict[bytes, bytes] = {}
    marker = _SECTION.search(content, 0, 64)
    while marker:
        kind = marker[1].upper()
        following = None if kind == b"DAT" else _SECTION.search(content, marker.end())
        sections[kind] = content[marker.end() : following.start() if following else None]
        marker = following
    if not sections:
        path = companion(source.path, ".dat")
        if path is None:
            raise InputError("the .dat file of the same name is missing")
        sections, data = {b"CFG": content, b"DAT": b""}, _content(Source(path, job))
    if not {b"CFG", b"DAT"} <= sections.keys():
        raise InputError("a combined COMTRADE file needs a CFG and a DAT section")
    text = _lines(sections[b"CFG"].decode(find_encoding(sections[b"CFG"], job), "replace"))
    # The library needs a fraction of a second, which some recorders leave out.
    text = re.sub(r"(?m)(,\d\d?:\d\d:\d\d) *$", r"\1.0", text)
    return text, chain(filter(None, [sections[b"DAT"]]), data)


def _start_s(cfg: Any, configuration: str) -> float:
    start = cfg.start_timestamp
    start_s = start.replace(year=full_year(start.year), tzinfo=UTC).timestamp()
    # From 2013 on, the line after the time multiplier gives the stamps' offset from UTC.
    line = 2 + cfg.analog_count + cfg.status_count + 2 + len(cfg.sample_rates) + 4
    time_code = "".join(configuration.split("\n")[line : line + 1]).partition(",")[0]
    return start_s - (offset_s(time_code) if cfg.rev_year == "2013" else 0)


def _analog_columns(cfg: Any, pages: Pages, job: Job) -> list[tuple[Channel, Column]]:
    station, analogs = names.clean(cfg.station_name), cfg.analog_channels
    headers = {at: names.clean(analog.name) for at, analog in enumerate(analogs)}
    parts = rectangular_parts(headers, [analog.uu for analog in analogs])
    columns: list[tuple[Channel, Column]] = []
    unknown = []
    for at, analog in enumerate(analogs):
        channel = _channel(analog, analogs[at - 1], job)
        channel = channel if _part(analog) else parts.get(at, channel)
        channel = names.renamed(headers[at], at + 1, channel, job)
        if channel is None and job.quantity:
            channel = Channel(headers[at], headers[at], *job.quantity, rank=-1)
        if channel:
            values = partial(_scaled, analog, pages.column(("analog", at)))
            columns.append((replace(channel, bay=station), values))
        else:
            unknown.append(analog.name)
    if unknown:
        job.note(f"channels not understood: {listing(unknown)}; --column or --quantity names them")
    return columns


def _scaled(analog: Any, counts: Column) -> Floats:
    values = analog.a * counts() + analog.b
    if analog.pors.upper() == "S" and analog.secondary > 0 and _is_level(analog):
        values *= analog.primary / analog.secondary
    return np.asarray(values)


def _is_level(analog: Any) -> bool:
    return names.known_unit(analog.uu) in ("v", "kv", "a", "ka")


def _part(analog: Any) -> str:
    found = _PHASOR_PART.fullmatch(analog.ph)
    return found[2].lower() if found else ""


def _channel(analog: Any, previous: Any, job: Job) -> Channel | None:
    name, unit, part = names.clean(analog.name), names.known_unit(analog.uu), _part(analog)
    site, colon, _ = name.partition(":")
    if not part or not (_is_level(analog) or unit in ("deg", "rad")):
        channel = names.describe(name, unit, job.quantity)
        return replace(channel, site=site.strip()) if channel and colon else channel
    # An angle follows its magnitude, whose unit tells a voltage from a current.
    level = previous if part in "ai" else analog
    kind = "i" if names.known_unit(level.uu) in ("a", "ka") else "v"
    return Channel(
        f"{name} ({analog.ph})",
        site.strip() if colon else "",
        kind + ("ang" if part == "a" else "mag"),
        unit if part != "i" else names.known_unit(previous.uu),
        _PHASE_RANK.get(analog.ph[0].lower(), 0),
        part={"r": "real", "i": "imaginary"}.get(part, ""),
    )


def _status_columns(cfg: Any, bits: list[int], pages: Pages) -> list[tuple[Channel, Column]]:
    by_site = defaultdict(list)
    for at in bits:
        name = names.clean(cfg.status_channels[at].name)
        by_site[re.sub(r"[:_]?[^:_]*$", "", name, count=1)].append(at)

    def words(places: list[int]) -> Floats:
        weights = (1 << _STAT_BITS[cfg.status_channels[at].ph.upper()] for at in places)
        flags = (pages.column(("status", at))() != 0 for at in places)
        return np.bitwise_or.reduce(list(map(np.multiply, flags, weights))).astype(float)

    return [(Channel(site, site, "status"), partial(words, at)) for site, at in by_site.items()]
