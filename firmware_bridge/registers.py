"""The firmware module's register map. Every number comes from csrc/target/wadc.h."""

import hashlib
import math
import struct
from dataclasses import dataclass, fields
from typing import NamedTuple

from firmware_bridge._native import lib
from firmware_bridge.errors import SetupError

MAGIC = b"WADC"

# Each block as it stands in the registers, from the address that its name gives.
IDENTITY = struct.Struct(">4sHH6f")  # MAGIC: version, most sites, limits
STATUS = struct.Struct(">4H2f")  # FLAGS
REPORT = struct.Struct(">2H2f")  # REPORT_FLAGS: clock, power, reactive power
DETAILS = struct.Struct(">3fQI")  # MEASURED_POWER, to LEASE_OWNER
LEASE = struct.Struct(">IH3f")  # LEASE_OWNER: timeout, limits
SEAL = struct.Struct(">HH")  # the low half of the owner's number, and the clock
SETPOINT = struct.Struct(">2f")  # POWER_SETPOINT
ARMING = struct.Struct(">HHIqIH")  # ARM_SEQUENCE: replaces, checksum, instant, ramp, sites
FRAME_HEADER = struct.Struct(">q3fH")  # FRAME_TIME: level, probe, reactive probe, sequence

REFUSALS = {
    lib.WADC_REFUSED_VALUE: "a value is out of range",
    lib.WADC_REFUSED_OLD_FRAME: "its time is not after the last frame's",
    lib.WADC_REFUSED_CHECKSUM: "the staged gains do not match their checksum",
    lib.WADC_REFUSED_GAIN_LIMIT: "a gain is beyond its limit",
    lib.WADC_REFUSED_SEQUENCE: "the sequence number is in use",
    lib.WADC_REFUSED_OWNER: "this host does not hold its lease",
    lib.WADC_REFUSED_STALE: "it came too late",
}


class Status(NamedTuple):
    flags: int
    active_sequence: int
    armed_sequence: int
    refusal: int
    power_pu: float
    reactive_pu: float


class Details(NamedTuple):
    """The defaults stand for a map of revision 0, which says none of this."""

    measured_pu: float = math.nan
    available_pu: float = math.inf
    base_mva: float = 0.0
    serial_number: int = 0
    owner: int = 0


@dataclass(frozen=True)
class Nameplate:
    """Which device a module is in, and the MVA that 1 pu stands for. 0: not stated."""

    serial_number: int = 0
    base_mva: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.serial_number < 2**64:
            raise SetupError(f"a serial number must fit 64 bits, and {self.serial_number} does not")
        if not 0 <= self.base_mva <= 1e29:
            raise SetupError(f"the base must be from 0 to 1e29 MVA, not {self.base_mva}")

    @classmethod
    def named(cls, name: str, base_mva: float = 0.0) -> "Nameplate":
        """For a converter in software, which is the same device whenever it has the same name."""
        return cls(int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()), base_mva)


@dataclass(frozen=True)
class Limits:
    """What a converter enforces by itself, in pu of the system base."""

    power_pu: float = 1.0
    reactive_pu: float = 1.0
    rate_pu_per_s: float = 20.0
    speed_gain: float = 50_000.0
    angle_gain: float = 1_000.0
    fade_s: float = 0.5

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not (math.isfinite(value) and 0 <= value <= 1e29):
                raise SetupError(f"the limit {field.name} must be from 0 to 1e29, not {value}")
        if self.rate_pu_per_s < 1e-6:
            raise SetupError("the limit rate_pu_per_s must be above 0, or the output cannot move")


def microseconds(time_s: float) -> int:
    return round(float(time_s) * 1e6)
