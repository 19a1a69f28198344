"""Reads the power flow of a PSS/E raw file, of versions 32 to 35."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from hil.errors import InputError
from hil.plant.psse.records import Record, split_fields

_VERSIONS = range(32, 36)
_SWING, _ISOLATED = 3, 4
_HEADER_LINES = 3
# Above PSS/E's highest bus number: the star points of three-winding transformers.
FIRST_STAR_BUS = 1_000_000
_JUMPER_PU = 1e-5j
# The STAT that takes each winding alone out of service.
_WINDING_OUT = (4, 2, 3)


class Generator(NamedTuple):
    bus: int
    unit: str
    power_pu: complex
    voltage_pu: float
    mva: float
    source_impedance: complex
    step_up_impedance: complex


class PowerFlow:
    """The parts in service, per unit. The lists of tables have the keys of a `Case`."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._records = _records(text, name)
        header = self._next()
        self.base_mva, self._version = header.positive(1, 100), int(header.number(2, 0))
        if self._version not in _VERSIONS:
            raise header.error(
                f"this is raw version {self._version or 'unknown'}; save the case as 32 to 35"
            )
        if header.number(0) != 0:
            raise header.error("this file holds changes to a case (IC = 1), not a whole case")
        self.nominal_hz = header.number(5, 0) or 60.0
        self.buses: dict[int, dict[str, Any]] = {}
        self.branches: list[dict[str, Any]] = []
        self.loads: list[dict[str, Any]] = []
        self.shunts: list[dict[str, Any]] = []
        self.generators: list[Generator] = []
        self.swing_buses: list[int] = []
        self._base_kv: dict[int, float] = {}
        self._read_sections()

    def add_shunt(self, bus: int, admittance: complex) -> None:
        if admittance:
            self.shunts.append({"bus": bus, "g": admittance.real, "b": admittance.imag})

    def _read_sections(self) -> None:
        self._skip_system_wide_data()
        readers = [self._bus, self._load, self._fixed_shunt, self._generator, self._line]
        readers += [self._switch] if self._version >= 34 else []
        for read in [*readers, self._transformer]:
            for record in self._section():
                read(record)
        self._skip_sections(1)  # areas
        self._refuse_section("two-terminal DC lines")
        self._refuse_section("VSC DC lines")
        self._skip_sections(1)  # impedance correction
        self._refuse_section("multi-terminal DC lines")
        self._skip_sections(4)  # line groups, zones, transfers, owners
        self._refuse_section("FACTS devices")
        for record in self._section():
            self._switched_shunt(record)
        self._refuse_section("GNE devices")
        self._refuse_section("induction machines")

    def _next(self) -> Record:
        record = next(self._records, None)
        if record is None:
            raise InputError(f"{self._name} ends in the middle of its data")
        return record

    def _section(self) -> Iterator[Record]:
        for record in self._records:
            if record.text(0).upper() == "Q":
                self._records = iter(())
            if record.text(0).upper() in ("0", "Q"):
                return
            yield record

    def _skip_system_wide_data(self) -> None:
        first = self._next()
        self._records = chain([first], self._records)
        if first.text(0) == "0" or first.text(0).isalpha():
            self._skip_sections(1)

    def _skip_sections(self, count: int) -> None:
        for _ in range(count):
            list(self._section())

    def _refuse_section(self, what: str) -> None:
        for record in self._section():
            raise record.error(f"the emulator has no {what}; replace them with loads")

    def _live(self, record: Record, *indices: int) -> bool:
        """Whether the buses in these fields are all energised."""
        for bus in map(record.bus, indices):
            if bus not in self._base_kv:
                raise record.error(f"bus {bus} is not in the bus data")
        return all(record.bus(index) in self.buses for index in indices)

    def _bus(self, record: Record) -> None:
        bus, kind = record.bus(0), record.number(3, 1)
        if bus in self._base_kv:
            raise record.error(f"bus {bus} is listed twice")
        self._base_kv[bus] = record.number(2, 0)
        if kind == _SWING:
            self.swing_buses.append(bus)
        if kind != _ISOLATED:
            self._add_bus(bus, record, 7)

    def _add_bus(self, bus: int, record: Record, index: int) -> None:
        voltage = {"v": record.number(index, 0) or 1.0, "angle_deg": record.number(index + 1, 0)}
        self.buses[bus] = {"number": bus, **voltage}

    def _load(self, record: Record) -> None:
        if not (self._live(record, 0) and record.number(2, 1)):
            return
        voltage = self.buses[record.bus(0)]["v"]
        # YQ is a susceptance, so it is negative for an inductive load.
        power = record.pair(5) + record.pair(7) * voltage + record.pair(9).conjugate() * voltage**2
        if self._version >= 34 and record.number(16, 0):
            power -= record.pair(14)
        if power := power / self.base_mva:
            self.loads.append({"bus": record.bus(0), "p": power.real, "q": power.imag})

    def _fixed_shunt(self, record: Record) -> None:
        if self._live(record, 0) and record.number(2, 1):
            self.add_shunt(record.bus(0), record.pair(3) / self.base_mva)

    def _switched_shunt(self, record: Record) -> None:
        status, initial = (4, 11) if self._version >= 35 else (3, 9)
        if self._live(record, 0) and record.number(status, 1):
            self.add_shunt(record.bus(0), 1j * record.number(initial, 0) / self.base_mva)

    def _generator(self, record: Record) -> None:
        mbase = 9 if self._version >= 35 else 8
        if not (self._live(record, 0) and record.number(mbase + 6, 1)):
            return
        # A solved case shows the voltage that reactive limits and remote control left.
        solved = any(bus["angle_deg"] for bus in self.buses.values())
        self.generators.append(
            Generator(
                bus=record.bus(0),
                unit=record.text(1, "1").upper(),
                power_pu=record.pair(2) / self.base_mva,
                voltage_pu=self.buses[record.bus(0)]["v"] if solved else record.positive(6, 1),
                mva=record.positive(mbase, self.base_mva),
                source_impedance=complex(record.number(mbase + 1, 0), record.number(mbase + 2, 1)),
                step_up_impedance=record.pair(mbase + 3),
            )
        )

    def _line(self, record: Record) -> None:
        shunts = 19 if self._version >= 34 else 9
        if self._live(record, 0, 1) and record.number(shunts + 4, 1):
            self._add_branch(record.bus(0), record.bus(1), record.pair(3), b=record.number(5, 0))
            self.add_shunt(record.bus(0), record.pair(shunts))
            self.add_shunt(record.bus(1), record.pair(shunts + 2))

    def _switch(self, record: Record) -> None:
        if self._live(record, 0, 1) and record.number(16, 1):
            self._add_branch(record.bus(0), record.bus(1), 1j * record.number(3, 0))

    def _add_branch(self, start: int, end: int, impedance: complex, **rest: float) -> None:
        impedance = impedance if abs(impedance) >= abs(_JUMPER_PU) else _JUMPER_PU
        ends = {"from_bus": start, "to_bus": end}
        self.branches.append({**ends, "r": impedance.real, "x": impedance.imag, **rest})

    def _transformer(self, head: Record) -> None:
        impedances = self._next()
        windings = [self._next() for _ in range(3 if head.bus(2, 0) else 2)]
        status = head.number(11, 1)
        live = [
            side
            for side in range(len(windings))
            if self._live(head, side) and status not in (0, _WINDING_OUT[side])
        ]
        if len(live) < 2:
            return
        if 0 in live:
            self.add_shunt(head.bus(0), self._magnetising(head, impedances))
        taps = [self._tap(head, side, winding) for side, winding in enumerate(windings)]
        if len(windings) == 2:
            impedance = self._impedance(head, impedances, 0) * taps[1] ** 2
            turns = {"tap": taps[0] / taps[1], "shift_deg": windings[0].number(2, 0)}
            self._add_branch(head.bus(0), head.bus(1), impedance, **turns)
            return
        star = FIRST_STAR_BUS + len(self.buses)
        self._add_bus(star, impedances, 9)
        between = [self._impedance(head, impedances, side) for side in range(3)]  # 1-2, 2-3, 3-1
        for side in live:
            leg = sum(between) / 2 - between[(side + 1) % 3]
            shift_deg = windings[side].number(2, 0)
            self._add_branch(head.bus(side), star, leg, tap=taps[side], shift_deg=shift_deg)

    def _tap(self, head: Record, side: int, winding: Record) -> float:
        """Per unit of the bus's voltage. CW says: 1 as that, 2 in kV, 3 per unit of NOMV."""
        code, base_kv = head.code(4, 3), self._base_kv[head.bus(side)]
        nominal_kv = winding.number(1, 0)
        if code == 1 or (code == 3 and not nominal_kv):
            return winding.positive(0, 1)
        if base_kv <= 0:
            raise head.error(f"winding voltages in kV need a base voltage at bus {head.bus(side)}")
        if code == 2:
            return winding.positive(0, base_kv) / base_kv
        return winding.positive(0, 1) * nominal_kv / base_kv

    def _impedance(self, head: Record, record: Record, pair: int) -> complex:
        """On the system base. CZ says: 1 as that, 2 on the winding's, 3 as watts lost and |Z|."""
        code, impedance = head.code(5, 3), record.pair(3 * pair)
        if code == 1:
            return impedance
        mva = record.positive(3 * pair + 2, self.base_mva)
        if code == 3:
            impedance = _from_loss(impedance, mva)
        return impedance * self.base_mva / mva

    def _magnetising(self, head: Record, impedances: Record) -> complex:
        """On the system base. CM says: 1 as that, 2 as watts lost and the exciting current."""
        if head.code(6, 2) == 1:
            return head.pair(7)
        mva = impedances.positive(2, self.base_mva)
        return _from_loss(head.pair(7), mva).conjugate() * mva / self.base_mva


def _from_loss(watts_and_size: complex, mva: float) -> complex:
    real = watts_and_size.real / (mva * 1e6)
    return complex(real, math.sqrt(max(watts_and_size.imag**2 - real**2, 0)))


def _records(text: str, name: str) -> Iterator[Record]:
    position = 0
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith("@!") or not (position or line.strip()):
            continue
        position += 1
        is_title = 1 < position <= _HEADER_LINES
        if not is_title and (fields := split_fields(line)[0]):
            yield Record(f"{name}, line {number}", fields)
