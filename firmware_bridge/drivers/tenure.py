"""How a host takes, keeps and leaves a firmware module, for each revision of the register map."""

import secrets
import struct
from abc import ABC, abstractmethod
from math import inf

from firmware_bridge import modbus
from firmware_bridge._native import lib
from firmware_bridge.drivers.base import Clock, Terms
from firmware_bridge.modbus import Dialogue
from firmware_bridge.registers import DETAILS, LEASE, REPORT, SEAL, STATUS, Details, Status

_LIVE = lib.WADC_FLAG_LIVE
_TAKEN = _LIVE | lib.WADC_FLAG_LEASED
_REPORT = lib.WADC_REG_REPORT_FLAGS, lib.WADC_REPORT_REGISTERS
_SEAL_REGISTERS = lib.WADC_SEAL_REGISTERS
_TICK_S = 0.1  # the most by which a module may be late to see its own timeout


class Tenure(ABC):
    """It also keeps what the module last said."""

    is_lease = False

    def __init__(self, terms: Terms, clock: Clock) -> None:
        self.status = Status(0, 0, 0, 0, 0.0, 0.0)
        self.details = Details()
        self._terms, self._clock = terms, clock
        self._timeout_ms = round(terms.timeout_s * 1e3)
        self._obeyed_s = -inf

    def is_held(self, now_s: float) -> bool:
        """If not, `look` and `take` come before the next write."""
        return now_s - self._obeyed_s <= self._terms.timeout_s

    def doubt(self) -> None:
        self._obeyed_s = -inf

    def look(self) -> Dialogue[None]:
        """Read all that the module says of its state."""
        return self.read_status()

    def read_status(self) -> Dialogue[None]:
        registers = yield from modbus.read(lib.WADC_REG_FLAGS, lib.WADC_STATUS_REGISTERS)
        self.status = Status._make(STATUS.unpack(registers))

    def glance(self) -> Dialogue[None]:
        """Read the flags and the outputs, in one request that is shorter than a command."""
        return self.look()

    @property
    @abstractmethod
    def foreign(self) -> bool:
        """Whether another host has it."""

    @abstractmethod
    def take(self) -> Dialogue[None]: ...

    @abstractmethod
    def command(self, address: int, data: bytes) -> bytes:
        """The request that writes a frame or a setpoint, and reads the flags and the outputs."""

    @abstractmethod
    def obeyed(self, registers: bytes, asked_s: float) -> None:
        """Take the reply to `command`."""

    def arm(self, address: int, data: bytes) -> Dialogue[None]:
        yield from modbus.write(address, data)

    @abstractmethod
    def leave(self) -> Dialogue[None]: ...


