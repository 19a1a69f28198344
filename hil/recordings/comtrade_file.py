"""Read COMTRADE (IEEE C37.111) files that hold phasors, frequency or power."""

import codecs
import math
import re
from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings import names
from hil.recordings.dates import full_year
from hil.recordings.job import MAX_COLUMNS, Job, check_size, listing
from hil.recordings.names import Channel
from hil.recordings.signals import Table
from hil.recordings.source import Source, find_encoding
from hil.recordings.times import offset_s

MAX_BYTES = 512 << 20  # the library holds the whole file in memory
_MAX_PHASOR_RATE = 250
_COUNTS = re.compile(r"[^\n]*\n *\d+ *, *(\d{1,9}) *A *, *(\d{1,9}) *D\s", re.I)
_SECTION = re.compile(rb"--- *file type: *(CFG|INF|HDR|DAT)[^\n]{0,40}--- *(?:\r\n?|\n)", re.I)
_VALUE_BYTES = {"BINARY": 2, "BINARY32": 4, "FLOAT32": 4}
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
    record = comtrade.Comtrade(
        use_numpy_arrays=True, use_double_precision=True, ignore_warnings=True
    )
    part = "configuration"
    try:
        record.cfg.read(configuration)
        part = "data"
        record.read(configuration, _checked_data(record.cfg, data))
    except InputError:
        raise
    except (comtrade.ComtradeError, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise InputError(f"the COMTRADE {part} is malformed: {str(error)[:100]!r}") from None
    time_s = np.asarray(record.time) + _start_s(record.cfg, configuration)
    return [Table(time_s, _analog_columns(record, job) + _status_columns(record))]


def _lines(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text).lstrip("\ufeff\n")


def _content(source: Source, job: Job) -> bytes:
    content = b"".join(source.pieces(MAX_BYTES))
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace").encode()
    return content


def _configuration_and_data(source: Source, job: Job) -> tuple[str, bytes]:
    content = _content(source, job)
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
        sections = {b"CFG": content, b"DAT": _content(Source(path, job), job)}
    if not {b"CFG", b"DAT"} <= sections.keys():
        raise InputError("a combined COMTRADE file needs a CFG and a DAT section")
    text = _lines(sections[b"CFG"].decode(find_encoding(sections[b"CFG"], job), "replace"))
    # The library needs a fraction of a second, which some recorders leave out.
    return re.sub(r"(?m)(,\d\d?:\d\d:\d\d) *$", r"\1.0", text), sections[b"DAT"]


def _checked_data(cfg: Any, data: bytes) -> bytes | list[str]:
    """The library allocates what the configuration claims, and leaves zeros where data ends."""
    rate, claimed = cfg.sample_rates[-1]
    check_size(claimed * (cfg.analog_count + cfg.status_count + 1))
    checked: bytes | list[str] = data
    if value_bytes := _VALUE_BYTES.get(cfg.ft.upper()):
        row_bytes = 8 + value_bytes * cfg.analog_count + 2 * math.ceil(cfg.status_count / 16)
        held = len(data) // row_bytes
    else:
        text = data.decode("utf-8-sig", "replace").replace(" ", "").replace("\x1a", "")
        checked = text.split()
        commas = 1 + cfg.analog_count + cfg.status_count
        for number, line in enumerate(checked, 1):
            if line.count(",") != commas:
                raise InputError(f"data row {number} does not have {commas + 1} cells")
        if cfg.rev_year != "1991":  # the library knows only 99999 for a missing value
            checked = [_mark_missing(line) for line in checked]
        held = len(checked)
    if held != claimed:
        raise InputError(f"the configuration declares {claimed} samples, and the data has {held}")
    if rate > _MAX_PHASOR_RATE and not any(
        names.known_unit(channel.uu) in ("deg", "rad", "hz", "mw")
        for channel in cfg.analog_channels
    ):
        raise InputError(f"these are waveforms at {rate:g} samples/s, not phasors")
    return checked


def _mark_missing(line: str) -> str:
    if ",," not in line and not line.endswith(","):
        return line
    number, stamp, *values = line.split(",")
    return ",".join([number, stamp, *(value or "99999" for value in values)])


def _start_s(cfg: Any, configuration: str) -> float:
    start = cfg.start_timestamp
    start_s = start.replace(year=full_year(start.year), tzinfo=UTC).timestamp()
    # From 2013 on, the line after the time multiplier gives the stamps' offset from UTC.
    line = 2 + cfg.analog_count + cfg.status_count + 2 + len(cfg.sample_rates) + 4
    time_code = "".join(configuration.split("\n")[line : line + 1]).partition(",")[0]
    return start_s - (offset_s(time_code) if cfg.rev_year == "2013" else 0)


def _analog_columns(record: Any, job: Job) -> list[tuple[Channel, Floats]]:
    station = names.clean(record.station_name)
    analogs = record.cfg.analog_channels
    series = [np.asarray(values) for values in record.analog]
    columns, unknown = [], []
    for at, analog in enumerate(analogs):
        if analog.pors.upper() == "S" and analog.secondary > 0 and _is_level(analog):
            series[at] = series[at] * analog.primary / analog.secondary
    for at, analog in enumerate(analogs):
        channel = _channel(analog, analogs[at - 1])
        if _part(analog) == "r" and at + 1 < len(analogs) and _part(analogs[at + 1]) == "i":
            phasor = series[at] + 1j * series[at + 1]
            series[at : at + 2] = np.abs(phasor), np.angle(phasor)
        channel = names.renamed(names.clean(analog.name), at + 1, channel, job)
        if channel:
            columns.append((replace(channel, site=channel.site or station), series[at]))
        else:
            unknown.append(analog.name)
    if unknown:
        job.note(f"channels not understood: {listing(unknown)}; --column names them")
    return columns


def _is_level(analog: Any) -> bool:
    return names.known_unit(analog.uu) in ("v", "kv", "a", "ka")


def _part(analog: Any) -> str:
    found = _PHASOR_PART.fullmatch(analog.ph)
    return found[2].lower() if found else ""


def _channel(analog: Any, previous: Any) -> Channel | None:
    name, unit, part = names.clean(analog.name), names.known_unit(analog.uu), _part(analog)
    site, colon, _ = name.partition(":")
    if not part or not (_is_level(analog) or unit in ("deg", "rad")):
        channel = names.describe(name, unit)
        return replace(channel, site=site.strip()) if channel and colon else channel
    # An angle follows its magnitude, whose unit tells a voltage from a current.
    level = previous if part in "ai" else analog
    kind = "i" if names.known_unit(level.uu) in ("a", "ka") else "v"
    return Channel(
        f"{name} ({analog.ph})",
        site.strip() if colon else "",
        kind + ("mag" if part in "mr" else "ang"),
        "rad" if part == "i" else unit,
        _PHASE_RANK.get(analog.ph[0].lower(), 0),
    )


def _status_columns(record: Any) -> list[tuple[Channel, Floats]]:
    words: dict[str, Floats] = {}
    for status, bits in zip(record.cfg.status_channels, record.status, strict=True):
        if bit := _STAT_BITS.get(status.ph.upper()):
            site = re.sub(r"[:_]?[^:_]*$", "", names.clean(status.name), count=1)
            words[site] = words.get(site, 0.0) + (np.asarray(bits) != 0) * float(1 << bit)
    return [(Channel(site, site, "status"), values) for site, values in words.items()]
