"""Drivers for converters that run the firmware module."""

import math
import struct
import zlib
from time import monotonic
from typing import NoReturn

import numpy as np

from firmware_bridge import modbus
from firmware_bridge._native import lib
from firmware_bridge.drivers.base import ANOTHER_HOST, Clock, Driver, Frame, Report, Terms
from firmware_bridge.drivers.law import HostLaw
from firmware_bridge.drivers.limiter import Limiter
from firmware_bridge.drivers.tenure import Courtesy, Lease, Tenure
from firmware_bridge.errors import LinkError, RefusedError, SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.registers import (
    ARMING,
    FRAME_HEADER,
    IDENTITY,
    LEASE,
    MAGIC,
    REFUSALS,
    SETPOINT,
    Limits,
)

# Gains travel in pieces about as long as a frame, so that frames still get through a slow link.
_PIECE_BYTES = 96
_LOOK_EVERY_S = 1.0
_SINGLE = 1 + 1e-6  # the registers' precision
_FRAME_TIME = lib.WADC_REG_FRAME_TIME
_REBOOTED = lib.WADC_FLAG_REBOOTED
_SATURATED = lib.WADC_FLAG_SATURATED
_ROUTINE = _SATURATED | lib.WADC_FLAG_RATE_LIMITED


class PowerDriver(Driver):
    """The host evaluates the law. Each command is one request, which also reads the status."""

    _sites = 0

    def __init__(self, terms: Terms, clock: Clock = monotonic) -> None:
        self._terms, self._clock = terms, clock
        self._tenure: Tenure = Lease(terms, clock)
        self._limiter = Limiter(terms)
        self._set_up = False
        self._limits_here = False  # the firmware would allow more than the rig, and cannot be told
        self._known_flags: int | None = None
        self._looked_s = -math.inf
        self._fading_since_s: float | None = None

    @property
    def live(self) -> bool:
        """Whether, when last asked, it had had a command within its timeout."""
        return self._tenure.status.flags & lib.WADC_FLAG_LIVE != 0

    @property
    def takes_leases(self) -> bool:
        return self._tenure.is_lease

    def connect(self) -> Dialogue[None]:
        limits, revision = yield from self._identify()
        if self.takes_leases != (revision > 0):
            self._tenure = (Lease if revision else Courtesy)(self._terms, self._clock)
        self._tenure.doubt()
        yield from self._look()
        details, base_mva = self._tenure.details, self._terms.base_mva
        self._recognise(f"{details.serial_number:X}" if details.serial_number else None)
        if (
            base_mva
            and details.base_mva
            and not 1 / _SINGLE < details.base_mva / base_mva < _SINGLE
        ):
            raise SetupError(
                f"counts its power in pu of {details.base_mva:g} MVA, but grid.base_mva is "
                f"{base_mva:g}; make the two the same"
            )
        self._compare(limits)
        self.limits, self.ready = limits, True

    def _identify(self) -> Dialogue[tuple[Limits, int]]:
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
        revision = yield from modbus.read(lib.WADC_REG_MAP_REVISION, 1)
        return Limits(*limits), int.from_bytes(revision)

    def _compare(self, own: Limits) -> None:
        terms, self.misfit, self._limits_here = self._terms, None, False
        for key, unit, said, enforced in (
            ("limit_pu", "pu of reactive power", terms.reactive_pu, own.reactive_pu),
            ("rate_limit_pu_s", "pu/s", terms.rate_pu_per_s, own.rate_pu_per_s),
            ("limit_pu", "pu", terms.power_pu, own.power_pu),
        ):
            if enforced * _SINGLE < said < math.inf:
                self.misfit = f"enforces {enforced:g} {unit}, but {key} is {said:g}"
            self._limits_here |= 0 < said * _SINGLE < enforced and not self.takes_leases

    def read_limits(self) -> Dialogue[tuple[float, float]]:
        """The power and the rate that the module enforces now."""
        if not self.takes_leases:
            assert self.limits
            return self.limits.power_pu, self.limits.rate_pu_per_s
        lease = yield from modbus.read(lib.WADC_REG_LEASE_OWNER, lib.WADC_LEASE_REGISTERS)
        *_, power_pu, reactive_pu, rate_pu_per_s = LEASE.unpack(lease)
        return power_pu or reactive_pu, rate_pu_per_s

    def ping(self) -> Dialogue[None]:
        return self._tenure.glance()

    def poll(self) -> Dialogue[None]:
        if self._clock() - self._looked_s >= _LOOK_EVERY_S:
            yield from self._look()
        else:
            yield from self._tenure.glance()
            if self._flags_have_changed():
                yield from self._look()

    def _flags_have_changed(self) -> bool:
        return self._tenure.status.flags & ~_ROUTINE != self._known_flags

    def _look(self) -> Dialogue[None]:
        tenure = self._tenure
        yield from tenure.look()
        flags = tenure.status.flags
        self._known_flags, self._looked_s = flags & ~_ROUTINE, self._clock()
        if flags & _REBOOTED and self._set_up:
            self.reboots += 1
            self._set_up = self.ready = False
        self.trouble = None
        if tenure.foreign:
            self.trouble = ANOTHER_HOST
        elif flags & lib.WADC_FLAG_TRIPPED:
            self.trouble = "has tripped"
        elif flags & lib.WADC_FLAG_NOT_FOLLOWING:
            self.trouble = "does not give the power that it is commanded"
        elif tenure.details.available_pu * _SINGLE < self._wanted_pu():
            self.trouble = f"is derated to {tenure.details.available_pu:.3g} pu"

    def _wanted_pu(self) -> float:
        return min(self._terms.power_pu, self.limits.power_pu) if self.limits else 0.0

    def _take(self) -> Dialogue[bool]:
        """False if another host has it."""
        tenure = self._tenure
        if self.ready and tenure.is_held(self._clock()):
            return True
        yield from self._look()
        if not self.ready:
            raise LinkError("has rebooted")
        if tenure.foreign:
            return False
        self._limiter.restart(tenure.status.power_pu)
        if not self.live:
            self._fading_since_s = None
        self.engaged = True
        yield from tenure.take()
        self._set_up = True
        return True

    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        """It runs on every frame, so the usual case enters no other dialogue."""
        now_s = started_s = self._clock()
        if not (self.ready and self._tenure.is_held(now_s)):
            if not (yield from self._take()):
                return
            if (now_s := self._clock()) - started_s > self._terms.timeout_s:
                return
        tenure = self._tenure
        try:
            address, data = self._encode(frame, column)
        except (OverflowError, struct.error):
            raise LinkError("was not sent a command too large for its registers") from None
        request = tenure.command(address, data)
        try:
            tenure.obeyed(modbus.checked(request, (yield request)), now_s)
        except RefusedError as error:
            yield from self._explain(error, "a command")
        if self._flags_have_changed():
            yield from self._look()

    def _explain(self, error: RefusedError, what: str) -> Dialogue[NoReturn]:
        self._tenure.doubt()
        yield from self._look()
        if not self.ready:
            raise LinkError("has rebooted") from None
        reason = REFUSALS.get(self._tenure.status.refusal, error)
        raise LinkError(f"refused {what}: {reason}") from None

    def _encode(self, frame: Frame, column: int) -> tuple[int, bytes]:
        return self._setpoint(frame.power_pu[column], frame.reactive_pu[column])

    def _setpoint(self, power_pu: float, reactive_pu: float) -> tuple[int, bytes]:
        if not self.takes_leases:
            if not math.isfinite(power_pu + reactive_pu):
                raise LinkError("was not sent a setpoint that is not finite")
            share = self._faded_in()
            power_pu, reactive_pu = self._limiter.setpoints(
                self._clock(), share * power_pu, share * reactive_pu
            )
        return lib.WADC_REG_POWER_SETPOINT, SETPOINT.pack(power_pu, reactive_pu)

    def _faded_in(self) -> float:
        """Revision 0 obeys the first command after a reboot at once, so the host fades it in."""
        if not (self.limits and self.limits.fade_s):
            return 1.0
        now_s = self._clock()
        if self._fading_since_s is None:
            self._fading_since_s = now_s
        return min(1.0, (now_s - self._fading_since_s) / self.limits.fade_s)

    def release(self) -> Dialogue[None]:
        yield from self._tenure.leave()
        self.engaged = False

    def report(self, sequence: int) -> Report:
        if self._known_flags is None:
            return Report()
        flags, _, _, _, power_pu, reactive_pu = self._tenure.status
        saturated = flags & _SATURATED != 0 or self._limiter.saturated
        return Report(power_pu, reactive_pu, saturated, self.lacks(sequence))

    def traffic(self) -> list[bytes]:
        return self._traffic(lib.WADC_REG_POWER_SETPOINT, SETPOINT.size)

    def _traffic(self, address: int, size: int) -> list[bytes]:
        """A seal adds as many bytes to a request as its reply saves."""
        status = lib.WADC_REG_FLAGS, lib.WADC_STATUS_REGISTERS
        return [modbus.write_read_header(address, size, *status) + bytes(size)]


