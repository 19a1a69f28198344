"""The bodies of CFG-1, CFG-2 and CFG-3 frames.

CFG-1 and CFG-2 share a layout. CFG-3 has names of any length, float scales and more about each
station, and may be cut into fragments; here it is whole, without its continuation index.
"""

import struct
from typing import Any

from hil.pmu.configuration import Analog, Configuration, Digital, Phasor, Station
from hil.pmu.frame import FrameError, FrameType, decode_text

_NAME_BYTES = 16
_PHUNIT_STEP = 1e-5
_LOW_24_BITS = 0xFFFFFF
_FORMAT_BITS = ("polar", "float_phasors", "float_analogs", "float_frequency")
_SITE_FIELDS = "fffcii"  # latitude, longitude, elevation, service class, window, group delay


class _Reader:
    def __init__(self, body: bytes, is_cfg3: bool) -> None:
        self.is_cfg3 = is_cfg3
        self.position = 0
        self._body = body

    def fields(self, layout: str) -> tuple[Any, ...]:
        start = self.position
        self.position += struct.calcsize(">" + layout)
        if self.position > len(self._body):
            raise FrameError("the configuration ends before its last channel")
        return struct.unpack_from(">" + layout, self._body, start)

    def name(self) -> str:
        size = self.fields("B")[0] if self.is_cfg3 else _NAME_BYTES
        return decode_text(self.fields(f"{size}s")[0])

    def names(self, count: int) -> tuple[str, ...]:
        return tuple(self.name() for _ in range(count))


def decode_configuration(kind: FrameType, idcode: int, body: bytes) -> Configuration:
    reader = _Reader(body, kind is FrameType.CFG3)
    flags_and_time_base, station_count = reader.fields("IH")
    stations = tuple(_read_station(reader) for _ in range(station_count))
    (data_rate,) = reader.fields("h")
    if reader.position != len(body):
        raise FrameError(f"the configuration has {len(body) - reader.position} bytes too many")
    if not (time_base := flags_and_time_base & _LOW_24_BITS):
        raise FrameError("the configuration has a TIME_BASE of zero")
    return Configuration(idcode, stations, data_rate, time_base)


def _read_station(reader: _Reader) -> Station:
    name = reader.name()
    (idcode,) = reader.fields("H")
    details: dict[str, Any] = {"global_id": reader.fields("16s")[0]} if reader.is_cfg3 else {}
    format_word, phasor_count, analog_count, digital_count = reader.fields("4H")
    details |= {flag: bool(format_word >> bit & 1) for bit, flag in enumerate(_FORMAT_BITS)}
    phasor_names, analog_names = reader.names(phasor_count), reader.names(analog_count)
    digital_names = [reader.names(16) for _ in range(digital_count)]
    phasors = tuple(_read_phasor(reader, each, details["float_phasors"]) for each in phasor_names)
    analogs = tuple(_read_analog(reader, each) for each in analog_names)
    digitals = tuple(Digital(names, *reader.fields("HH")) for names in digital_names)
    if reader.is_cfg3:
        latitude, longitude, elevation, service, window, delay = reader.fields(_SITE_FIELDS)
        details.update(latitude_deg=latitude, longitude_deg=longitude, elevation_m=elevation)
        details.update(service_class=service.decode("latin-1"))
        details.update(window_us=window, group_delay_us=delay)
    nominal_word, details["change_count"] = reader.fields("HH")
    nominal_hz = 50 if nominal_word & 1 else 60
    return Station(name, idcode, phasors, nominal_hz, analogs, digitals, **details)


def _read_phasor(reader: _Reader, name: str, is_float: bool) -> Phasor:
    if reader.is_cfg3:
        modifications, kind, user_flags, scale, offset_rad = reader.fields("HBBff")
        return Phasor(name, bool(kind & 8), scale, offset_rad, kind & 7, modifications, user_flags)
    (unit,) = reader.fields("I")
    scale = 1.0 if is_float else (unit & _LOW_24_BITS) * _PHUNIT_STEP
    return Phasor(name, bool(unit >> 24 & 1), scale)


def _read_analog(reader: _Reader, name: str) -> Analog:
    if reader.is_cfg3:
        scale, offset = reader.fields("ff")
        return Analog(name, scale=scale, offset=offset)
    kind, factor = reader.fields("B3s")
    return Analog(name, kind, int.from_bytes(factor, signed=True))


