"""Writes a first rig file, with comments, for streams and converters that are already known."""

import asyncio
import json
from collections.abc import Mapping, Sequence
from time import monotonic

from hil.errors import InputError
from hil.pmu import Configuration, Phasor, PmuClient, Station
from hil.rig.rig import parse_rig
from hil.runtime.stopping import background

_ANSWER_S = 6.0
_MOST_SITES_FOR_GAINS = 16
"""What the firmware module holds unless it is built for more."""

# With nothing known, the file describes what `hil emulate kundur` serves.
_EXAMPLE_STREAMS = {
    "tcp://127.0.0.1:4712": Configuration(
        1, tuple(Station(f"G{number}", number, (Phasor("V"),)) for number in range(1, 5)), 30
    )
}
_EXAMPLE_CONVERTERS = ("modbus-tcp://127.0.0.1:5020", "modbus-tcp://127.0.0.1:5021")

_HEAD = """\
# A rig for wadc-hil. Try it with `hil check`, then `hil run`. docs/rigs.md lists every key.
version = 1

[grid]
nominal_hz = {nominal_hz}
frames_per_s = {rate}  # 10 to 120, and no more than the slowest source sends
# base_mva = 100  # what 1 pu of power is
# require_sync = false  # for a bench with no GPS
"""
_SOURCE = """
# One C37.118 stream. Keep the sites that show the swings: at least two, far apart.
[sources.{name}]
url = {url}
sites = [
{sites}]
"""
_CONVERTER = """
[converters.{name}]
url = {url}{doubt}
mode = "{mode}"  # "gains": it runs the law itself; "power": it takes a setpoint each frame
limit_pu = 1.0  # the most that control may add to or take from its steady power
# profile = "sunspec-704"  # in power mode, for a converter without the firmware module
"""
_TAIL = """
[control]
armed = false  # it starts in shadow and commands nothing until `hil arm`
target_damping = 0.10
probe_rms_pu = 0.1  # the test signal of each converter
probe_round_s = 600  # the longest stretch of probing

[runtime]
# priority = 50  # real-time priority, where the system allows it
# cpu = 1  # pin the frame path to this CPU
# journal = "run.journal"  # by default NAME.journal in the working directory
"""


async def ask_configurations(urls: Sequence[str]) -> dict[str, Configuration]:
    clients = {url: PmuClient(url) for url in urls}
    async with background() as running:
        for client in clients.values():
            running.start(client.run())
        give_up_s = monotonic() + _ANSWER_S
        while silent := [url for url, client in clients.items() if not client.configuration]:
            if monotonic() > give_up_s:
                problem = clients[silent[0]].health.problem or "no answer"
                raise InputError(f"{silent[0]} gave no configuration: {problem}")
            await asyncio.sleep(0.05)
    return {url: client.configuration for url, client in clients.items() if client.configuration}


def starter_text(streams: Mapping[str, Configuration], converter_urls: Sequence[str]) -> str:
    """A valid rig in shadow, with a site for every station that measures a voltage."""
    streams = streams or _EXAMPLE_STREAMS
    taken: set[str] = set()
    sources = "".join(
        _SOURCE.format(
            name=f"stream{number}", url=quoted(url), sites=_sites(url, configuration, taken)
        )
        for number, (url, configuration) in enumerate(streams.items(), 1)
    )
    if len(taken) < 2:
        raise InputError("a rig needs two sites or more; give --from once for each PMU")
    mode = "gains" if len(taken) <= _MOST_SITES_FOR_GAINS else "power"
    doubt = "" if converter_urls else "  # an example: put in your converter's address"
    converters = "".join(
        _CONVERTER.format(name=f"converter{number}", url=quoted(url), mode=mode, doubt=doubt)
        for number, url in enumerate(converter_urls or _EXAMPLE_CONVERTERS, 1)
    )
    nominal_hz = next(iter(streams.values())).stations[0].nominal_hz
    text = _HEAD.format(nominal_hz=nominal_hz, rate=_rate(streams)) + sources + converters + _TAIL
    parse_rig(text, "from these addresses")
    return text


def _rate(streams: Mapping[str, Configuration]) -> int:
    url = min(streams, key=lambda url: streams[url].rate_hz)
    rate = streams[url].rate_hz
    if rate < 10:
        raise InputError(f"{url} sends {rate:g} frames/s, but damping control needs 10 or more")
    return int(rate if rate <= 120 else rate / 2)


def _sites(url: str, configuration: Configuration, taken: set[str]) -> str:
    lines = []
    names = [station.name for station in configuration.stations]
    for station in configuration.stations:
        voltages = [quoted(phasor.name) for phasor in station.phasors if not phasor.is_current]
        if not voltages:
            lines.append(f"# {quoted(station.name)} measures no voltage")
            continue
        name = _free_name(station, taken)
        entry = quoted(name)
        if name != station.name or names.count(station.name) > 1:
            entry = f"{{ name = {entry}, station = {station.idcode} }}"
        choice = f"  # phasors: {', '.join(voltages)}" if len(voltages) > 1 else ""
        lines.append(f"{entry},{choice}")
    if all(line.startswith("#") for line in lines):
        raise InputError(f"{url} has no station that measures a voltage")
    return "".join(f"    {line}\n" for line in lines)


def _free_name(station: Station, taken: set[str]) -> str:
    stem = "".join(filter(str.isprintable, station.name)).strip()[:56] or f"PMU {station.idcode}"
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem} {number}"
    taken.add(name)
    return name


def quoted(text: str) -> str:
    """A device's text as a TOML string on one line. JSON's escapes are all TOML's too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")
