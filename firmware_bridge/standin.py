"""A stand-in for a converter that a profile describes, so that a rig can be rehearsed.

It knows only what the profile says, so it cannot show that a profile is right. The exception is
SunSpec model 704, which behaves as the model's definition has it, whatever the profile says.
"""

import math
import struct
from operator import sub
from typing import NamedTuple

from firmware_bridge import modbus
from firmware_bridge.profile import Profile, Quantity, Register

_SUNSPEC_BASE = 40000
_COMMON_LENGTH = 66
_LENGTH_704 = 65
_MISSED_BEATS = 3
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3


class _Control(NamedTuple):
    """The offsets of one of model 704's setpoints, and the mode in which it is absolute."""

    enable: int
    mode: int
    absolute: int
    setpoint: int
    reverts_to: int
    enable_reverts_to: int
    reverts_after: int
    exponent: int


_CONTROLS_704 = _Control(22, 23, 1, 24, 26, 30, 31, 55), _Control(35, 36, 4, 38, 40, 44, 45, 57)


class StandIn:
    """It has no clock: the caller ticks it. `largest_pu` chooses its scale factors.

    Left to itself it gives `steady_pu`, and its outputs are what it gives beyond that.
    """

    def __init__(
        self, profile: Profile, base_mva: float, largest_pu: float = 1.0, steady_pu: float = 0.0
    ) -> None:
        self.power_pu = self.reactive_pu = 0.0
        self._is_reactive = profile.power.unit.endswith("var")
        self._steady_pu = (0.0, steady_pu) if self._is_reactive else (steady_pu, 0.0)
        self._profile = profile
        self._base_mva = base_mva
        self._origin: int = -profile.first_address
        self._holding: dict[int, int] = {}
        self._inputs: dict[int, int] = {}
        self._written_s: dict[int, float] = {}
        self._now_s = 0.0
        if profile.sunspec_model is not None:
            self._lay_out_sunspec(profile.sunspec_model)
        measured = profile.measured_power
        for key, address, count in profile.spans():
            is_input = key.startswith("measured_power") and measured and measured.table == "input"
            table = self._inputs if is_input else self._holding
            for word in range(count):
                table.setdefault(self._origin + address + word, 0)
        self._measured_table = self._inputs or self._holding
        for quantity in profile.setpoints:
            self._choose_exponent(quantity, largest_pu, self._holding)
        if measured:
            self._choose_exponent(measured, largest_pu, self._measured_table)
        for constant in profile.expect:
            self._put(constant, constant.value, self._holding)
        steps = steady_pu / self._step_pu(profile.power, self._holding)
        self._put(profile.power, steps, self._holding)

    def tick(self, elapsed_s: float) -> None:
        self._now_s += elapsed_s
        profile = self._profile
        if profile.sunspec_model == 704:
            whole_pu = tuple(map(self._follow_704, _CONTROLS_704, self._steady_pu))
        elif self._is_enabled():
            whole_pu = (*map(self._pu, profile.setpoints), 0.0)[:2]
            whole_pu = whole_pu[::-1] if self._is_reactive else whole_pu
        else:
            whole_pu = self._steady_pu
        self.power_pu, self.reactive_pu = map(sub, whole_pu, self._steady_pu)
        if measured := profile.measured_power:
            given_pu, table = whole_pu[measured.unit.endswith("var")], self._measured_table
            self._put(measured, given_pu / self._step_pu(measured, table), table)

    def handle(self, request: bytes) -> bytes:
        """The reply to one Modbus PDU."""
        function = request[0] if request else 0
        reads = function in (modbus.READ_HOLDING, modbus.READ_INPUT)
        if not reads and function not in (modbus.WRITE_ONE, modbus.WRITE_MANY):
            return bytes([function | modbus.EXCEPTION, _ILLEGAL_FUNCTION])
        address, count = struct.unpack(">HH", request[1:5].ljust(4, b"\0"))
        data = request[6:]
        if function == modbus.WRITE_ONE:
            count, data = 1, request[3:]
        if len(request) < 5 or not 1 <= count <= 125 or len(data) != (0 if reads else 2 * count):
            return bytes([function | modbus.EXCEPTION, _ILLEGAL_VALUE])
        table = self._inputs if function == modbus.READ_INPUT else self._holding
        places = range(address, address + count)
        if any(place not in table for place in places):
            return bytes([function | modbus.EXCEPTION, _ILLEGAL_ADDRESS])
        if reads:
            return struct.pack(f">BB{count}H", function, 2 * count, *(table[at] for at in places))
        table.update(zip(places, struct.unpack(f">{count}H", data), strict=True))
        self._written_s.update(dict.fromkeys(places, self._now_s))
        return request[:5]

    def _lay_out_sunspec(self, model: int) -> None:
        ends = [address + count + self._origin for _, address, count in self._profile.spans()]
        length = _LENGTH_704 if model == 704 else max(2, *ends) - 2
        names = b"wadc-hil".ljust(32, b"\0") + b"stand-in".ljust(2 * _COMMON_LENGTH - 32, b"\0")
        common = b"SunS" + struct.pack(">HH", 1, _COMMON_LENGTH) + names
        data = common + struct.pack(f">HH{2 * length}xHH", model, length, 0xFFFF, 0)
        self._holding.update(enumerate(struct.unpack(f">{len(data) // 2}H", data), _SUNSPEC_BASE))
        self._origin += _SUNSPEC_BASE + len(common) // 2

    def _follow_704(self, control: _Control, own_pu: float) -> float:
        holding, start = self._holding, self._origin + self._profile.first_address
        setpoint, enable = start + control.setpoint, start + control.enable

        def number(offset: int, count: int) -> int:
            data = b"".join(holding[start + offset + word].to_bytes(2) for word in range(count))
            return int.from_bytes(data, signed=True)

        written_s = max(self._written_s.get(place, -math.inf) for place in (setpoint, enable))
        if holding[enable] and 0 < number(control.reverts_after, 2) < self._now_s - written_s:
            for word in range(2):
                holding[setpoint + word] = holding[start + control.reverts_to + word]
            holding[enable] = holding[start + control.enable_reverts_to]
        if holding[enable] != 1 or number(control.mode, 1) != control.absolute:
            return own_pu
        exponent = min(number(control.exponent, 1), 10)
        return number(control.setpoint, 2) * 10.0**exponent / (self._base_mva * 1e6)

    def _is_enabled(self) -> bool:
        profile = self._profile
        if beat := profile.keep_alive:
            written_s = self._written_s.get(self._origin + beat.address, -math.inf)
            if self._now_s - written_s > _MISSED_BEATS * max(beat.period_s, 0.1):
                return False
        return all(self._get(each) == each.unpack(each.pack(each.value)) for each in profile.setup)

    def _choose_exponent(
        self, quantity: Quantity, largest_pu: float, table: dict[int, int]
    ) -> None:
        if quantity.exponent_address is not None:
            steps = abs(largest_pu / quantity.step_pu(self._base_mva, 0)) or 1.0
            exponent = min(max(math.ceil(math.log10(steps / 30_000)), -10), 10)
            table[self._origin + quantity.exponent_address] = exponent & 0xFFFF

    def _step_pu(self, quantity: Quantity, table: dict[int, int]) -> float:
        exponent = 0
        if quantity.exponent_address is not None:
            word = table[self._origin + quantity.exponent_address]
            exponent = min(max(int.from_bytes(word.to_bytes(2), signed=True), -10), 10)
        return quantity.step_pu(self._base_mva, exponent)

    def _pu(self, quantity: Quantity) -> float:
        value = self._get(quantity) * self._step_pu(quantity, self._holding)
        return value if math.isfinite(value) else 0.0

    def _places(self, register: Register) -> list[int]:
        """High word first."""
        places = [self._origin + register.address + word for word in range(register.count)]
        return places[::-1] if self._profile.word_order == "little" else places

    def _get(self, register: Register) -> float:
        words = (self._holding[place].to_bytes(2) for place in self._places(register))
        return register.unpack(b"".join(words))

    def _put(self, register: Register, value: float, table: dict[int, int]) -> None:
        words = struct.unpack(f">{register.count}H", register.pack(value))
        table.update(zip(self._places(register), words, strict=True))
