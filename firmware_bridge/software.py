"""The firmware module, running on the host."""

import math
from dataclasses import astuple

from firmware_bridge._native import ffi, lib
from firmware_bridge.registers import Limits, Nameplate


class SoftwareConverter:
    """The C that a real converter runs. It has no clock: the caller ticks it.

    It can be copied and pickled, though a pickle holds only for the same build. One thread at a
    time may use it.
    """

    def __init__(self, limits: Limits | None = None, nameplate: Nameplate | None = None) -> None:
        self.limits = limits or Limits()
        self.nameplate = nameplate or Nameplate()
        self._module = ffi.new("wadc_module *")
        self._reply = ffi.new("uint8_t[]", lib.WADC_MAX_PDU)
        self._reply_bytes = ffi.buffer(self._reply)
        self.reboot()

    @property
    def power_pu(self) -> float:
        return self._module.power_pu

    @property
    def reactive_pu(self) -> float:
        return self._module.reactive_pu

    @property
    def active_gains(self) -> list[list[float]]:
        """K1, Kd and K2 of each site, as of the last finished ramp; empty without gains."""
        bank = self._module.active
        return [list(site) for site in bank.gain[0 : bank.sites]]

    def reboot(self) -> None:
        """Lose the gains and the output, as at power-up."""
        lib.wadc_init(self._module, ffi.new("wadc_limits *", astuple(self.limits)))
        lib.wadc_identify(self._module, *astuple(self.nameplate))

    def stage(self, available_pu: float = math.inf, measured_pu: float = math.nan) -> None:
        """Say what the power stage can give, which is 0 while it is tripped, and what it gives."""
        lib.wadc_stage(self._module, available_pu, measured_pu)

    def tick(self, elapsed_s: float) -> None:
        lib.wadc_tick(self._module, elapsed_s)

    def handle(self, request: bytes) -> bytes:
        """The reply to one Modbus PDU."""
        return self._reply_bytes[
            : lib.wadc_handle(self._module, request, len(request), self._reply)
        ]

    def __getstate__(self) -> tuple[Limits, Nameplate, bytes]:
        return self.limits, self.nameplate, ffi.buffer(self._module)[:]

    def __setstate__(self, state: tuple[Limits, Nameplate, bytes]) -> None:
        limits, nameplate, memory = state
        SoftwareConverter.__init__(self, limits, nameplate)
        ffi.buffer(self._module)[:] = memory


class SoftwareUart:
    """A software converter's serial port: bytes in, bytes out, through the firmware's receivers."""

    def __init__(self, converter: SoftwareConverter, *, framed: bool, unit: int = 1) -> None:
        self._module = converter._module
        self._port = ffi.new("wadc_port *")
        self._framed = framed
        self._unit = unit

    def receive(self, data: bytes) -> bytes:
        return b"".join(self._reply(self._take(byte)) for byte in data)

    def silence(self) -> bytes:
        """Tell the port that the line has gone idle."""
        if self._framed:
            return b""
        return self._reply(lib.wadc_rtu_silence(self._port, self._module, self._unit))

    def _take(self, byte: int) -> int:
        if self._framed:
            return lib.wadc_framed_receive(self._port, self._module, byte)
        return lib.wadc_rtu_receive(self._port, self._module, self._unit, byte)

    def _reply(self, size: int) -> bytes:
        return ffi.buffer(self._port.reply, size)[:] if size else b""
