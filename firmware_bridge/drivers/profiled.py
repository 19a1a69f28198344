"""The driver for a converter that a profile describes."""

import math
from collections.abc import Callable
from time import monotonic

from firmware_bridge import modbus
from firmware_bridge.drivers.base import Driver, Frame, Report
from firmware_bridge.drivers.sunspec import find_model
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Constant, KeepAlive, Profile, Quantity, Register

_CHECK_PERIOD_S = 0.5
_MAX_EXPONENT = 10


def _swap_words(data: bytes) -> bytes:
    return data[2:] + data[:2]


class ProfileDriver(Driver):
    """Nothing is written before the first command, and only setpoints and the keep-alive are
    written cyclically: other registers may live in flash, which wears out.
    """

    def __init__(
        self,
        profile: Profile,
        base_mva: float,
        timeout_s: float,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        if not 0 < base_mva < math.inf:
            raise SetupError(f"the system base must be above 0 MVA, not {base_mva}")
        self._profile = profile
        self._base_mva = base_mva
        self._timeout_s = timeout_s
        self._clock = clock
        self._origin: int = -profile.first_address
        self._commanded = self._engaged = self._saturated = False
        self._checked_s = self._kept_alive_s = -math.inf
        self._beats = 0
        self._measured_pu: float | None = None

    def connect(self) -> Dialogue[None]:
        if self._profile.sunspec_model is not None:
            yield from self._discover(self._profile.sunspec_model)
        for constant in self._profile.expect:
            yield from self._expect(constant)
        yield from self.poll()
        self._engaged = False
        self.ready = True

    def _discover(self, model: int) -> Dialogue[None]:
        addresses = yield from find_model(model)
        self._origin = addresses.start - self._profile.first_address
        for key, address, count in self._profile.spans():
            if self._origin + address + count > addresses.stop:
                raise SetupError(f"has a model {model} too short for {key} = {address}")

    def _expect(self, constant: Constant) -> Dialogue[None]:
        found, wanted = (yield from self._read(constant)), constant.pack(constant.value)
        if found != wanted:
            suspect = "word_order" if _swap_words(found) == wanted else "first_address and the unit"
            raise SetupError(
                f"holds {constant.unpack(found):.10g} at address {constant.address}, where its "
                f"profile expects {constant.value:.10g}; check {suspect}"
            )

    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        values_pu = frame.power_pu[column], frame.reactive_pu[column]
        if not math.isfinite(sum(values_pu)):
            raise LinkError("was not sent a setpoint that is not finite")
        if not self._engaged:
            # This frame is stale by the time that is done, so it is not sent.
            yield from self._engage()
            return
        yield from self._write_setpoints(values_pu, self._clock() + self._timeout_s)
        if self._profile.keep_alive:
            yield from self._keep_alive(self._profile.keep_alive)
        if self._clock() - self._checked_s >= _CHECK_PERIOD_S:
            yield from self._check()

    def _engage(self) -> Dialogue[None]:
        """Start from zero, so that enabling the converter cannot revive an old setpoint."""
        self._commanded = True
        yield from self._write_setpoints((0.0, 0.0))
        for constant in self._profile.setup:
            if not (yield from self._holds(constant)):
                yield from self._write(constant, constant.value)
                if not (yield from self._holds(constant)):
                    raise LinkError(f"acknowledged but did not keep address {constant.address}")
        self._engaged = True
        self._checked_s = self._clock()

    def _write_setpoints(
        self, values_pu: tuple[float, float], stale_s: float = math.inf
    ) -> Dialogue[None]:
        saturated = False
        for setpoint, value_pu in zip(self._profile.setpoints, values_pu, strict=False):
            steps = value_pu / (yield from self._step_pu(setpoint))
            if self._clock() > stale_s:
                raise LinkError("answered so slowly that its setpoint went stale")
            saturated |= abs(setpoint.nearest(steps) - steps) > 0.5
            yield from self._write(setpoint, steps)
        self._saturated = saturated

    def _keep_alive(self, keep_alive: KeepAlive) -> Dialogue[None]:
        now_s = self._clock()
        if now_s - self._kept_alive_s >= keep_alive.period_s:
            self._beats = self._beats % 0x7FFF + 1
            value = self._beats if keep_alive.value is None else keep_alive.value
            yield from self._write(keep_alive, value)
            self._kept_alive_s = now_s

    def _check(self) -> Dialogue[None]:
        """A reversion timer or a reboot undoes the set-up without a word."""
        self._checked_s = self._clock()
        yield from self._measure()
        for constant in self._profile.setup:
            if not (yield from self._holds(constant)):
                self._engaged = False
                self.reboots += 1
                raise LinkError(f"has reverted or rebooted: address {constant.address} changed")

    def poll(self) -> Dialogue[None]:
        yield from self._step_pu(self._profile.power)
        if self._profile.measured_power:
            yield from self._measure()
        elif self._profile.power.exponent_address is None:
            yield from self._read(self._profile.power)

    def _measure(self) -> Dialogue[None]:
        if measurement := self._profile.measured_power:
            function = modbus.READ_INPUT if measurement.table == "input" else modbus.READ_HOLDING
            step_pu = yield from self._step_pu(measurement, function)
            power_pu = step_pu * measurement.unpack((yield from self._read(measurement, function)))
            self._measured_pu = power_pu if math.isfinite(power_pu) else None

    def release(self) -> Dialogue[None]:
        if self._commanded:
            self._commanded = self._engaged = False
            yield from self._write_setpoints((0.0, 0.0))
            for constant in self._profile.release:
                yield from self._write(constant, constant.value)

    def report(self, sequence: int) -> Report:
        return Report(self._measured_pu, saturated=self._saturated)

    def traffic(self) -> list[bytes]:
        requests = []
        for setpoint in self._profile.setpoints:
            if setpoint.exponent_address is not None:
                requests.append(modbus.read_request(0, 1))
            requests += self._write_requests(0, setpoint.pack(0))
        return requests

    def _step_pu(self, quantity: Quantity, function: int = modbus.READ_HOLDING) -> Dialogue[float]:
        """The exponent is read for every use, since some devices change it while running."""
        exponent = 0
        if quantity.exponent_address is not None:
            address = self._origin + quantity.exponent_address
            data = yield from modbus.ask(modbus.read_request(address, 1, function))
            exponent = int.from_bytes(data, signed=True)
            if abs(exponent) > _MAX_EXPONENT:
                raise LinkError(f"has no usable scale factor at register {address}: {exponent}")
        return quantity.step_pu(self._base_mva, exponent)

    def _holds(self, constant: Constant) -> Dialogue[bool]:
        return (yield from self._read(constant)) == constant.pack(constant.value)

    def _in_order(self, data: bytes) -> bytes:
        return _swap_words(data) if self._profile.word_order == "little" else data

    def _read(self, register: Register, function: int = modbus.READ_HOLDING) -> Dialogue[bytes]:
        request = modbus.read_request(self._origin + register.address, register.count, function)
        return self._in_order((yield from modbus.ask(request)))

    def _write(self, register: Register, value: float) -> Dialogue[None]:
        data = self._in_order(register.pack(value))
        for request in self._write_requests(self._origin + register.address, data):
            yield from modbus.ask(request)

    def _write_requests(self, address: int, data: bytes) -> list[bytes]:
        if not self._profile.single_writes:
            return [modbus.write_request(address, data)]
        return [
            modbus.write_one_request(address + word, data[2 * word : 2 * word + 2])
            for word in range(len(data) // 2)
        ]
