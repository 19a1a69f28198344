"""Where to put converters and PMUs on a grid, and how large. A planner may use the model."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg import qr

from hil.arrays import Floats
from hil.control.settings import ControlSettings
from hil.errors import InputError
from hil.plant import (
    Case,
    Converter,
    Emulator,
    Linear,
    LoadNoise,
    Pmus,
    Settings,
    load_case,
    open_loop_modes,
)
from hil.plant.hold import Holds, holds, spread_over_buses
from hil.plant.linear_case import SUFFIXES, load_linear_case
from hil.plant.linear_plant import LinearPlant
from hil.plant.psse.raw import FIRST_STAR_BUS

TARGET = ControlSettings.model_fields["target_damping"].default
INTER_AREA_HZ = 1.0
MOST_SITES = 16
"""What the firmware module holds gains for."""
PROBE_SHARE = 0.2
_MOST_CONVERTERS = 4
_SHORTLIST = 48
_AIM = 1.5
"""A law that must be sure of the target ends up about this far above it."""
_PEAKS = 4.0
"""A rating of this many times the rms leaves room for the probe and for small events."""
_PROBE_BAND_HZ = 2.4
_PROBE_OVER_LOADS = 0.7
"""The power density with which a probe should drive a mode, as a share of the loads'. Five minutes
of it then give a converter's hold to about an eighth."""
_OUT_OF_REACH = 30.0
"""A mode is given up if it takes this many times the power of the easiest one."""
_ALIKE = 0.9


@dataclass(frozen=True)
class Place:
    """A candidate for a converter or a PMU."""

    name: str
    bus: int | None
    """None in a linear case."""
    holds: tuple[float, ...]
    """On each of the plan's `aimed` modes, as a share of the best candidate's."""
    chosen: bool
    rating_pu: float | None = None


@dataclass(frozen=True)
class Plan:
    nominal_hz: float
    base_mva: float
    skips_models: bool
    notes: list[str]
    weak: list[tuple[float, float]]
    """Frequency and damping."""
    aimed: list[tuple[float, float]]
    converters: list[Place]
    """Those chosen come first, and then the rest by their hold."""
    sites: list[Place]


def plan_rig(grid: str, dyr: Path | None = None, buses: Sequence[int] = ()) -> Plan:
    """With `buses`, the converters go there."""
    if grid.lower().endswith(SUFFIXES):
        if dyr or buses:
            raise InputError("a linear case has no dyr file and no buses to choose from")
        plant = LinearPlant(load_linear_case(Path(grid)))
        note = "a linear case states no base, so 100 MVA is assumed"
        return _plan(plant.linearise(), {}, plant.nominal_hz, 100.0, [note], False, False)
    case, skips = _case(grid, dyr)
    largest = {machine.bus: machine.name for machine in sorted(case.machines, key=lambda m: m.mva)}
    site_buses = {m.name: m.bus for m in case.machines if largest[m.bus] == m.name}
    if len(site_buses) < 2:
        raise InputError(f"every machine of {case.name} is at one bus, so no PMU sees them swing")
    converters = [
        Converter(bus=bus) for bus in dict.fromkeys(buses or _shortlist(case, site_buses))
    ]
    if len(converters) > _SHORTLIST:
        raise InputError(f"give at most {_SHORTLIST} buses")
    linear = _linearised(case, site_buses, converters)
    at = site_buses | {each.name: each.bus for each in converters}
    return _plan(linear, at, case.nominal_hz, case.base_mva, [*case.notes], skips, bool(buses))


def _case(grid: str, dyr: Path | None) -> tuple[Case, bool]:
    try:
        case, skips = load_case(grid, dyr), False
    except InputError:
        case, skips = load_case(grid, dyr, skip_unknown=True), True
    if case.nominal_hz not in (50, 60):
        raise InputError(f"{grid} runs at {case.nominal_hz:g} Hz, but a rig is for 50 or 60")
    return case, skips


def _linearised(case: Case, sites: dict[str, int], converters: list[Converter]) -> Linear:
    settings = Settings(pmus=Pmus(machines=tuple(sites)), converters=tuple(converters))
    return Emulator(case, settings).linearise()


def _shortlist(case: Case, sites: dict[str, int]) -> list[int]:
    """The buses that swing most, at both ends of each mode. Power acts best where the angle moves.

    A machine's own terminal behind its transformer is no place for a converter.
    """
    ends = Counter(bus for branch in case.branches for bus in (branch.from_bus, branch.to_bus))
    terminals = {bus for bus in sites.values() if ends[bus] == 1} - {
        load.bus for load in case.loads
    }
    numbers = np.array([bus.number for bus in case.buses])
    is_open = (numbers < FIRST_STAR_BUS) & ~np.isin(numbers, list(terminals))
    if is_open.sum() <= _SHORTLIST:
        return numbers[is_open if is_open.sum() > 1 else slice(None)].tolist()[:_SHORTLIST]
    found = holds(_linearised(case, sites, []), LoadNoise())
    shapes = found.shape[_candidates(found)]
    rankings = []
    for shape in spread_over_buses(case, list(sites.values()), shapes)[:, is_open]:
        along = (shape * shape[abs(shape).argmax()].conj()).real
        rankings += [np.argsort(-along), np.argsort(along)]
    in_turn = dict.fromkeys(numbers[is_open][np.ravel(rankings, order="F")].tolist())
    return list(in_turn)[:_SHORTLIST]