class Lease(Tenure):
    """The module itself refuses other hosts, stale writes, and powers past the terms."""

    is_lease = True

    def __init__(self, terms: Terms, clock: Clock) -> None:
        super().__init__(terms, clock)
        self._host = 1 + secrets.randbelow(0xFFFF_FFFF)
        self._module_ms, self._heard_s, self._best_trip_s = 0, 0.0, inf

    @property
    def foreign(self) -> bool:
        return self.status.flags & _TAKEN != 0 and self.details.owner != self._host

    def look(self) -> Dialogue[None]:
        yield from super().look()
        count = (REPORT.size + DETAILS.size) // 2
        registers = yield from self._ask(modbus.read_request(lib.WADC_REG_REPORT_FLAGS, count))
        self.details = Details._make(DETAILS.unpack_from(registers, REPORT.size))

    def glance(self) -> Dialogue[None]:
        yield from self._ask(modbus.read_request(lib.WADC_REG_REPORT_FLAGS, REPORT.size // 2))

    def take(self) -> Dialogue[None]:
        terms = self._terms
        limits = terms.power_pu, terms.reactive_pu, terms.rate_pu_per_s
        lease = LEASE.pack(self._host, self._timeout_ms, *limits)
        yield from modbus.write(lib.WADC_REG_LEASE_OWNER, lease)
        self._obeyed_s = self._clock()
        if self.details.owner != self._host:  # so it has dropped its gains
            self.status = self.status._replace(active_sequence=0, armed_sequence=0)
            self.details = self.details._replace(owner=self._host)

    def command(self, address: int, data: bytes) -> bytes:
        data = self._seal() + data
        return modbus.write_read_header(address - _SEAL_REGISTERS, len(data), *_REPORT) + data

    def arm(self, address: int, data: bytes) -> Dialogue[None]:
        return super().arm(address - _SEAL_REGISTERS, self._seal() + data)

    def _seal(self) -> bytes:
        """It holds what the module's clock will read if the link is at its best."""
        ahead_s = self._clock() - self._heard_s + self._best_trip_s
        return SEAL.pack(self._host & 0xFFFF, (self._module_ms + round(ahead_s * 1e3)) & 0xFFFF)

    def obeyed(self, registers: bytes, asked_s: float) -> None:
        self._hear(registers, asked_s)
        self._obeyed_s = self._heard_s

    def leave(self) -> Dialogue[None]:
        self.doubt()
        yield from self.look()
        if self.details.owner == self._host:
            yield from modbus.write(lib.WADC_REG_RELEASE, struct.pack(">I", self._host))

    def _ask(self, request: bytes) -> Dialogue[bytes]:
        asked_s = self._clock()
        registers = modbus.checked(request, (yield request))
        self._hear(registers, asked_s)
        return registers

    def _hear(self, registers: bytes, asked_s: float) -> None:
        flags, self._module_ms, power_pu, reactive_pu = REPORT.unpack_from(registers)
        _, active, armed, refusal, _, _ = self.status
        self.status = tuple.__new__(Status, (flags, active, armed, refusal, power_pu, reactive_pu))
        self._heard_s = now_s = self._clock()
        if now_s - asked_s < self._best_trip_s:
            self._best_trip_s = now_s - asked_s


class Courtesy(Tenure):
    """Revision 0 obeys anyone, so the host keeps off a module that is live by another's doing."""

    def __init__(self, terms: Terms, clock: Clock) -> None:
        super().__init__(terms, clock)
        self._found_timeout: bytes | None = None
        self._commanded_s = self._looked_s = -inf
        self._lingers_s = terms.timeout_s

    @property
    def foreign(self) -> bool:
        ours_until_s = self._commanded_s + self._lingers_s + _TICK_S
        return self.status.flags & _LIVE != 0 and self._looked_s > ours_until_s

    def look(self) -> Dialogue[None]:
        asked_s = self._clock()
        yield from super().look()
        self._looked_s = asked_s

    def take(self) -> Dialogue[None]:
        if self._found_timeout is None:
            self._found_timeout = yield from modbus.read(lib.WADC_REG_TIMEOUT, 1)
        yield from modbus.write(lib.WADC_REG_TIMEOUT, struct.pack(">H", self._timeout_ms))
        self._obeyed_s, self._lingers_s = self._clock(), self._terms.timeout_s

    def command(self, address: int, data: bytes) -> bytes:
        header = modbus.write_read_header(
            address, len(data), lib.WADC_REG_FLAGS, lib.WADC_STATUS_REGISTERS
        )
        self._commanded_s = self._clock()
        return header + data

    def obeyed(self, registers: bytes, asked_s: float) -> None:
        self.status = Status._make(STATUS.unpack(registers))
        self._obeyed_s = self._commanded_s = self._clock()

    def leave(self) -> Dialogue[None]:
        """The timeout is put back as it was found, unless that could keep an output standing."""
        self.doubt()
        yield from self.look()
        status, found = self.status, self._found_timeout
        if found and not (self.foreign or status.power_pu or status.reactive_pu):
            self._lingers_s = max(self._lingers_s, int.from_bytes(found) / 1e3)
            yield from modbus.write(lib.WADC_REG_TIMEOUT, found)
        self._found_timeout = None
