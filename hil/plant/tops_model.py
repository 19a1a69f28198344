"""The 39-bus New England system of TOPS, a simulator that shares no code with our emulator."""

from typing import Any

import numpy as np

from hil.arrays import Complexes, Floats
from hil.errors import InputError

# As in the emulator: below this voltage a converter's current falls with it.
_CONVERTER_LOW_VOLTAGE_PU = 0.7
_CONVERTER_PASSES = 3


class TopsModel:
    """TOPS gives the power flow, the admittances and the machines' equations.

    The network is solved here with dense matrices, as TOPS's sparse solve is slow at this size.
    """

    def __init__(self, converter_buses: list[int]) -> None:
        self._converter_buses = converter_buses
        self._system = _build()
        self._machines = self._system.gen["GEN"]
        self._loads = self._system.loads["Load"]
        self._terminals = self._machines.bus_idx["terminal"]
        self._converters = [self.position(bus) for bus in converter_buses]
        self.nominal_hz = float(self._system.f_n)
        self.machine_names = tuple(map(str, self._machines.par["name"]))
        self.load_count = len(self._loads.y_load)
        self.initial_state: Floats = self._system.x0.copy()
        self.state_names = _unique_names(self._system.state_desc)

    def __reduce__(self) -> tuple[type, tuple[list[int]]]:
        """TOPS's objects hold closures and no state of a run, so a copy builds them afresh."""
        return TopsModel, (self._converter_buses,)

    def position(self, bus: int) -> int:
        names = list(self._system.buses["name"])
        if str(bus) not in names:
            raise InputError(f"the TOPS 39-bus case has no bus {bus}")
        return names.index(str(bus))

    def impedance(self, load_shares: Floats, faults: list[tuple[int, float]]) -> Complexes:
        """With each load changed by a share of itself, and (bus, reactance) faults applied."""
        admittance = self._system.y_bus_red_full.copy()
        buses = self._loads.bus_idx["terminal"]
        admittance[buses, buses] += load_shares * self._loads.y_load
        for bus, reactance_pu in faults:
            admittance[self.position(bus), self.position(bus)] += -1j / reactance_pu
        return np.linalg.inv(admittance)

    def voltages(self, state: Floats, impedance: Complexes, power_pu: Complexes) -> Complexes:
        """Of every bus, while the converters inject `power_pu`."""
        buses, currents = self._machines.current_injections(state, None)
        unloaded = voltage = impedance[:, buses] @ currents
        reach = impedance[:, self._converters]
        for _ in range(_CONVERTER_PASSES):
            local = voltage[self._converters]
            squared = np.maximum(abs(local), _CONVERTER_LOW_VOLTAGE_PU) ** 2
            voltage = unloaded + reach @ (power_pu.conj() * local / squared)
        return voltage

    def rates(self, state: Floats, voltage: Complexes) -> Floats:
        return self._system.state_derivatives(0.0, state, voltage)

    def terminal_phasors(self, state: Floats, voltage: Complexes) -> Complexes:
        """Two rows: each machine's voltage, and its current on the system base."""
        rating_pu = self._machines.par["S_n"] * self._machines.par["N_par"] / self._system.s_n
        return np.array([voltage[self._terminals], rating_pu * self._machines.i(state, voltage)])

    def rotor_angles(self, state: Floats) -> Floats:
        return self._machines.angle(state, None)


def _build() -> Any:
    try:
        from tops.dynamic import PowerSystemModel
        from tops.ps_models import ieee39
    except ImportError as error:
        raise InputError("TOPS is not installed: pip install '.[tops]' in the checkout") from error
    data = ieee39.load()
    # Without stabilisers and with faster exciters, the inter-area mode is lightly damped.
    del data["pss"]
    _set_column(data["avr"]["SEXS"], "T_e", 0.1)
    _set_column(data["gov"]["TGOV1"], "V_max", 1.2)
    system = PowerSystemModel(model=data)
    system.init_dyn_sim()
    return system


def _set_column(table: list[list[Any]], name: str, value: float) -> None:
    for row in table[1:]:
        row[table[0].index(name)] = value


def _unique_names(descriptions: np.ndarray) -> list[str]:
    """TOPS names the state of every control block alike, so each name ends with its index."""
    return [f"{unit}.{state}_{index}" for index, (unit, state) in enumerate(descriptions)]
