"""Owns the memory of the C dynamics, in a form that can be copied and pickled."""

from typing import Any

import numpy as np

from hil.arrays import Complexes, Floats
from hil.plant._native import ffi, lib

MACHINE_STATES: list[str] = [name for name, _ in ffi.typeof("plant_machine_state").fields]
_DOUBLES = ffi.typeof("double[]")
_NUDGE = 1e-6


class Dynamics:
    """A `plant` of csrc/plant/plant.h, as `c`, with the arrays that it points into."""

    def __init__(self, machines: int, loads: int, converters: int, sites: list[int]) -> None:
        states = machines * len(MACHINE_STATES) + 2 * converters + 2
        ports = machines + loads + converters
        self._header = bytearray(ffi.sizeof("plant"))
        self._arrays = {
            "machines": _records("plant_machine", machines),
            "loads": _records("plant_load", loads),
            "converters": _records("plant_converter", converters),
            "sites": np.array(sites, np.int32),
            "impedance_re": np.zeros((ports, ports)),
            "impedance_im": np.zeros((ports, ports)),
            "state": np.zeros(states),
            "work": np.zeros(3 * states + 4 * ports + 4 * machines),
            "queue": np.zeros((lib.PLANT_QUEUE_SIZE, 1 + 2 * converters)),
        }
        self._bind()
        self.c.machine_count, self.c.load_count = machines, loads
        self.c.converter_count, self.c.site_count = converters, len(sites)

    def __getstate__(self) -> dict[str, Any]:
        return {"_header": self._header, "_arrays": self._arrays}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._header = bytearray(saved["_header"])
        self._arrays = {name: np.array(array) for name, array in saved["_arrays"].items()}
        self._bind()

    def _bind(self) -> None:
        self.c = ffi.from_buffer("plant *", self._header)
        for name, array in self._arrays.items():
            setattr(self.c, name, ffi.cast("void *", array.ctypes.data))

    @property
    def state(self) -> Floats:
        return self._arrays["state"]

    def by_machine(self, vector: np.ndarray) -> np.ndarray:
        """A view of a state-sized vector with a row a machine and a column a `MACHINE_STATES`."""
        count = self.c.machine_count
        return vector[: count * len(MACHINE_STATES)].reshape(count, -1)

    def set_impedance(self, impedance: Complexes) -> None:
        self._arrays["impedance_re"][:] = impedance.real
        self._arrays["impedance_im"][:] = impedance.imag

    def settle(self, machine: int, voltage: complex, current: complex) -> None:
        state = ffi.cast("plant_machine_state *", self.c.state) + machine
        parts = (voltage.real, voltage.imag, current.real, current.imag)
        lib.plant_settle(self.c.machines + machine, *parts, state)

    def rates(self, state: Floats) -> Floats:
        rates = np.empty(len(state))
        lib.plant_rates(self.c, self.c.time_s, doubles(state), doubles(rates))
        return rates

    def jacobian(self, state: Floats, indices: np.ndarray) -> Floats:
        """The derivative of every rate by the states at `indices`, by central differences."""
        columns = np.empty((len(indices), len(state)))
        moved = state.copy()
        for column, index in zip(columns, indices, strict=True):
            moved[index] = state[index] + _NUDGE
            above = self.rates(moved)
            moved[index] = state[index] - _NUDGE
            column[:] = (above - self.rates(moved)) / (2 * _NUDGE)
            moved[index] = state[index]
        return columns.T

    def moving_states(self, state: Floats) -> np.ndarray:
        """The indices of the states that the models in use have, without the PMUs' filters."""
        # A block that is absent, or whose machine is off line, never writes its rate.
        shaken = state + 1e-4 * np.random.default_rng(0).standard_normal(len(state))
        moving = self.rates(shaken) != 0
        self.by_machine(moving)[:, MACHINE_STATES.index("pmu_v_re") :] = False
        return np.flatnonzero(moving)


def doubles(array: Floats) -> Any:
    return ffi.from_buffer(_DOUBLES, array)


def _records(name: str, count: int) -> np.ndarray:
    return np.zeros((count, ffi.sizeof(name) // ffi.sizeof("double")))
