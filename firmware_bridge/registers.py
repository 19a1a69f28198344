"""The firmware module's register map. Every number comes from csrc/target/wadc.h."""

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
SETPOINT = struct.Struct(">2f")  # POWER_SETPOINT
ARMING = struct.Struct(">HHIqIH")  # ARM_SEQUENCE: replaces, checksum, instant, ramp, sites
FRAME_HEADER = struct.Struct(">q3fH")  # FRAME_TIME: level, probe, reactive probe, sequence

REFUSALS = {
    lib.WADC_REFUSED_VALUE: "a value is out of range",
    lib.WADC_REFUSED_CHECKSUM: "the staged gains do not match their checksum",
    lib.WADC_REFUSED_GAIN_LIMIT: "a gain is beyond its limit",
    lib.WADC_REFUSED_SEQUENCE: "the sequence number is in use",
}


class Status(NamedTuple):
    flags: int
    active_sequence: int
    armed_sequence: int
    refusal: int
    power_pu: float
    reactive_pu: float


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
