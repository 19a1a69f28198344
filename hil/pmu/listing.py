"""Decoded frames as JSON and as text. Names are quoted, so no device can drive a terminal."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from hil.pmu.configuration import Configuration, Station
from hil.pmu.data_codec import Measurements
from hil.pmu.decoder import Message
from hil.pmu.frame import Command, FrameType
from hil.pmu.quality import stat_quality
from hil.pmu.sample import Quality

_COMMAND_NAMES = {command.value: command.name.lower() for command in Command}
_STATIONS_PER_LINE = 3


def as_json(message: Message, stream: str) -> dict[str, Any]:
    frame = message.frame
    entry: dict[str, Any] = {
        "type": frame.type.name.lower(),
        "idcode": frame.idcode,
        "soc": frame.soc,
        "fracsec": frame.fracsec,
        "time_quality": frame.time_quality,
    }
    if message.configuration and message.measurements:
        entry["stations"] = list(_station_values(message.configuration, message.measurements))
    elif frame.type is FrameType.DATA:
        entry["stations"] = []
    elif message.configuration:
        entry["configuration"] = _plain(asdict(message.configuration))
    extras = {"text": message.text, "command": message.command, "problem": message.problem}
    extras["stream"] = stream or None
    return entry | {key: value for key, value in extras.items() if value is not None}


def _station_values(configuration: Configuration, data: Measurements) -> Iterator[dict[str, Any]]:
    magnitudes, angles_rad, frequencies, rocofs, analogs = (
        iter([_finite(value) for value in array.tolist()]) for array in data[1:6]
    )
    digitals = iter(data.digitals.tolist())
    for station, stat in zip(configuration.stations, data.stat.tolist(), strict=True):
        yield {
            "name": station.name,
            "idcode": station.idcode,
            "stat": stat,
            "frequency_hz": next(frequencies),
            "rocof_hz_s": next(rocofs),
            "phasors": [
                {"name": phasor.name, "magnitude": next(magnitudes), "angle_deg": _degrees(angle)}
                for phasor, angle in zip(station.phasors, angles_rad, strict=False)
            ],
            "analogs": [{"name": each.name, "value": next(analogs)} for each in station.analogs],
            "digitals": list(islice(digitals, len(station.digitals))),
        }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _degrees(angle_rad: float | None) -> float | None:
    return None if angle_rad is None else math.degrees(angle_rad)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    if isinstance(value, bytes):
        return value.hex()
    return _finite(value) if isinstance(value, float) else value


def as_text(message: Message, stream: str) -> str:
    """One line, and under a configuration its stations and channels."""
    frame, configuration = message.frame, message.configuration
    stamp = f"{datetime.fromtimestamp(frame.soc, UTC):%Y-%m-%d %H:%M:%S}"
    if configuration:
        stamp += f".{min(frame.fracsec * 1_000_000 // configuration.time_base, 999_999):06}"
    parts = [f"{stamp:26}", stream, f"{frame.type.name.lower():7}", f"id {frame.idcode}"]
    if configuration and message.measurements:
        parts.append(_data_summary(configuration, message.measurements, frame.time_quality))
    elif configuration:
        parts.append(f"{configuration.rate_hz:g} frames/s, time base {configuration.time_base}")
        parts[-1] += "".join(f"\n{line}" for s in configuration.stations for line in _channels(s))
    elif message.text is not None:
        parts.append(repr(message.text))
    elif message.command is not None:
        parts.append(_COMMAND_NAMES.get(message.command, f"{message.command:#06x}"))
    if message.problem:
        parts.append(f"({message.problem})")
    return "  ".join(filter(None, parts))


def _channels(station: Station) -> Iterator[str]:
    numbers = "float" if station.float_phasors else "integer"
    notation = "polar" if station.polar else "rectangular"
    title = f"station {station.name!r} (id {station.idcode})"
    yield f"    {title}: {station.nominal_hz} Hz, {numbers} {notation} phasors"
    channels = {
        "voltages": [each.name for each in station.phasors if not each.is_current],
        "currents": [each.name for each in station.phasors if each.is_current],
        "analogs": [each.name for each in station.analogs],
        "digitals": [name for word in station.digitals for name in word.names if name],
    }
    for kind, names in channels.items():
        if names:
            yield f"        {kind:9}{', '.join(map(repr, names))}"


def _data_summary(configuration: Configuration, data: Measurements, time_quality: int) -> str:
    """The frequency and first phasor of the first few stations."""
    qualities = stat_quality(data.stat, time_quality)
    summaries, phasor = [], 0
    for place, station in enumerate(configuration.stations[:_STATIONS_PER_LINE]):
        words = [repr(station.name), f"{data.frequency_hz[place]:.3f} Hz"]
        if station.phasors:
            unit = "A" if station.phasors[0].is_current else "V"
            angle_deg = math.degrees(data.angle_rad[phasor])
            words.append(f"{data.magnitude[phasor]:.6g} {unit} {angle_deg:7.2f} deg")
        words += [str(flag.name).lower() for flag in Quality(int(qualities[place]))]
        summaries.append(" ".join(words))
        phasor += len(station.phasors)
    if (more := len(configuration.stations) - _STATIONS_PER_LINE) > 0:
        summaries.append(f"{more} more")
    return " | ".join(summaries)