def _candidates(found: Holds) -> np.ndarray:
    """The weak inter-area modes; failing those, the weak ones; failing those, the weakest."""
    if not len(found.poles):
        raise InputError("the grid has no mode of 0.1-2.5 Hz under 30 % damping: nothing to damp")
    weak = found.damping_ratio < TARGET
    for wanted in (weak & (found.frequency_hz < INTER_AREA_HZ), weak):
        if wanted.any():
            return np.flatnonzero(wanted)
    return np.array([found.damping_ratio.argmin()])


def _plan(
    linear: Linear,
    buses: dict[str, int],
    nominal_hz: float,
    base_mva: float,
    notes: list[str],
    skips: bool,
    take_all: bool,
) -> Plan:
    found = holds(linear, LoadNoise())
    aimed = found.of_modes(_candidates(found))
    if not aimed.noise.all():
        raise InputError("no load stirs the grid's modes, so there is nothing to size a rating by")
    if not (aimed.push.any() and aimed.shape.any()):
        raise InputError("no converter moves the grid's weak modes, or no site sees them")
    everywhere = range(len(linear.converter_names))
    least_pu = np.min([_spent(aimed, [at])[:, 0] for at in everywhere], axis=0)
    for mode in _listed(aimed.of_modes(least_pu > _OUT_OF_REACH * least_pu.min())):
        notes.append(f"the mode at {mode[0]:.2f} Hz is out of every converter's reach")
    aimed = aimed.of_modes(least_pu <= _OUT_OF_REACH * least_pu.min())
    if not open_loop_modes(linear).stable:
        notes.append("the grid is unstable as it stands, and may fall apart before a law is learnt")
    elif aimed.damping_ratio.min() >= TARGET:
        notes.append(f"every mode has {TARGET:.0%} already; raise control.target_damping to go on")

    chosen = list(everywhere) if take_all else _converters(aimed)
    ratings = {
        at: _round_up(rating_pu * base_mva) / base_mva
        for at, rating_pu in zip(chosen, _ratings_pu(aimed, chosen), strict=True)
    }

    def places(names: Sequence[str], sizes: Floats, chosen: list[int]) -> list[Place]:
        shares = sizes / sizes.max(axis=1, keepdims=True)
        rest = [at for at in np.argsort(-np.linalg.norm(shares, axis=0)) if at not in chosen]
        is_rated = names is linear.converter_names
        return [
            Place(
                names[at],
                buses.get(names[at]),
                tuple(shares[:, at].tolist()),
                at in chosen,
                ratings.get(at) if is_rated else None,
            )
            for at in chosen + rest
        ]

    return Plan(
        nominal_hz,
        base_mva,
        skips,
        notes,
        _listed(found.of_modes(found.damping_ratio < TARGET)),
        _listed(aimed),
        places(linear.converter_names, abs(aimed.push), chosen),
        places(linear.site_names, abs(aimed.shape), _sites(found, aimed)),
    )


def _listed(modes: Holds) -> list[tuple[float, float]]:
    return list(zip(modes.frequency_hz.tolist(), modes.damping_ratio.tolist(), strict=True))


def _spent(aimed: Holds, converters: list[int]) -> Floats:
    return aimed.power_rms_pu(converters, np.maximum(_AIM * TARGET, aimed.damping_ratio + 0.05))


def _converters(aimed: Holds) -> list[int]:
    """One by one, each time the place that saves most power and is unlike those chosen so far."""
    pushes = aimed.push / np.linalg.norm(aimed.push, axis=1, keepdims=True)
    pushes = pushes / np.maximum(np.linalg.norm(pushes, axis=0), 1e-300)
    open_places = [at for at in range(pushes.shape[1]) if aimed.push[:, at].any()]
    chosen: list[int] = []
    cost = math.inf
    while open_places and len(chosen) < _MOST_CONVERTERS:
        costs = [(_spent(aimed, [*chosen, at]) ** 2).sum() for at in open_places]
        if len(chosen) >= 2 and min(costs) > 0.8 * cost:
            break
        cost, best = min(costs), open_places[int(np.argmin(costs))]
        chosen.append(best)
        open_places = [
            at for at in open_places if np.vdot(pushes[:, best], pushes[:, at]).real < _ALIKE
        ]
    return chosen


def _ratings_pu(aimed: Holds, chosen: list[int]) -> Floats:
    """Enough to damp the ambient swings, and for a probe that shows against the loads."""
    damping_pu = _PEAKS * np.linalg.norm(_spent(aimed, chosen), axis=0)
    density = _PROBE_OVER_LOADS * aimed.noise / (abs(aimed.push[:, chosen]) ** 2).max(axis=1)
    probe_pu = math.sqrt(2 * _PROBE_BAND_HZ * density.max())
    return np.maximum(damping_pu, probe_pu / PROBE_SHARE)


def _sites(found: Holds, aimed: Holds) -> list[int]:
    """Those that best tell all the swings apart, the weak ones most: a law harms what it misses."""
    weights = np.r_[np.where(found.damping_ratio < TARGET, 1.0, 0.4), np.full(len(aimed.poles), 2)]
    shapes = np.vstack([found.shape, aimed.shape])
    shapes *= (weights / np.maximum(np.linalg.norm(shapes, axis=1), 1e-3 * abs(shapes).max()))[
        :, None
    ]
    order = qr(np.vstack([shapes.real, shapes.imag]), mode="r", pivoting=True)[1]
    return order[:MOST_SITES].tolist()


def _round_up(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if step * decade >= value)
