"""The emulator's true linear model. It is for scoring; no controller may see it."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from hil.arrays import Floats
from hil.plant.case import Converter
from hil.plant.dynamics import MACHINE_STATES, Dynamics
from hil.plant.grid import Grid
from hil.plant.interface import DivergedError
from hil.plant.settings import Pmus

_DELTA, _OMEGA, _PMU_RE, _PMU_IM = map(
    MACHINE_STATES.index, ("delta", "omega", "pmu_v_re", "pmu_v_im")
)
_MAX_ITERATIONS = 60
_SOLVED = 1e-9
# Newton's method is trusted to turn a rotor this far at a time.
_TRUSTED_RAD = 0.2


@dataclass(frozen=True)
class Linear:
    """dx/dt = a x + b u + b_load n, and y = c x + d u, as deviations from the equilibrium.

    u is every converter's P command and then every Q command, in pu. y is every site's angle
    (rad) and then every site's frequency (Hz). n is each load's change, as a share of its size.
    """

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    b_load: Floats
    state_names: tuple[str, ...]
    site_names: tuple[str, ...]
    converter_names: tuple[str, ...]
    swings: Floats | None = None
    """From x to the angles by which a mode's size is judged: every rotor's, or every bus's."""

    def swing_matrices(self) -> tuple[Floats, Floats]:
        """A and B for x = [every δ (rad), every ω (pu)] and u = [P, Q] as delivered.

        With classical machines this is the whole grid but for its slow frequency regulation.
        """
        swing = self._states("delta") + self._states("omega")
        delivered = self._states("power") + self._states("reactive")
        return self.a[np.ix_(swing, swing)], self.a[np.ix_(swing, delivered)]

    def _states(self, kind: str) -> list[int]:
        return [row for row, name in enumerate(self.state_names) if name.endswith(f".{kind}")]


def linearise(grid: Grid, pmus: Pmus) -> Linear:
    grid = grid.copy()
    grid.calm()
    dynamics = grid.dynamics
    moving = dynamics.moving_states(grid.initial_state)
    state = _equilibrium(grid, moving)
    # The derivative of every rate by the moving states and then by the loads.
    slopes = np.hstack([dynamics.jacobian(state, moving), _load_slopes(dynamics, state)])
    every_name = _state_names(grid)
    names = [every_name[index] for index in moving]
    if pmus.kind == "rotor":
        a, b_load = np.hsplit(slopes[moving], [len(moving)])
        c = _rotor_outputs(grid, moving)
    else:
        a, b_load, c = behind_pmus(slopes[moving], _bus_angle_slopes(grid, state, slopes), pmus)
    return assemble(a, b_load, c, names, grid.site_names, grid.converters)


def behind_pmus(rates: Floats, bus_angles: Floats, pmus: Pmus) -> tuple[Floats, Floats, Floats]:
    """a, b_load and c, with two more states a site: the angle and frequency that it reports.

    Both arguments are derivatives by the states and then by the loads.
    """
    size, sites = len(rates), len(bus_angles)
    turning = bus_angles / pmus.phasor_lag_s
    to_hz = 1 / (math.tau * pmus.frequency_lag_s)
    driven, b_load = np.hsplit(np.vstack([rates, turning, to_hz * turning]), [size])
    own = [[-1 / pmus.phasor_lag_s, 0], [-to_hz / pmus.phasor_lag_s, -1 / pmus.frequency_lag_s]]
    filters = np.vstack([np.zeros((size, 2 * sites)), np.kron(own, np.eye(sites))])
    return np.hstack([driven, filters]), b_load, np.eye(2 * sites, size + 2 * sites, size)


def assemble(
    a: Floats,
    b_load: Floats,
    c: Floats,
    names: list[str],
    sites: tuple[str, ...],
    converters: tuple[Converter, ...],
    swings: Floats | None = None,
) -> Linear:
    """Add the commands, which drive the states named for each converter's power."""
    if len(a) > len(names):
        names = names + [f"{site}.pmu_{kind}" for kind in ("angle", "hz") for site in sites]
    b = np.zeros((len(a), 2 * len(converters)))
    for column, (kind, converter) in enumerate(product(("power", "reactive"), converters)):
        b[names.index(f"{converter.name}.{kind}"), column] = 1 / converter.lag_s
    d = np.zeros((len(c), b.shape[1]))
    if swings is None:
        swings = np.eye(len(a))[[name.endswith(".delta") for name in names]]
    units = tuple(unit.name for unit in converters)
    return Linear(a, b, c, d, b_load, tuple(names), sites, units, swings)


def _state_names(grid: Grid) -> list[str]:
    return [
        *(f"{machine}.{state}" for machine in grid.record_names for state in MACHINE_STATES),
        *(f"{unit.name}.{state}" for unit in grid.converters for state in ("power", "reactive")),
        "frequency_droop",
        "frequency_integral",
    ]


def _equilibrium(grid: Grid, moving: np.ndarray) -> Floats:
    """Newton's method from the initial state, so that the answer does not depend on the noise."""
    dynamics, state = grid.dynamics, grid.initial_state.copy()
    # One rotor angle is the reference; the integral's equation follows from the other angles'.
    unknowns, equations = moving[1:], moving[:-1]
    angles = np.isin(unknowns, dynamics.by_machine(np.arange(len(state)))[:, _DELTA])
    for _ in range(_MAX_ITERATIONS):
        slopes = dynamics.jacobian(state, unknowns)[equations]
        try:
            step = np.linalg.solve(slopes, -dynamics.rates(state)[equations])
        except np.linalg.LinAlgError:
            break
        state[unknowns] += step * _TRUSTED_RAD / abs(step[angles]).max(initial=_TRUSTED_RAD)
        if abs(step).max() < _SOLVED:
            return state
    raise DivergedError(f"case {grid.case.name} has no equilibrium after its events")


def _load_slopes(dynamics: Dynamics, state: Floats) -> Floats:
    nudge = 1e-4
    slopes = np.empty((len(state), dynamics.c.load_count))
    for column in range(dynamics.c.load_count):
        load = dynamics.c.loads[column]
        load.fluctuation = nudge
        above = dynamics.rates(state)
        load.fluctuation = -nudge
        slopes[:, column] = (above - dynamics.rates(state)) / (2 * nudge)
        load.fluctuation = 0
    return slopes


def _site_indices(grid: Grid) -> np.ndarray:
    return grid.dynamics.by_machine(np.arange(len(grid.initial_state)))[grid.sites]


def _rotor_outputs(grid: Grid, moving: np.ndarray) -> Floats:
    sites = _site_indices(grid)
    angles, speeds = sites[:, [_DELTA]] == moving, sites[:, [_OMEGA]] == moving
    return np.vstack([angles, grid.dynamics.c.nominal_hz * speeds])


def _bus_angle_slopes(grid: Grid, state: Floats, slopes: Floats) -> Floats:
    """Read off the PMUs' filters, whose rate is (bus voltage - state) / lag."""
    lag_s = grid.dynamics.c.phasor_lag_s
    re, im = _site_indices(grid)[:, [_PMU_RE, _PMU_IM]].T
    filter_input = state + lag_s * grid.dynamics.rates(state)
    voltage = filter_input[re] + 1j * filter_input[im]
    return (lag_s * (slopes[re] + 1j * slopes[im]) / voltage[:, None]).imag
