"""Multi-area grids drawn at random, for testing a controller on grids that nobody tuned it on.

Each area is a small mesh of substations, each with a load and a machine behind a transformer.
Long ties join the areas and carry power between them. Machines, exciters, stabilisers and
governors get textbook parameters with a wide scatter. Last, the machines' own damping is set so
that the weakest mode has the damping that was asked for.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.random import Generator

from hil.errors import InputError
from hil.plant.case import Case
from hil.plant.emulator import Emulator
from hil.plant.scoring import Modes, open_loop_modes
from hil.plant.settings import Pmus, Settings

SUBSTATION = 100
"""Machine Gk is at bus k, and its substation is bus 100 + k."""
_ATTEMPTS = 50


def generated_case(random: Generator, machines: int, least_damping: float) -> Case:
    """A stable grid with an inter-area mode under 7 %. Its weakest has about that damping."""
    for _ in range(_ATTEMPTS):
        with suppress(InputError):  # a power flow that does not solve
            case = _with_least_damping(_drawn(random, machines), least_damping)
            modes = _modes(case)
            is_close = abs(modes.least_damping - least_damping) < 0.3 * least_damping
            if modes.stable and is_close and modes.least_within((0.1, 1.0)) < 0.07:
                return case
    raise InputError(f"no stable grid of {machines} machines was found")


def _modes(case: Case) -> Modes:
    return open_loop_modes(Emulator(case, Settings(pmus=Pmus(machines=("G1",)))).linearise())


def _with_least_damping(case: Case, wanted: float) -> Case:
    """Adding 4 H σ to each machine's D makes every swing decay faster by about σ."""
    modes = _modes(case)
    decay_per_s = np.max((wanted - modes.damping_ratio) * math.tau * modes.frequency_hz, initial=-1)
    machines = [m.model_copy(update={"d": m.d + 4 * m.h * decay_per_s}) for m in case.machines]
    return case.model_copy(update={"machines": tuple(machines)})


def _drawn(random: Generator, count: int) -> Case:
    area_count = int(random.integers(2, max(2, min(6, count // 3)) + 1))
    spare = random.choice(area_count, count - 2 * area_count, p=random.dirichlet([3] * area_count))
    area_of = np.sort(np.r_[np.repeat(np.arange(area_count), 2), spare])
    areas = [np.flatnonzero(area_of == area) for area in range(area_count)]
    sizes_pu = random.uniform(8, 30) * random.lognormal(0, 0.5, count)
    outputs_pu = sizes_pu * random.uniform(0.6, 0.85, count)
    area_pu = np.array([sizes_pu[area].sum() for area in areas])

    branches = [
        {"from_bus": k + 1, "to_bus": SUBSTATION + k + 1, "x": random.uniform(0.1, 0.16) / size}
        for k, size in enumerate(sizes_pu.tolist())
    ]

    def join(one: int, other: int, x: float) -> None:
        ends = {"from_bus": SUBSTATION + int(one) + 1, "to_bus": SUBSTATION + int(other) + 1}
        branches.append(ends | {"x": x, "r": x / 12})

    for own in areas:
        pairs = [(own[at], random.choice(own[:at])) for at in range(1, len(own))]
        pairs += [tuple(random.choice(own, 2, replace=False)) for _ in range(len(own) // 2)]
        for one, other in pairs:
            join(one, other, random.uniform(0.05, 0.35) / sizes_pu[[one, other]].max())
    imports_pu = np.zeros(area_count)
    for area in range(1, area_count):
        neighbour, circuits = int(random.integers(area)), 2 + len(areas[area]) // 5
        x = random.uniform(0.6, 2.5) / area_pu[[area, neighbour]].min()
        for _ in range(circuits):
            join(random.choice(areas[area]), random.choice(areas[neighbour]), circuits * x)
        imports_pu[[area, neighbour]] += np.array([1, -1]) * random.uniform(-0.3, 0.3) / x

    loads_pu = outputs_pu * random.uniform(0.6, 1.4, count)
    for area, members in enumerate(areas):
        loads_pu[members] *= (outputs_pu[members].sum() + imports_pu[area]) / loads_pu[
            members
        ].sum()
    stabilised = random.uniform(0, 0.8)
    return Case.model_validate(
        {
            "version": 1,
            "name": f"generated-{count}",
            "nominal_hz": random.choice([50.0, 60.0]),
            "slack_bus": int(sizes_pu.argmax()) + 1,
            "buses": [{"number": base + k + 1} for base in (0, SUBSTATION) for k in range(count)],
            "branches": branches,
            "loads": [
                {"bus": SUBSTATION + k + 1, "p": p, "q": 0.1 * p} for k, p in enumerate(loads_pu)
            ],
            "machines": [
                _machine(random, k + 1, sizes_pu[k], outputs_pu[k], random.random() < stabilised)
                for k in range(count)
            ],
        }
    )


def _machine(
    random: Generator, number: int, size_pu: float, output_pu: float, stabilised: bool
) -> dict[str, Any]:
    between = random.uniform
    xd, xd1 = between(1.5, 2.0), between(0.25, 0.38)
    gain = between(40, 200)
    machine: dict[str, Any] = {"name": f"G{number}", "bus": number}
    machine |= {"p": output_pu, "v": between(1.02, 1.04)}
    machine |= {"mva": 100 * size_pu, "h": between(3, 7), "xl": 0.15, "x2": between(0.18, 0.23)}
    machine |= {"xd": xd, "xq": 0.95 * xd, "xd1": xd1, "xq1": between(1.5, 2.0) * xd1}
    machine |= {"td01": between(5, 9), "tq01": between(0.4, 1.2), "td02": 0.035, "tq02": 0.06}
    machine["exciter"] = {"model": "SEXS", "k": gain, "te": between(0.03, 0.15)}
    if stabilised:
        leads = {"t1": between(0.15, 0.3), "t2": 0.04, "t3": between(0.1, 0.25), "t4": 0.04}
        machine["stabiliser"] = {"k": between(100, 600) / gain, "tw": 8.0} | leads
    else:
        machine["exciter"] |= {"ta": between(1, 4), "tb": 10.0}
    if random.random() < 0.6:
        machine["governor"] = {"r": 0.05, "t1": 0.4, "t2": between(1, 2.5), "t3": between(6, 9)}
    return machine
