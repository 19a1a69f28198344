"""The samples of a COMTRADE record, and their times."""

import math
from collections.abc import Hashable, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError
from hil.recordings.job import Job, check_size
from hil.recordings.shelf import Pages

# Each binary type's numbers, and the one that marks a missing value.
_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", math.nan)}
_MISSING_ASCII, _MISSING_STAMP = 99999, 2**32 - 1
_PADDING = b"\0\x1a \t\r\n\xff"
_LONGEST_LINE = 1 << 20


def read_samples(
    cfg: Any, pieces: Iterable[bytes], bits: list[int], job: Job
) -> tuple[Floats, Pages]:
    """The seconds from the start, and a column for each ("analog", N) and these ("status", N)."""
    claimed = cfg.sample_rates[-1][1]
    check_size(claimed * (cfg.analog_count + len(bits) + 1))
    kind = cfg.ft.upper()
    if kind != "ASCII" and kind not in _BINARY:
        raise InputError(f"the COMTRADE configuration is malformed: no data type is {kind[:20]!r}")
    pages, held = Pages(job.shelf), 0
    keys: list[Hashable] = ["number", "stamp", *(("analog", at) for at in range(cfg.analog_count))]
    keys += [("status", bit) for bit in bits]
    for rows in (_ascii if kind == "ASCII" else _binary)(cfg, pieces, bits, job):
        held += len(rows)
        check_size(held * len(keys))
        pages.add(dict(zip(keys, rows.T, strict=True)))
    if not held:
        raise InputError("the COMTRADE data holds no sample")
    numbers = pages.column("number")()
    if held != claimed:
        difference = f"the configuration declares {claimed} samples, and the data has {held}"
        if 2 * (np.diff(numbers) == 1).sum() < held - 1:
            raise InputError(
                f"{difference}, which are not numbered in turn: do they belong together?"
            )
        job.note(f"{difference}; all of those were read")
    return _times(cfg, numbers, pages.column("stamp")(), job), pages


def _binary(cfg: Any, pieces: Iterable[bytes], bits: list[int], job: Job) -> Iterator[Floats]:
    number_type, missing = _BINARY[cfg.ft.upper()]
    words = math.ceil(cfg.status_count / 16)
    layout = np.dtype(
        [
            ("head", "<u4", (2,)),
            ("analog", number_type, (cfg.analog_count,)),
            ("status", "<u2", (words,)),
        ]
    )
    rest, padding = b"", 0
    for piece in pieces:
        data = rest + piece
        count = len(data) // layout.itemsize
        rows, rest = np.frombuffer(data, layout, count), data[count * layout.itemsize :]
        raw = np.frombuffer(data, np.uint8, count * layout.itemsize).reshape(count, layout.itemsize)
        is_padding = (raw == raw[:, :1]).all(axis=1) & np.isin(raw[:, 0], list(_PADDING))
        rows, padding = rows[~is_padding], padding + int(is_padding.sum()) * layout.itemsize
        analog = np.where(rows["analog"] == missing, np.nan, rows["analog"])
        status = [(rows["status"][:, bit // 16] >> bit % 16) & 1 for bit in bits]
        yield np.column_stack([rows["head"].astype(float), analog, *status])
    if padding or rest:
        job.note(f"bytes that are no whole sample were left out: {padding + len(rest)}")


def _ascii(cfg: Any, pieces: Iterable[bytes], bits: list[int], job: Job) -> Iterator[Floats]:
    analogs = 2 + cfg.analog_count
    width, rest, done = analogs + cfg.status_count, b"", 0
    for piece in chain(pieces, [None]):
        data = (rest + (piece or b"\n")).translate(None, b" \t\0\x1a\xef\xbb\xbf")
        *lines, rest = data.replace(b"\r", b"\n").split(b"\n")
        if len(rest) > _LONGEST_LINE:
            raise InputError(f"data row {done + len(lines) + 1} has no end: is the data binary?")
        rows = [line.split(b",") for line in lines if line.strip(b",")]
        if piece is None and done and rows and len(rows[-1]) < width:
            job.note("the last data row is cut short and was dropped")
            rows.pop()
        values = np.empty((len(rows), width))
        for row, cells in zip(values, rows, strict=True):
            done += 1
            if len(cells) < width or any(cells[width:]):
                raise InputError(f"data row {done} does not have {width} cells")
            try:
                row[:] = [float(cell or "nan") for cell in cells[:width]]
            except ValueError:
                raise InputError(f"data row {done} holds something that is no number") from None
        if cfg.rev_year != "1991":
            values[:, 2:analogs][values[:, 2:analogs] == _MISSING_ASCII] = np.nan
        yield values[:, [*range(analogs), *(analogs + bit for bit in bits)]]


def _times(cfg: Any, numbers: Floats, stamps: Floats, job: Job) -> Floats:
    """By the declared rates, unless the stamps tick at that rate and show that rows are missing."""
    stamps[stamps == _MISSING_STAMP] = np.nan
    # Four bytes of microseconds come round after 72 minutes.
    stamps += 2**32 * np.cumsum(np.diff(stamps, prepend=stamps[0]) < -(2**31))
    stamped_s = stamps * cfg.time_base * cfg.timemult
    rates, ends = np.array(cfg.sample_rates, float).T
    if not (rates > 0).all():
        return stamped_s
    if not (np.diff(numbers) > 0).all():
        numbers = np.arange(1.0, len(numbers) + 1)
    steps_s = np.diff(numbers, prepend=1) / rates[np.searchsorted(ends[:-1], numbers)]
    counted_s = np.cumsum(steps_s)
    ticks = np.diff(stamped_s) / steps_s[1:]
    if not len(ticks) or not np.isfinite(ticks).all() or not (usual := float(np.median(ticks))):
        return counted_s
    if abs(usual - 1) > 0.1:
        job.note(
            f"the stamps run at {usual:.3g} times the declared steps, and were not used: "
            "if they are right, so is every frequency divided by that"
        )
    elif np.ptp(stamped_s - counted_s) > 0.75 * np.median(steps_s[1:]) and ticks.max() > 1.5:
        job.note("the stamps show gaps that the declared rate does not; the stamps were used")
        return stamped_s
    return counted_s
