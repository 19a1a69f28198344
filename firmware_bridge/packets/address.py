"""Packet addresses, and which converters share a packet.

udp://HOST:PORT?format=gtnet&slot=0
tcp://HOST:PORT?format=opal&slot=1&unit=MW&counter_slot=2&answer=power
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from math import isfinite
from typing import Literal, NamedTuple

from firmware_bridge.errors import SetupError
from firmware_bridge.links.address import Address, host_and_port
from firmware_bridge.links.port import Host
from firmware_bridge.packets.layout import FORMATS, Layout

POWER_ONLY = 'packets hold a power and no registers; set mode = "power", with no profile'

_MEGAWATTS = {"pu": None, "mw": 1.0, "kw": 1e-3, "w": 1e-6}
_ANSWERS: dict[str, Literal["counter", "power"] | None] = {
    "none": None,
    "counter": "counter",
    "power": "power",
}
_LONGEST_HEADER = 64


class Slots(NamedTuple):
    """One converter's place in a packet."""

    power: int
    reactive: int | None
    per_pu: float
    """The number on the wire that stands for 1 pu into the grid."""

    def read(self, values: Sequence[float]) -> tuple[float | None, float | None]:
        """P and Q in pu. None for what is not in the packet, or is not a number."""
        power, reactive = (
            values[slot] / self.per_pu if slot is not None and isfinite(values[slot]) else None
            for slot in (self.power, self.reactive)
        )
        return power, reactive

    def write(self, values: list[float], power_pu: float, reactive_pu: float) -> None:
        values[self.power] = power_pu * self.per_pu
        if self.reactive is not None:
            values[self.reactive] = reactive_pu * self.per_pu


@dataclass(frozen=True)
class Wire:
    """What the converters at one address have in common."""

    scheme: str
    place: Host
    layout: Layout
    counter_slot: int | None
    answer: Literal["counter", "power"] | None
    """What the far end sends back, in the same layout: the counter, or its powers too."""
    local_port: int

    def __str__(self) -> str:
        return f"{self.scheme}://{self.place}"


def is_packets(url: str) -> bool:
    return url.strip().lower().startswith(("udp://", "tcp://"))


def parse_packets(url: str, base_mva: float = 100.0) -> tuple[Wire, Slots]:
    """Unless the address states `slots`, the layout has just enough for this one converter."""
    address = Address(url)
    if address.text("format") is None:
        raise SetupError(
            f"{address.scheme}:// carries bare packets, so it needs format= one of "
            f"{', '.join(FORMATS)}; for Modbus write modbus-tcp://"
        )
    name = address.choice("format", {name: name for name in FORMATS})
    most = FORMATS[name].most_slots

    def slot(key: str) -> int | None:
        return None if address.text(key) is None else address.number(key, 0, 0, most - 1)

    own = Slots(slot("slot") or 0, slot("reactive_slot"), _per_pu(address, base_mva))
    counter, answer = slot("counter_slot"), address.choice("answer", _ANSWERS)
    if answer and counter is None:
        raise SetupError("an answer is known by its counter, so add counter_slot=N")
    used = [each for each in (own.power, own.reactive, counter) if each is not None]
    if len(set(used)) < len(used):
        raise SetupError("slot, reactive_slot and counter_slot must all differ")
    layout = Layout(
        name,
        address.choice("type", {each: each for each in FORMATS[name].types}),
        address.choice("order", {each: each for each in FORMATS[name].orders}),
        address.number("slots", max(used) + 1, max(used) + 1, most),
        _header(address, name),
        address.number("device", int(name == "opal"), 0, 255),
    )
    if layout.type.startswith("int") and abs(own.per_pu) < 100:
        raise SetupError(f"{layout.type} is too coarse for this unit: add unit=kW, or a scale")
    place = Host(*host_and_port(address.target))
    local_port = address.number("local_port", 0, 0, 0xFFFF)
    return Wire(address.scheme, place, layout, counter, answer, local_port), own


def _per_pu(address: Address, base_mva: float) -> float:
    unit_mw, scale = address.choice("unit", _MEGAWATTS), address.number("scale", 1.0, -1e9, 1e9)
    if abs(scale) < 1e-9:
        raise SetupError("scale must not be 0")
    return (1.0 if unit_mw is None else base_mva / unit_mw) / scale


def _header(address: Address, name: str) -> bytes:
    text = address.text("header") or ""
    if text and name != "custom":
        raise SetupError(f"the {name} format fixes its header; for your own, use format=custom")
    try:
        header = bytes.fromhex(text)
    except ValueError:
        raise SetupError(f"header must be pairs of hex digits, not {text!r:.60}") from None
    if len(header) > _LONGEST_HEADER:
        raise SetupError(f"a header has at most {_LONGEST_HEADER} bytes")
    return header


def shared_packets(urls: Mapping[str, str], base_mva: float) -> dict[Wire, dict[str, Slots]]:
    """Of these converters' addresses, each packet and who is in it. Other links are passed over."""
    by_place: dict[str, dict[str, tuple[Wire, Slots]]] = {}
    for name, url in urls.items():
        if is_packets(url):
            try:
                wire, slots = parse_packets(url, base_mva)
            except SetupError as error:
                raise SetupError(f"converter {name}: {error}") from None
            by_place.setdefault(str(wire), {})[name] = wire, slots
    return dict(_joined(members) for members in by_place.values())


def _joined(members: Mapping[str, tuple[Wire, Slots]]) -> tuple[Wire, dict[str, Slots]]:
    size = max(wire.layout.slots for wire, _ in members.values())
    wires = {
        name: replace(w, layout=replace(w.layout, slots=size)) for name, (w, _) in members.items()
    }
    first, shared = next(iter(wires.items()))
    owners: dict[int, str] = {}
    for name, (_, slots) in members.items():
        if key := _difference(wires[name].layout, shared.layout) or _difference(
            wires[name], shared
        ):
            raise SetupError(f"converters {first} and {name} share {shared}, but differ in {key}")
        for slot in (slots.power, slots.reactive):
            if slot is not None and owners.setdefault(slot, name) != name:
                raise SetupError(f"converters {owners[slot]} and {name} both take slot {slot}")
    return shared, {name: slots for name, (_, slots) in members.items()}


def _difference(one: Wire | Layout, other: Wire | Layout) -> str | None:
    names = (field.name for field in fields(one))
    return next((name for name in names if getattr(one, name) != getattr(other, name)), None)


def with_sizes(urls: Mapping[str, str], base_mva: float) -> dict[str, str]:
    """Each address with its packet's whole size, so that a converter can be driven on its own."""
    sized = dict(urls)
    for wire, members in shared_packets(urls, base_mva).items():
        for name in members:
            if parse_packets(urls[name], base_mva)[0] != wire:
                place, _, query = urls[name].strip().partition("?")
                kept = [each for each in query.split("&") if not each.startswith("slots=")]
                sized[name] = f"{place}?{'&'.join(kept)}&slots={wire.layout.slots}"
    return sized
