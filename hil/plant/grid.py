"""A case brought to life: put at rest on its power flow, then changed by events."""

import copy
import math
import re
from collections import Counter

import numpy as np

from hil.arrays import Complexes
from hil.errors import InputError
from hil.plant.case import Case
from hil.plant.dynamics import MACHINE_STATES, Dynamics
from hil.plant.network import Network, power_flow
from hil.plant.parameters import machine_record
from hil.plant.settings import (
    BusFault,
    Event,
    ForcedOscillation,
    GenerationStep,
    GeneratorTrip,
    LineOutage,
    LoadStep,
    Pmus,
    Settings,
    StabiliserOutage,
)

# The largest rate of change, per second, of a state that counts as at rest.
_AT_REST = 1e-2
# Frequency regulation. The lag, like a turbine's, keeps it out of the band of the swing modes.
_DROOP_S = 8.0
_DROOP_LAG_S = 4.0
_INTEGRAL_S = 120.0


class Grid:
    """The present topology and loading, kept in step with the C dynamics."""

    def __init__(self, case: Case, settings: Settings) -> None:
        self.case = case
        self.converters = case.converters if settings.converters is None else settings.converters
        self.machine_names = tuple(machine.name for machine in case.machines)
        self.site_names = settings.pmus.machines or self.machine_names
        self.faults: list[BusFault] = []
        self.network = Network(case)
        # A PMU at a network bus is carried by one more machine record, which is never on line.
        substations = self._substations(settings.pmus)
        self.record_names = (*self.machine_names, *substations)
        self._record_buses = [*(machine.bus for machine in case.machines), *substations.values()]
        self.sites = [self.record_names.index(name) for name in self.site_names]
        counts = (len(self.record_names), len(case.loads), len(self.converters))
        self.dynamics = Dynamics(*counts, self.sites)
        machines = map(settings.applied_to, case.machines)
        self._stabilisers = [row for row, each in enumerate(machines) if each.is_stabilised]
        self._stabiliser_outages = Counter[int]()
        self._configure(settings)
        self._settle(*power_flow(self.network, self.converters))
        self.initial_state = self.dynamics.state.copy()

    def copy(self) -> "Grid":
        return copy.deepcopy(self)

    def begin(self, event: Event) -> None:
        match event:
            case LineOutage():
                self.network.open_line(event.from_bus, event.to_bus)
            case BusFault():
                self.network.position(event.bus)
                self.faults.append(event)
            case LoadStep():
                self._scale_load(event.bus, 1 + event.share)
            case GenerationStep():
                self.dynamics.c.machines[self._machine(event.machine)].power_set *= 1 + event.share
            case GeneratorTrip():
                self._trip(event.machine)
            case ForcedOscillation():
                machine = self.dynamics.c.machines[self._machine(event.machine)]
                machine.forced_power = event.amplitude_pu / machine.rating_pu
                machine.forced_rad_s = math.tau * event.frequency_hz
                machine.forced_since_s = event.at_s
            case StabiliserOutage():
                self._switch_stabilisers(event.machine, 1)
            case _:
                raise InputError(f"a {event.kind} happens to a rig's devices, not to a bare grid")
        self._connect()

    def end(self, event: Event) -> None:
        if isinstance(event, BusFault):
            self.faults.remove(event)
            self._connect()
        elif isinstance(event, ForcedOscillation):
            machine = self.dynamics.c.machines[self._machine(event.machine)]
            if machine.forced_since_s == event.at_s:  # else a later one has taken its place
                machine.forced_power = 0
        elif isinstance(event, StabiliserOutage):
            self._switch_stabilisers(event.machine, -1)

    def calm(self) -> None:
        """Take away all that passes: faults, forcing, load fluctuation and commands."""
        c = self.dynamics.c
        self.faults.clear()
        c.aim_pu = 0
        for machine in c.machines[0 : c.machine_count]:
            machine.forced_power = 0
        for load in c.loads[0 : c.load_count]:
            load.fluctuation = 0
        for converter in c.converters[0 : c.converter_count]:
            converter.power_command = converter.reactive_command = 0
        self._connect()

    def _machine(self, name: str) -> int:
        if name not in self.machine_names:
            names = ", ".join(self.machine_names)
            raise InputError(f"case {self.case.name} has no machine {name!r}; it has {names}")
        return self.machine_names.index(name)

    def _substations(self, pmus: Pmus) -> dict[str, int]:
        """The bus of each site that is no machine."""
        buses = {}
        for name in self.site_names:
            if name in self.machine_names:
                if name in pmus.buses:
                    raise InputError(f"pmus.buses: {name} is a machine, so its PMU is at its bus")
                continue
            if name not in pmus.buses and not re.fullmatch(r"N\d{1,9}", name):
                raise InputError(
                    f"case {self.case.name} has no machine {name!r}; it has "
                    f"{', '.join(self.machine_names)}. For a PMU at bus 7, name the site N7 or "
                    "list it in pmus.buses"
                )
            if pmus.kind == "rotor":
                raise InputError(f'site {name} is at a bus, so pmus.kind cannot be "rotor"')
            buses[name] = pmus.buses[name] if name in pmus.buses else int(name[1:])
            self.network.position(buses[name])
        return buses

    def _configure(self, settings: Settings) -> None:
        c, frequency, pmus = self.dynamics.c, settings.frequency, settings.pmus
        c.nominal_hz = frequency.nominal_hz or self.case.nominal_hz
        c.offset_hz = frequency.offset_hz
        c.droop_per_s = 1 / _DROOP_S
        c.droop_lag_s = _DROOP_LAG_S
        c.integral_per_s2 = c.droop_per_s / _INTEGRAL_S
        c.rotor_pmus = pmus.kind == "rotor"
        c.phasor_lag_s, c.frequency_lag_s = pmus.phasor_lag_s, pmus.frequency_lag_s
        c.pmu_noise = pmus.deviations
        for row, machine in enumerate(self.case.machines):
            c.machines[row] = machine_record(settings.applied_to(machine), self.case.base_mva)
        for row in range(len(self.machine_names), len(self.record_names)):
            c.machines[row] = {"x_source": 1.0}
        for row, converter in enumerate(self.converters):
            c.converters[row] = converter.model_dump(exclude={"bus", "name"})

    def _settle(self, voltage: Complexes, machine_power: Complexes) -> None:
        dynamics, position = self.dynamics, self.network.position
        for row, load in enumerate(self.case.loads):
            squared = abs(voltage[position(load.bus)]) ** 2
            dynamics.c.loads[row] = {"g": load.p / squared, "b": -load.q / squared}
        terminal = voltage[self.network.positions(machine.bus for machine in self.case.machines)]
        for row, current in enumerate((machine_power / terminal).conj()):
            dynamics.settle(row, terminal[row], current)
        records, count = dynamics.by_machine(dynamics.state), len(self.machine_names)
        at_pmus = voltage[self.network.positions(self._record_buses[count:])]
        records[count:, MACHINE_STATES.index("pmu_v_re")] = at_pmus.real
        records[count:, MACHINE_STATES.index("pmu_v_im")] = at_pmus.imag
        self._connect()
        self._require_rest()
        # Rotor angles come wrapped, which would read as a slipped pole on a wide grid.
        angles = records[:count, MACHINE_STATES.index("delta")]
        centre = np.angle(np.exp(1j * angles).sum())
        angles[:] = centre + np.angle(np.exp(1j * (angles - centre)))
        dynamics.c.widest_spread_rad = np.ptp(angles) + math.tau

    def _require_rest(self) -> None:
        rates = self.dynamics.by_machine(self.dynamics.rates(self.dynamics.state))
        restless = np.argwhere(~(abs(rates[:, : MACHINE_STATES.index("pmu_v_re")]) < _AT_REST))
        if len(restless):
            row, column = restless[0]
            raise InputError(
                f"case {self.case.name}: machine {self.machine_names[row]} cannot rest at its "
                f"power flow, as its state '{MACHINE_STATES[column]}' keeps moving. Check the "
                "limits of its exciter and governor, and that no converter is too large for its bus"
            )

    def _scale_load(self, bus: int, factor: float) -> None:
        rows = [row for row, load in enumerate(self.case.loads) if load.bus == bus]
        if not rows:
            raise InputError(f"case {self.case.name} has no load at bus {bus}")
        for row in rows:
            self.dynamics.c.loads[row].g *= factor
            self.dynamics.c.loads[row].b *= factor

    def _switch_stabilisers(self, name: str | None, more_outages: int) -> None:
        rows = [row for row in self._stabilisers if name is None or row == self._machine(name)]
        if not rows:
            where = f"on machine {name}" if name else "at all"
            raise InputError(f"case {self.case.name} has no working stabiliser {where}")
        for row in rows:
            self._stabiliser_outages[row] += more_outages
            self.dynamics.c.machines[row].stabiliser.muted = self._stabiliser_outages[row] > 0

    def _trip(self, name: str) -> None:
        c, row = self.dynamics.c, self._machine(name)
        if not any(c.machines[other].online for other in range(c.machine_count) if other != row):
            raise InputError(f"{name} is the last machine on line and cannot be tripped")
        c.machines[row].online = 0
        self.dynamics.by_machine(self.dynamics.state)[row, MACHINE_STATES.index("omega")] = 0

    def _connect(self) -> None:
        c, case = self.dynamics.c, self.case
        buses = self._record_buses + [load.bus for load in case.loads]
        buses += [converter.bus for converter in self.converters]
        admittances = [
            *(
                m.online * m.rating_pu / complex(m.ra, m.x_source)
                for m in c.machines[0 : c.machine_count]
            ),
            *(complex(load.g, load.b) for load in c.loads[0 : c.load_count]),
            *(0 for _ in self.converters),
        ]
        to_ground = self.network.by_bus(zip(buses, admittances, strict=True))
        to_ground += self.network.by_bus((f.bus, -1j / f.reactance_pu) for f in self.faults)
        ports = self.network.positions(buses)
        self.dynamics.set_impedance(self.network.impedance(to_ground, ports))
