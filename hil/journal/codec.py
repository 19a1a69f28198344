"""How values are stored: frames, samples and commands as packed bytes, all else as JSON.

These layouts are format 1. A field may be added to a JSON value if it has a default.
"""

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from hil.control.messages import Command, Finding
from hil.control.settings import Setup
from hil.loop.loop import (
    Given,
    Input,
    JobFailed,
    Links,
    Noted,
    Ordered,
    Probed,
    Received,
    Tick,
    UpdateEnded,
)
from hil.pmu.sample import Sample

Rows = NDArray[np.void]

# An input is this head and then its payload. Its code is its place in _INPUTS.
_HEAD = struct.Struct("<BdHI")  # code, arrival time, bytes of the source's name, bytes of the rest
_INPUTS = (Received, Tick, Links, Ordered, Finding, JobFailed, UpdateEnded, Noted, Given, Probed)
_MAX_UNPACKED_BYTES = 1 << 28


class Block(NamedTuple):
    """Consecutive takes, the first of which has the number `take`."""

    take: int
    takes: int
    inputs: bytes
    samples: bytes
    commands: bytes


_adapter = cache(TypeAdapter)


def to_json(kind: Any, value: object) -> str:
    # The standard library's writer keeps NaN and infinity, which pydantic's would turn into null.
    return json.dumps(_adapter(kind).dump_python(value), default=str, separators=(",", ":"))


def from_json(kind: Any, text: str | bytes) -> Any:
    return _adapter(kind).validate_python(json.loads(text))


def pack_inputs(inputs: Sequence[Input]) -> bytes:
    parts = []
    for news in inputs:
        at_s, name, payload = 0.0, b"", b""
        if type(news) is Received:
            at_s, name, payload = news.at_s, news.source.encode(), news.data
        elif type(news) is Tick:
            at_s = news.at_s
        else:
            payload = to_json(type(news), news).encode()
        head = _HEAD.pack(_INPUTS.index(type(news)), at_s, len(name), len(payload))
        parts += [head, name, payload]
    return zlib.compress(b"".join(parts), 1)


def unpack_inputs(packed: bytes) -> Iterator[Input]:
    data, end = _expanded(packed), 0
    while end < len(data):
        code, at_s, name_bytes, payload_bytes = _HEAD.unpack_from(data, end)
        start = end + _HEAD.size + name_bytes
        end = start + payload_bytes
        kind = _INPUTS[code]
        if kind is Received:
            yield Received(data[start - name_bytes : start].decode(), data[start:end], at_s)
        else:
            yield Tick(at_s) if kind is Tick else from_json(kind, data[start:end])


def sample_layout(setup: Setup) -> np.dtype[np.void]:
    """Single precision, as C37.118 carries them."""
    sites = (len(setup.sites),)
    values = [(name, "<f4", sites) for name in ("angle_rad", "magnitude", "frequency_hz")]
    return np.dtype([("take", "<i8"), ("time_s", "<f8"), *values, ("quality", "u1", sites)])


def command_layout(setup: Setup) -> np.dtype[np.void]:
    """The fields of Command. Its signals go to the converters in single precision too."""
    signals = [(name, "<f4", (len(setup.sites),)) for name in ("speeds", "angles")]
    powers = ("probe_pu", "reactive_probe_pu", "power_pu", "reactive_pu")
    head = [("take", "<i8"), ("time_s", "<f8"), ("live", "?"), ("level", "<f8")]
    return np.dtype([*head, *signals, *((p, "<f8", (len(setup.converters),)) for p in powers)])


def as_rows(taken: Sequence[tuple[int, Sample | Command]], layout: np.dtype[np.void]) -> Rows:
    """One row for each output, with the number of its take."""
    rows = np.zeros(len(taken), layout)
    if taken:
        rows["take"] = [take for take, _ in taken]
        for name in (layout.names or ())[1:]:
            rows[name] = [getattr(output, name) for _, output in taken]
    return rows


def answers(samples: Rows, commands: Rows) -> Rows:
    """Each sample's own command. Those given while no sample comes repeat the last stamp."""
    return commands[commands["time_s"].searchsorted(samples["time_s"])]


def pack_rows(rows: Rows) -> bytes:
    return zlib.compress(rows.tobytes(), 1)


def unpack_rows(packed: bytes, layout: np.dtype[np.void]) -> Rows:
    return np.frombuffer(_expanded(packed), layout)


def _expanded(packed: bytes) -> bytes:
    expander = zlib.decompressobj()
    data = expander.decompress(packed, _MAX_UNPACKED_BYTES)
    if not expander.eof:
        raise ValueError("a block is cut short or too large")
    return data