class GainsDriver(PowerDriver):
    """The module evaluates the law on the signals that each frame brings.

    If it could then pass the rig's limits, the host evaluates the law in its place.
    """

    def __init__(self, terms: Terms, sites: int, clock: Clock = monotonic) -> None:
        if not 1 <= sites <= lib.WADC_MAX_SITES:
            raise SetupError(
                f"gains mode takes 1 to {lib.WADC_MAX_SITES} sites, as one Modbus write holds no "
                f"more, but the rig has {sites}; use power mode"
            )
        super().__init__(terms, clock)
        self._sites = sites
        self._law = HostLaw()

    def _compare(self, own: Limits) -> None:
        super()._compare(own)
        self.holds_gains = not self._limits_here

    def _encode(self, frame: Frame, column: int) -> tuple[int, bytes]:
        if self._limits_here:
            return self._setpoint(*self._law.powers(frame, column))
        share = 1.0 if self._tenure.is_lease else self._faded_in()
        time_us, level, sequence, signals, probes_pu, reactive_probes_pu, _, _ = frame
        probe_pu, reactive_probe_pu = share * probes_pu[column], share * reactive_probes_pu[column]
        header = FRAME_HEADER.pack(time_us, share * level, probe_pu, reactive_probe_pu, sequence)
        return _FRAME_TIME, header + signals

    def lacks(self, sequence: int) -> bool:
        if sequence == 0 or self._known_flags is None:
            return False
        if self._limits_here:
            return sequence not in self._law.ramps
        status = self._tenure.status
        return sequence not in (status.active_sequence, status.armed_sequence)

    def traffic(self) -> list[bytes]:
        return self._traffic(lib.WADC_REG_FRAME_TIME, FRAME_HEADER.size + 8 * self._sites)

    def prepare(
        self, row: bytes, sequence: int, replaces: int, instant_us: int, ramp_us: int
    ) -> Dialogue[None]:
        """Stage, read back, arm and confirm a row of gains. The output is not affected."""
        yield from self._insist()
        if self._limits_here:
            self._check_size(row)
            self._law.arm(row, sequence, replaces, instant_us, ramp_us)
            return
        pieces = {
            lib.WADC_REG_STAGING + start // 2: row[start : start + _PIECE_BYTES]
            for start in range(0, len(row), _PIECE_BYTES)
        }
        for address, piece in pieces.items():
            yield from modbus.write(address, piece)
        for address, piece in pieces.items():
            if piece != (yield from modbus.read(address, len(piece) // 2)):
                raise LinkError("read back other gains than were staged")

        yield from self._insist()
        arming = ARMING.pack(sequence, replaces, zlib.crc32(row), instant_us, ramp_us, self._sites)
        try:
            yield from self._tenure.arm(lib.WADC_REG_ARM_SEQUENCE, arming)
        except RefusedError as error:
            yield from self._explain(error, "to arm")
        held = yield from modbus.read(lib.WADC_REG_ARM_SEQUENCE, lib.WADC_ARM_REGISTERS)
        yield from self._tenure.read_status()
        if held != arming or self._tenure.status.armed_sequence != sequence:
            raise LinkError("does not hold the gains that it acknowledged")

    def _insist(self) -> Dialogue[None]:
        if not (yield from self._take()):
            raise LinkError(ANOTHER_HOST)

    def _check_size(self, row: bytes) -> None:
        assert self.limits
        most = self.limits.speed_gain, self.limits.angle_gain, self.limits.speed_gain
        if (np.abs(np.frombuffer(row, ">f4").reshape(-1, 3)) > most).any():
            raise LinkError(f"was not armed: {REFUSALS[lib.WADC_REFUSED_GAIN_LIMIT]}")
