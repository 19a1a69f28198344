"""Drivers for converters that run the firmware module."""

import struct
import zlib

from firmware_bridge import modbus
from firmware_bridge._native import lib
from firmware_bridge.drivers.base import Driver, Frame, Report
from firmware_bridge.errors import LinkError, RefusedError, SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.registers import (
    ARMING,
    FRAME_HEADER,
    IDENTITY,
    MAGIC,
    REFUSALS,
    SETPOINT,
    STATUS,
    Limits,
    Status,
)

# Gains travel in pieces about as long as a frame, so that frames still get through a slow link.
_PIECE_BYTES = 96
_REBOOTED = lib.WADC_FLAG_REBOOTED
_SATURATED = lib.WADC_FLAG_SATURATED


class _ModuleDriver(Driver):
    """Each command is one request, which writes it and reads the status."""

    def __init__(self, timeout_s: float, address: int, size: int, sites: int) -> None:
        self._timeout_ms = round(timeout_s * 1e3)
        self._sites = sites
        self._size = size
        self._header = modbus.write_read_header(
            address, size, lib.WADC_REG_FLAGS, lib.WADC_STATUS_REGISTERS
        )
        self._status: tuple | None = None
        self._set_up = False

    def connect(self) -> Dialogue[None]:
        self.limits = yield from self._identify()
        yield from self.poll()
        yield from modbus.write(lib.WADC_REG_TIMEOUT, struct.pack(">H", self._timeout_ms))
        self._set_up = self.ready = True

    def _identify(self) -> Dialogue[Limits]:
        identity = yield from modbus.read(lib.WADC_REG_MAGIC, IDENTITY.size // 2)
        magic, version, max_sites, *limits = IDENTITY.unpack(identity)
        if magic != MAGIC:
            raise SetupError(
                f"does not run the firmware module: registers 0-1 hold {magic.hex(' ', 2)}, "
                f"not {MAGIC.hex(' ', 2)}; describe its registers in a profile"
            )
        if version != lib.WADC_MAP_VERSION:
            raise SetupError(
                f"has register map version {version}, but this program knows version "
                f"{lib.WADC_MAP_VERSION}"
            )
        if self._sites > max_sites:
            raise SetupError(
                f"holds gains for {max_sites} sites, but the rig has {self._sites}; "
                "use power mode, or build its firmware with a larger WADC_MAX_SITES"
            )
        return Limits(*limits)

    def poll(self) -> Dialogue[None]:
        self._take_status((yield from modbus.read(lib.WADC_REG_FLAGS, lib.WADC_STATUS_REGISTERS)))

    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        try:
            request = self._header + self._encode(frame, column)
        except (OverflowError, struct.error):
            raise LinkError("was not sent a command too large for its registers") from None
        self._take_status(modbus.checked(request, (yield request)))

    def _encode(self, frame: Frame, column: int) -> bytes:
        raise NotImplementedError

    def _take_status(self, registers: bytes) -> None:
        self._status = status = STATUS.unpack(registers)
        if status[0] & _REBOOTED and self._set_up:
            self.reboots += 1
            self._set_up = self.ready = False

    def report(self, sequence: int) -> Report:
        if self._status is None:
            return Report()
        flags, active, armed, _, power_pu, reactive_pu = self._status
        wrong_gains = self._sites > 0 and sequence not in (0, active, armed)
        return Report(power_pu, reactive_pu, flags & _SATURATED != 0, wrong_gains)

    def traffic(self) -> list[bytes]:
        return [self._header + bytes(self._size)]


class PowerDriver(_ModuleDriver):
    """The host evaluates the law; the module only limits its result."""

    def __init__(self, timeout_s: float) -> None:
        super().__init__(timeout_s, lib.WADC_REG_POWER_SETPOINT, SETPOINT.size, sites=0)

    def _encode(self, frame: Frame, column: int) -> bytes:
        return SETPOINT.pack(frame.power_pu[column], frame.reactive_pu[column])


class GainsDriver(_ModuleDriver):
    """The module evaluates the law on the signals that each frame brings."""

    def __init__(self, timeout_s: float, sites: int) -> None:
        if not 1 <= sites <= lib.WADC_MAX_SITES:
            raise SetupError(
                f"gains mode takes 1 to {lib.WADC_MAX_SITES} sites, as one Modbus write holds no "
                f"more, but the rig has {sites}; use power mode"
            )
        super().__init__(timeout_s, lib.WADC_REG_FRAME_TIME, FRAME_HEADER.size + 8 * sites, sites)

    def _encode(self, frame: Frame, column: int) -> bytes:
        probes = frame.probe_pu[column], frame.reactive_probe_pu[column]
        return (
            FRAME_HEADER.pack(frame.time_us, frame.level, *probes, frame.sequence) + frame.signals
        )

    def prepare(
        self, row: bytes, sequence: int, replaces: int, instant_us: int, ramp_us: int
    ) -> Dialogue[None]:
        """Stage, read back, arm and confirm a row of gains. The output is not affected."""
        pieces = {
            lib.WADC_REG_STAGING + start // 2: row[start : start + _PIECE_BYTES]
            for start in range(0, len(row), _PIECE_BYTES)
        }
        for address, piece in pieces.items():
            yield from modbus.write(address, piece)
        for address, piece in pieces.items():
            if piece != (yield from modbus.read(address, len(piece) // 2)):
                raise LinkError("read back other gains than were staged")

        arming = ARMING.pack(sequence, replaces, zlib.crc32(row), instant_us, ramp_us, self._sites)
        try:
            yield from modbus.write(lib.WADC_REG_ARM_SEQUENCE, arming)
        except RefusedError as error:
            refusal = (yield from self._read_status()).refusal
            raise LinkError(f"refused to arm: {REFUSALS.get(refusal, error)}") from None

        held = yield from modbus.read(lib.WADC_REG_ARM_SEQUENCE, lib.WADC_ARM_REGISTERS)
        if held != arming or (yield from self._read_status()).armed_sequence != sequence:
            raise LinkError("does not hold the gains that it acknowledged")

    def _read_status(self) -> Dialogue[Status]:
        yield from self.poll()
        return Status(*(self._status or ()))