def encode_configuration(kind: FrameType, configuration: Configuration) -> bytes:
    """Raise FrameError where this type of frame cannot describe the configuration."""
    if not 0 < configuration.time_base <= _LOW_24_BITS:
        raise FrameError(f"TIME_BASE must be 1 to {_LOW_24_BITS}, not {configuration.time_base}")
    encode_station = _cfg3_station if kind is FrameType.CFG3 else _cfg2_station
    try:
        return (
            struct.pack(">IH", configuration.time_base, len(configuration.stations))
            + b"".join(map(encode_station, configuration.stations))
            + struct.pack(">h", configuration.data_rate)
        )
    except (struct.error, OverflowError) as error:
        raise FrameError(f"a number does not fit its field in {kind.name}: {error}") from None


def _cfg2_station(station: Station) -> bytes:
    if any((analog.scale, analog.offset) != (1, 0) for analog in station.analogs):
        raise FrameError(f"only CFG-3 can scale the analogs of {station.name!r}")
    parts = [
        _padded_name(station.name),
        station.idcode.to_bytes(2),
        _format_and_counts(station),
        *map(_padded_name, _channel_names(station)),
        *(_phasor_unit(phasor, station.float_phasors) for phasor in station.phasors),
        *(
            analog.kind.to_bytes(1) + analog.user_factor.to_bytes(3, signed=True)
            for analog in station.analogs
        ),
        _digital_masks(station),
        _nominal_and_change_count(station),
    ]
    return b"".join(parts)


def _cfg3_station(station: Station) -> bytes:
    parts = [
        _counted_name(station.name),
        struct.pack(">H16s", station.idcode, station.global_id),
        _format_and_counts(station),
        *map(_counted_name, _channel_names(station)),
        *map(_phasor_scale, station.phasors),
        *(struct.pack(">ff", analog.scale, analog.offset) for analog in station.analogs),
        _digital_masks(station),
        struct.pack(
            ">" + _SITE_FIELDS,
            station.latitude_deg,
            station.longitude_deg,
            station.elevation_m,
            station.service_class.encode("latin-1"),
            station.window_us,
            station.group_delay_us,
        ),
        _nominal_and_change_count(station),
    ]
    return b"".join(parts)


def _phasor_unit(phasor: Phasor, is_float: bool) -> bytes:
    steps = round(phasor.scale / _PHUNIT_STEP)
    stated_scale = 1.0 if is_float else steps * _PHUNIT_STEP
    if phasor.angle_offset_rad or abs(stated_scale - phasor.scale) > 1e-6 * abs(phasor.scale):
        raise FrameError(f"only CFG-3 can state the scale and angle offset of {phasor.name!r}")
    return phasor.is_current.to_bytes(1) + steps.to_bytes(3)


def _phasor_scale(phasor: Phasor) -> bytes:
    kind = phasor.is_current << 3 | phasor.component
    flags = struct.pack(">HBB", phasor.modifications, kind, phasor.user_flags)
    return flags + struct.pack(">ff", phasor.scale, phasor.angle_offset_rad)


def _format_and_counts(station: Station) -> bytes:
    format_word = sum(getattr(station, flag) << bit for bit, flag in enumerate(_FORMAT_BITS))
    counts = map(len, (station.phasors, station.analogs, station.digitals))
    return struct.pack(">4H", format_word, *counts)


def _channel_names(station: Station) -> list[str]:
    if any(len(digital.names) != 16 for digital in station.digitals):
        raise FrameError(f"each digital word of {station.name!r} needs 16 names")
    return [
        *(phasor.name for phasor in station.phasors),
        *(analog.name for analog in station.analogs),
        *(name for digital in station.digitals for name in digital.names),
    ]


def _digital_masks(station: Station) -> bytes:
    return b"".join(struct.pack(">HH", d.normal_mask, d.valid_mask) for d in station.digitals)


def _nominal_and_change_count(station: Station) -> bytes:
    if station.nominal_hz not in (50, 60):
        raise FrameError(f"{station.name!r} must be for 50 or 60 Hz, not {station.nominal_hz}")
    return struct.pack(">HH", station.nominal_hz == 50, station.change_count)


def _padded_name(name: str) -> bytes:
    return _name_bytes(name, _NAME_BYTES).ljust(_NAME_BYTES)


def _counted_name(name: str) -> bytes:
    encoded = _name_bytes(name, 255)
    return len(encoded).to_bytes(1) + encoded


def _name_bytes(name: str, limit: int) -> bytes:
    if len(encoded := name.encode()) > limit:
        raise FrameError(f"the name {name!r} is longer than {limit} bytes")
    return encoded
