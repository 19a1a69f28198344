"""Converter addresses.

modbus-tcp://HOST:502?unit=1
modbus-tls://HOST:802?ca=FILE&cert=FILE&key=FILE
modbus-rtu:///dev/ttyUSB0?baud=115200
framed://socket://HOST:PORT?baud=115200
udp://HOST:PORT?format=gtnet&slot=0, or tcp://; see `packets`
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote, urlsplit

from firmware_bridge.errors import SetupError
from firmware_bridge.links.base import Link
from firmware_bridge.links.framed import FramedLink
from firmware_bridge.links.port import Device, Host, Place
from firmware_bridge.links.rtu import RtuLink
from firmware_bridge.links.serial import Line
from firmware_bridge.links.tcp import TcpLink
from firmware_bridge.links.tls import tls_context

T = TypeVar("T")
Number = TypeVar("Number", int, float)

_NETWORK = ("unit", "timeout", "window", "check_id", "share", "gap", "settle")
_SERIAL = ("baud", "parity", "stop_bits", "timeout", "gap", "settle")
_PACKETS = (
    *("format", "slot", "reactive_slot", "slots", "unit", "scale", "counter_slot", "answer"),
    *("type", "order", "header", "device"),
)
_OPTIONS = {
    "modbus-tcp": _NETWORK,
    "modbus-tls": (*_NETWORK, "ca", "cert", "key"),
    "modbus-rtu": (*_SERIAL, "unit", "marker"),
    "framed": _SERIAL,
    "udp": (*_PACKETS, "local_port"),
    "tcp": _PACKETS,
}


def host_and_port(text: str, default_port: int | None = None) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{text}")
        host, port = parts.hostname, default_port if parts.port is None else parts.port
        if host and port is not None and parts.path in ("", "/") and parts.username is None:
            host.encode("idna")
            return host, port
    except ValueError:
        pass
    raise SetupError(f"{text!r} is not HOST:PORT, with a port up to 65535")


class Address:
    """A URL taken apart. Its options are checked as they are read."""

    def __init__(self, url: str, folder: Path = Path()) -> None:
        scheme, _, rest = url.strip().partition("://")
        self.scheme = scheme.lower()
        self.target, _, query = rest.partition("?")
        if self.scheme not in _OPTIONS or not self.target:
            forms = ", ".join(f"{scheme}://" for scheme in _OPTIONS)
            raise SetupError(f"{url!r} is not an address: give one of {forms} and a host or device")
        self._folder = folder
        self._options: dict[str, str] = {}
        for pair in filter(None, query.split("&")):
            key, _, value = pair.partition("=")
            if key not in _OPTIONS[self.scheme]:
                known = ", ".join(_OPTIONS[self.scheme])
                raise SetupError(f"{self.scheme} has no option {key!r}; it has {known}")
            if key in self._options:
                raise SetupError(f"the option {key} is given twice")
            self._options[key] = unquote(value)

    @property
    def is_serial(self) -> bool:
        return self.scheme in ("modbus-rtu", "framed")

    def text(self, key: str) -> str | None:
        return self._options.get(key)

    def number(self, key: str, default: Number, least: Number, most: Number) -> Number:
        text = self._options.get(key, default)
        try:
            value = type(default)(text)
        except ValueError:
            value = math.nan  # type: ignore[assignment]
        if not least <= value <= most:
            kind = "a whole number" if isinstance(default, int) else "a number"
            raise SetupError(f"{key} must be {kind} from {least} to {most}, not {text!r}")
        return value

    def choice(self, key: str, choices: Mapping[str, T]) -> T:
        """The first choice is the default."""
        text = self._options.get(key, next(iter(choices)))
        if text.lower() not in choices:
            raise SetupError(f"{key} must be one of {', '.join(choices)}, not {text!r}")
        return choices[text.lower()]

    def tls_files(self) -> list[Path]:
        if missing := [key for key in ("ca", "cert", "key") if not self._options.get(key)]:
            raise SetupError(f"modbus-tls needs {', '.join(f'{key}=FILE' for key in missing)}")
        return [self._folder / self._options[key] for key in ("ca", "cert", "key")]

    def network_place(self) -> tuple[str, int]:
        return host_and_port(self.target, 802 if self.scheme == "modbus-tls" else 502)

    def serial_unit(self) -> int:
        return self.number("unit", 1, 1, 247)

    def line(self) -> Line:
        parities = {"none": "N", "even": "E", "odd": "O", "n": "N", "e": "E", "o": "O"}
        return Line(
            self.number("baud", 115_200, 300, 12_000_000),
            self.choice("parity", parities),
            self.number("stop_bits", 1, 1, 2),
        )

    def serial_place(self) -> Place:
        # pyserial's own socket:// blocks to connect and to close, which would stall every link.
        if self.target.startswith("socket://"):
            return Host(*host_and_port(self.target.removeprefix("socket://")))
        if "://" in self.target:
            raise SetupError(f"{self.target!r} is neither a device nor socket://HOST:PORT")
        line = self.line()
        return Device(
            str(self._folder / unquote(self.target)), line.baud, line.parity, line.stop_bits
        )


def link_to(url: str, folder: Path = Path()) -> Link:
    address = Address(url, folder)
    link = _serial_link(address) if address.is_serial else _network_link(address)
    link.trunk.gap_s = address.number("gap", 0.0, 0.0, 0.5)
    link.trunk.settle_s = address.number("settle", 0.0, 0.0, 30.0)
    if link.trunk.gap_s and link.window > 1:
        raise SetupError("a gap between requests and a window above 1 exclude each other")
    return link


def _serial_link(address: Address) -> Link:
    settings = address.serial_place(), address.number("timeout", 0.05, 0.001, 10.0), address.line()
    if address.scheme == "framed":
        return FramedLink(*settings)
    marker = address.number("marker", 0, 0, 0xFFFC) if address.text("marker") else None
    return RtuLink(*settings, address.serial_unit(), marker)


def _network_link(address: Address) -> Link:
    host, port = address.network_place()
    tls = tls_context(*address.tls_files()) if address.scheme == "modbus-tls" else None
    window = address.number("window", 1, 1, 16)
    check_id = address.choice("check_id", {"true": True, "false": False})
    if window > 1 and not check_id:
        raise SetupError("a window above 1 needs transaction ids, so check_id cannot be false")
    timeout_s = address.number("timeout", 1.0, 0.001, 10.0)
    link = TcpLink(
        Host(host, port, tls), timeout_s, address.number("unit", 1, 0, 255), window, check_id
    )
    link.shares = address.choice("share", {"true": True, "false": False}) and window == 1
    return link
