"""Where a stream is found, written as a URL."""

from dataclasses import dataclass
from enum import StrEnum
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from hil.errors import InputError

TCP_PORT, UDP_PORT = 4712, 4713


class Mode(StrEnum):
    TCP = "tcp"
    UDP = "udp"
    TCP_UDP = "tcp+udp"  # commands and configuration by TCP, data by UDP to the client's data_port
    SPONTANEOUS = "spontaneous"  # UDP with no commands; the address is the receiver's, or a group
    SERIAL = "serial"


_OPTIONS = {
    Mode.TCP: ("id",),
    Mode.UDP: ("id", "data_port"),
    Mode.TCP_UDP: ("id", "data_port"),
    Mode.SPONTANEOUS: ("id",),
    Mode.SERIAL: ("id", "baud"),
}
_OPTION_RANGES = {"id": (0, 0xFFFF), "data_port": (1, 0xFFFF), "baud": (300, 12_000_000)}


@dataclass(frozen=True)
class Endpoint:
    mode: Mode
    address: str  # a host, or a serial device
    port: int
    options: dict[str, int]

    @property
    def data_port(self) -> int:
        """The client's own UDP port. Zero leaves it to the system."""
        return self.options.get("data_port", UDP_PORT if self.mode is Mode.TCP_UDP else 0)

    @property
    def baud(self) -> int:
        return self.options.get("baud", 115200)

    def __str__(self) -> str:
        host = f"[{self.address}]" if ":" in self.address else self.address
        place = self.address if self.mode is Mode.SERIAL else f"{host}:{self.port}"
        return f"{self.mode}://{place}" + (f"?{urlencode(self.options)}" if self.options else "")


def parse_endpoint(url: str) -> Endpoint:
    try:
        return _parse(url)
    except ValueError as error:
        raise InputError(f"{url!r} is not a PMU address: {error}") from None


def _parse(url: str) -> Endpoint:
    parts = urlsplit(url)
    if parts.scheme not in _OPTIONS or "://" not in url:
        raise ValueError("it must begin with " + ", ".join(f"{mode}://" for mode in Mode))
    mode = Mode(parts.scheme)
    pairs = parse_qsl(parts.query, keep_blank_values=True)
    options = {key: _option(mode, key, text) for key, text in pairs}
    if mode is Mode.SERIAL:
        if parts.netloc or not parts.path:
            raise ValueError("name the device, as in serial:///dev/ttyUSB0")
        return Endpoint(mode, unquote(parts.path), 0, options)
    usual_port = TCP_PORT if mode in (Mode.TCP, Mode.TCP_UDP) else UDP_PORT
    if not parts.hostname or parts.path.strip("/"):
        raise ValueError(f"give a host and a port, as in {mode}://192.0.2.1:{usual_port}")
    parts.hostname.encode("idna")  # raises for a name that no resolver would take
    return Endpoint(mode, parts.hostname, usual_port if parts.port is None else parts.port, options)


def _option(mode: Mode, key: str, text: str) -> int:
    if key not in _OPTIONS[mode]:
        raise ValueError(f"{mode} takes {' and '.join(_OPTIONS[mode])}, not {key!r}")
    low, high = _OPTION_RANGES[key]
    if not (text.isdecimal() and low <= int(text) <= high):
        raise ValueError(f"{key} must be a whole number from {low} to {high}, not {text!r}")
    return int(text)
