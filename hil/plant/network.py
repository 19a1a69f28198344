"""The passive network: its admittance matrix and its power flow."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hil.arrays import Complexes, Floats
from hil.errors import InputError
from hil.plant.case import Branch, Case, Converter

_TOLERANCE_PU = 1e-9
_MAX_ITERATIONS = 30


class Network:
    """The buses of a case, by position, and the branches that are in service."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.branches = list(case.branches)
        self._positions = {bus.number: position for position, bus in enumerate(case.buses)}
        self._require_connected(self.branches, f"in case {case.name}")

    def position(self, bus: int) -> int:
        if bus not in self._positions:
            raise InputError(f"case {self.case.name} has no bus {bus}")
        return self._positions[bus]

    def positions(self, buses: Iterable[int]) -> list[int]:
        return [self.position(bus) for bus in buses]

    def by_bus(self, values: Iterable[tuple[int, complex]]) -> Complexes:
        """Sum (bus number, value) pairs into a vector over the buses."""
        total = np.zeros(len(self._positions), complex)
        for bus, value in values:
            total[self.position(bus)] += value
        return total

    def open_line(self, from_bus: int, to_bus: int) -> None:
        for row, branch in enumerate(self.branches):
            if {branch.from_bus, branch.to_bus} == {from_bus, to_bus}:
                rest = self.branches[:row] + self.branches[row + 1 :]
                self._require_connected(rest, f"with line {from_bus}-{to_bus} out")
                self.branches = rest
                return
        raise InputError(f"case {self.case.name} has no line {from_bus}-{to_bus} in service")

    def admittance(self) -> sparse.csc_array:
        """Of the branches and shunts: no loads and no machines."""
        start, end = self._ends(self.branches)
        series = np.array([1 / complex(branch.r, branch.x) for branch in self.branches])
        own = series + np.array([0.5j * branch.b for branch in self.branches])
        tap = np.array([b.tap * np.exp(1j * np.radians(b.shift_deg)) for b in self.branches])
        values = np.concatenate([own / abs(tap) ** 2, own, -series / tap.conj(), -series / tap])
        places = (start + end + start + end, start + end + end + start)
        shunts = self.by_bus((shunt.bus, complex(shunt.g, shunt.b)) for shunt in self.case.shunts)
        matrix = sparse.coo_array((values, places), shape=(len(shunts),) * 2)
        return sparse.csc_array(matrix + sparse.diags_array(shunts))

    def impedance(self, to_ground: Complexes, ports: Sequence[int]) -> Complexes:
        """Row j is the voltage at every port for a unit current into port j."""
        currents = np.zeros((len(to_ground), len(ports)), complex)
        currents[ports, range(len(ports))] = 1
        matrix = sparse.csc_array(self.admittance() + sparse.diags_array(to_ground))
        return splu(matrix).solve(currents)[ports].T

    def _ends(self, branches: Sequence[Branch]) -> tuple[list[int], list[int]]:
        starts = self.positions(branch.from_bus for branch in branches)
        return starts, self.positions(branch.to_bus for branch in branches)

    def _require_connected(self, branches: Sequence[Branch], when: str) -> None:
        shape = (len(self._positions),) * 2
        links = sparse.coo_array((np.ones(len(branches)), self._ends(branches)), shape=shape)
        count, islands = connected_components(links, directed=False)
        if count > 1:
            stray = self.case.buses[np.argmax(islands != np.bincount(islands).argmax())].number
            raise InputError(f"{when}, bus {stray} is cut off; the emulator runs one island only")


def power_flow(network: Network, converters: Sequence[Converter]) -> tuple[Complexes, Complexes]:
    """Each bus's voltage and each machine's complex power. Reactive limits are not enforced."""
    case = network.case
    demand = network.by_bus((load.bus, complex(load.p, load.q)) for load in case.loads)
    demand -= network.by_bus((converter.bus, converter.steady_pu) for converter in converters)
    scheduled = network.by_bus((machine.bus, machine.p) for machine in case.machines) - demand
    held = network.positions(machine.bus for machine in case.machines)
    magnitude = np.array([bus.v for bus in case.buses])
    magnitude[held] = [machine.v for machine in case.machines]
    angle = np.radians([bus.angle_deg for bus in case.buses])

    admittance = network.admittance()
    voltage = _newton(network, admittance, scheduled, magnitude, angle, held)
    # The machines at a bus share by rating what the schedule leaves open.
    unscheduled = voltage * (admittance @ voltage).conj() - scheduled
    rating = network.by_bus((machine.bus, machine.mva) for machine in case.machines)
    share = np.array([machine.mva for machine in case.machines]) / rating[held]
    return voltage, np.array([machine.p for machine in case.machines]) + share * unscheduled[held]


def _newton(
    network: Network,
    admittance: sparse.csc_array,
    scheduled: Complexes,
    magnitude: Floats,
    angle: Floats,
    held: list[int],
) -> Complexes:
    size = len(scheduled)
    known = [network.position(network.case.slack_bus), *(size + bus for bus in held)]
    free = np.setdiff1d(np.arange(2 * size), known)
    unknowns = np.concatenate([angle, magnitude])
    worst_bus = None
    for _ in range(_MAX_ITERATIONS):
        voltage = unknowns[size:] * np.exp(1j * unknowns[:size])
        excess = voltage * (admittance @ voltage).conj() - scheduled
        mismatch = np.concatenate([excess.real, excess.imag])[free]
        if abs(mismatch).max() < _TOLERANCE_PU:
            return voltage
        if worst_bus is None:
            worst_bus = network.case.buses[free[abs(mismatch).argmax()] % size].number
        try:
            unknowns[free] -= splu(_jacobian(admittance, voltage)[free][:, free]).solve(mismatch)
        except RuntimeError:  # singular
            break
        if not abs(unknowns[size:]).max() < 1e3:
            break
    raise InputError(
        f"the power flow of case {network.case.name} does not converge; "
        f"its first mismatch was largest at bus {worst_bus}"
    )


def _jacobian(admittance: sparse.csc_array, voltage: Complexes) -> sparse.csc_array:
    """The derivative of [P, Q] by [angle, magnitude], from S = V conj(Y V)."""
    v = sparse.diags_array(voltage)
    own = sparse.diags_array(voltage * (admittance @ voltage).conj())
    mutual = v @ (admittance @ v).conj()
    by_angle = 1j * (own - mutual)
    by_magnitude = (own + mutual) @ sparse.diags_array(1 / abs(voltage))
    blocks = [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]]
    return sparse.block_array(blocks, format="csc")
