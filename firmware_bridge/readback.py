"""Reads what a converter puts out, over Modbus. It never writes, so it is no second host."""

import math
import struct

from firmware_bridge import modbus
from firmware_bridge._native import lib
from firmware_bridge.drivers.sunspec import find_model
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Measurement, Profile, Quantity, Register
from firmware_bridge.registers import MAGIC

_OUTPUTS = struct.Struct(">2f")
_SETUP_EVERY = 25
"""Reading the set-up with every setpoint would only make the path slower."""


class ModuleReadback:
    def __init__(self) -> None:
        self.output_pu = 0.0, 0.0
        """P and Q."""

    def connect(self) -> Dialogue[None]:
        if (yield from modbus.read(lib.WADC_REG_MAGIC, 2)) != MAGIC:
            raise SetupError("does not run the firmware module; describe it in an output_profile")

    def read(self) -> Dialogue[None]:
        self.output_pu = _OUTPUTS.unpack((yield from modbus.read(lib.WADC_REG_POWER, 4)))


class ProfileReadback:
    """The measured power if the profile has one. If not, the setpoint, while the set-up holds."""

    def __init__(self, profile: Profile, base_mva: float, steady_pu: float = 0.0) -> None:
        self.output_pu = 0.0, 0.0
        self._profile = profile
        self._base_mva = base_mva
        self._steady_pu = steady_pu
        self._origin = self._reads = 0
        self._is_enabled = False

    def connect(self) -> Dialogue[None]:
        start = 0
        if self._profile.sunspec_model is not None:
            start = (yield from find_model(self._profile.sunspec_model)).start
        self._origin, self._reads = start - self._profile.first_address, 0

    def read(self) -> Dialogue[None]:
        profile, measured = self._profile, self._profile.measured_power
        if (profile.reactive or not measured) and self._reads % _SETUP_EVERY == 0:
            held = []
            for constant in (each for each in profile.setup if not each.optional):
                held.append((yield from self._bytes(constant)) == constant.pack(constant.value))
            self._is_enabled = all(held)
        self._reads += 1
        power_pu = reactive_pu = 0.0
        if measured or self._is_enabled:
            power_pu = (yield from self._pu(measured or profile.power)) - self._steady_pu
        if profile.reactive and self._is_enabled:
            reactive_pu = yield from self._pu(profile.reactive)
        is_reactive = (measured or profile.power).unit.endswith("var")
        self.output_pu = (0.0, power_pu) if is_reactive else (power_pu, reactive_pu)

    def _pu(self, quantity: Quantity) -> Dialogue[float]:
        is_input = isinstance(quantity, Measurement) and quantity.table == "input"
        function, exponent = modbus.READ_INPUT if is_input else modbus.READ_HOLDING, 0
        if quantity.exponent_address is not None:
            scale = Register(address=quantity.exponent_address, type="int16")
            exponent = round(scale.unpack((yield from self._bytes(scale, function))))
            if abs(exponent) > 10:
                raise LinkError(f"has no usable scale factor: {exponent}")
        steps = quantity.unpack((yield from self._bytes(quantity, function)))
        return steps * quantity.step_pu(self._base_mva, exponent) if math.isfinite(steps) else 0.0

    def _bytes(self, register: Register, function: int = modbus.READ_HOLDING) -> Dialogue[bytes]:
        request = modbus.read_request(self._origin + register.address, register.count, function)
        data = yield from modbus.ask(request)
        return data[2:] + data[:2] if self._profile.word_order == "little" else data
