"""A copy of any rig that stays on this machine, with a stand-in for the grid if it has none."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from typing import Any

from firmware_bridge.links.address import Address
from hil.bench.simulation import TOPS_CASE
from hil.plant.loading import shipped_cases
from hil.pmu import parse_endpoint
from hil.pmu.endpoint import Mode
from hil.rig.rig import Rig

_LOOPBACK = "127.0.0.1"
# Of the kundur case, taking turns between its two areas.
_MACHINES = ("G1", "G2", "G3", "G4")
_SITE_BUSES = (1, 3, 2, 4, 6, 10, 5, 11, 7, 9)
_CONVERTER_BUSES = (7, 9, 6, 10, 5, 11)
_NOT_ON_LOOPBACK = ("ca", "cert", "key", "local_port")

Ports = Callable[[object], int]
"""A free port for each place, and the same one for the same place."""


def rehearsal_of(rig: Rig, folder: Path) -> tuple[Rig, list[str]]:
    """The copy, whose paths hold from `folder`, and how it is unlike the real thing."""
    notes: list[str] = []
    with ExitStack() as held:
        taken: dict[object, int] = {}

        def port(place: object) -> int:
            if place not in taken:
                taken[place] = held.enter_context(
                    socket.create_server((_LOOPBACK, 0))
                ).getsockname()[1]
            return taken[place]

        sources = {name: {"url": _source(each.url, port)} for name, each in rig.sources.items()}
        converters = {name: _converter(rig, name, port, notes) for name in rig.converters}
    journal = str((folder / f"{rig.name}.journal").absolute())
    changes = {
        "sources": sources,
        "converters": converters,
        "plant": _plant(rig, notes),
        "runtime": {"priority": None, "cpu": None, "journal": journal},
    }
    return rig.changed(changes), notes


def _source(url: str, port: Ports) -> str:
    endpoint = parse_endpoint(url)
    mode = Mode.TCP if endpoint.mode is Mode.SERIAL else endpoint.mode
    options = [f"id={endpoint.options['id']}"] if "id" in endpoint.options else []
    if endpoint.data_port:
        options.append(f"data_port={port((url, 'data'))}")
    return _joined(f"{mode}://{_LOOPBACK}:{port(url)}", options)


def _converter(rig: Rig, name: str, port: Ports, notes: list[str]) -> dict[str, Any]:
    described = rig.converters[name]
    address = Address(described.url)
    scheme = address.scheme
    if scheme == "modbus-tls":
        scheme = "modbus-tcp"
        notes.append(f"converter {name} is rehearsed without TLS")
    place = f"{'socket://' * address.is_serial}{_LOOPBACK}:{port((scheme, address.target))}"
    given = filter(None, described.url.strip().partition("?")[2].split("&"))
    options = [each for each in given if each.partition("=")[0] not in _NOT_ON_LOOPBACK]
    changes = dict.fromkeys(("output", "output_profile", "feed"))
    if described.emulate == "external":
        changes["emulate"] = None
    if described.profile and (rig.folder / described.profile).is_file():
        changes["profile"] = str((rig.folder / described.profile).absolute())
    return changes | {"url": _joined(f"{scheme}://{place}", options)}


def _joined(url: str, options: list[str]) -> str:
    return f"{url}?{'&'.join(options)}" if options else url


def _plant(rig: Rig, notes: list[str]) -> dict[str, Any]:
    if rig.plant and rig.plant.case:
        files = {"case": rig.plant.case, "dyr": rig.plant.dyr}
        return {
            key: str((rig.folder / name).absolute())
            for key, name in files.items()
            if name and name not in (*shipped_cases(), TOPS_CASE)
        }
    notes.append("the kundur case stands in for the grid, so its modes say nothing of yours")
    named = [name for name in rig.site_names if name not in _MACHINES]
    converters = [
        {"bus": bus, "name": name, "limit_pu": each.limit_pu, "reactive_limit_pu": each.limit_pu}
        for (name, each), bus in zip(rig.converters.items(), cycle(_CONVERTER_BUSES))
    ]
    # The case suits converters of 2 pu in all. Smaller ones are given calmer loads.
    calm = min(1.0, sum(each.limit_pu for each in rig.converters.values()) / 2)
    return {
        "case": "kundur",
        "converters": converters,
        "pmus": {"buses": dict(zip(named, cycle(_SITE_BUSES)))},
        "loads": {"share": round(0.01 * calm, 6)},
    }
