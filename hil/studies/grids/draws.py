"""Rigs drawn at random: a grid, PMUs, converters, load noise and delay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.random import Generator

from hil.bench.simulation import Emulated, plant_settings
from hil.plant import Case, Emulator, Pmus, Settings, load_case
from hil.plant.generated import generated_case
from hil.plant.linear_case import SUFFIXES, LinearCase, load_linear_case
from hil.plant.linear_plant import LinearPlant
from hil.plant.loading import shipped_cases
from hil.rig.rig import Rig, parse_rig

INTER_AREA_HZ = (0.1, 1.0)
MOST_SITES = 60
_SHIPPED_SHARE, _GIVEN_SHARE = 0.1, 0.3


@dataclass(frozen=True)
class Draw:
    rig: Rig
    case: Case | LinearCase | None
    """None if the rig names its own."""
    machines: int
    everywhere: bool
    """There is a PMU at or beside every machine."""

    def plant(self, seed: int) -> Emulated | None:
        settings = plant_settings(self.rig)
        if isinstance(self.case, LinearCase):
            return LinearPlant(self.case, settings, seed)
        return Emulator(self.case, settings, seed) if self.case else None


def any_case(path: Path) -> Case | LinearCase:
    if path.suffix.lower() in SUFFIXES:
        return load_linear_case(path)
    return load_case(path, skip_unknown=True)


def draw(seed: int, files: Sequence[Path] = ()) -> Draw:
    random = np.random.default_rng([seed, 0xD4A3])
    case = _grid(random, files)
    rating_pu = round(_log_uniform(random, 0.5, 10), 1)
    count, at_terminals = int(random.integers(1, 7)), random.random() < 0.5
    plant: dict[str, Any] = {"loads": {"share": round(random.uniform(0.002, 0.01), 4)}}
    if isinstance(case, LinearCase):
        # By the convention of exported cases, names with N are network buses.
        kind = [name for name in case.sites if name.startswith("N") != at_terminals]
        places = kind if len(kind) > 1 else list(case.sites)
        converters = random.permutation(case.converters)[:count].tolist()
    else:
        substations = _substations(case)
        places = [m.name for m in case.machines] if at_terminals else [f"N{b}" for b in substations]
        places = list(dict.fromkeys(places))
        buses = _converter_buses(random, case, substations, count)
        converters = [f"VSC{bus}" for bus in buses]
        plant["converters"] = [{"bus": bus, "limit_pu": rating_pu} for bus in buses]
    share = min(1.0, random.uniform(1 / 3, 1.25))
    chosen = random.permutation(len(places))[: np.clip(round(share * len(places)), 2, MOST_SITES)]
    delay_s = round(random.uniform(0.05, 0.2), 2)
    tables = {
        "version": 1,
        "grid": {"nominal_hz": int(case.nominal_hz), "frames_per_s": int(case.nominal_hz) // 2},
        "sources": {
            "pdc": {"url": "tcp://127.0.0.1:4712", "sites": [places[k] for k in sorted(chosen)]}
        },
        "converters": {
            name: {"url": f"modbus-tcp://127.0.0.1:{5020 + k}", "mode": "power"}
            | {"limit_pu": rating_pu, "rate_limit_pu_s": 20 * rating_pu}
            for k, name in enumerate(converters)
        },
        "control": {"armed": True, "probe_rms_pu": rating_pu / 5, "band_hz": INTER_AREA_HZ},
        "plant": plant | {"pmu_delay_s": 0.6 * delay_s, "link_delay_s": 0.4 * delay_s},
    }
    rig = parse_rig(tomli_w.dumps(tables), case.name)
    machines = len(places) if isinstance(case, LinearCase) else len(case.machines)
    return Draw(rig, case, machines, len(chosen) == len(places))


def _log_uniform(random: Generator, least: float, most: float) -> float:
    return math.exp(random.uniform(math.log(least), math.log(most)))


def _grid(random: Generator, files: Sequence[Path]) -> Case | LinearCase:
    lot, which = random.random(2)
    if lot < _SHIPPED_SHARE:
        return load_case(shipped_cases()[int(which * len(shipped_cases()))])
    if files and lot < _SHIPPED_SHARE + _GIVEN_SHARE:
        return any_case(files[int(which * len(files))])
    machines = round(_log_uniform(random, 4, 60))
    return generated_case(random, machines, _log_uniform(random, 0.005, 0.06))


def _substations(case: Case) -> list[int]:
    """For each machine the far end of its transformer, or its own bus if that is in the mesh."""
    buses = []
    for machine in case.machines:
        ends = [{branch.from_bus, branch.to_bus} for branch in case.branches]
        neighbours = {bus for pair in ends if machine.bus in pair for bus in pair} - {machine.bus}
        buses.append(neighbours.pop() if len(neighbours) == 1 else machine.bus)
    return buses


def _converter_buses(
    random: Generator, case: Case, substations: list[int], count: int
) -> list[int]:
    """At random, but likelier where the weak inter-area modes swing, as a planner would choose."""
    linear = Emulator(case, Settings(pmus=Pmus(machines=(case.machines[0].name,)))).linearise()
    assert linear.swings is not None
    poles, shapes = np.linalg.eig(linear.a)
    frequency_hz, damping = poles.imag / math.tau, -poles.real / (abs(poles) + 1e-12)
    weak = (frequency_hz > INTER_AREA_HZ[0]) & (frequency_hz < INTER_AREA_HZ[1]) & (damping < 0.1)
    swings = abs(linear.swings @ shapes[:, weak]) ** 2
    odds = 0.01 + (swings / swings.max(axis=0)).sum(axis=1)
    order = random.choice(len(odds), len(odds), replace=False, p=odds / odds.sum())
    return list(dict.fromkeys(substations[machine] for machine in order))[:count]
