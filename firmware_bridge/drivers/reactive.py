"""Converters that modulate reactive power alone. To the host, that is simply their power."""

from dataclasses import replace

from firmware_bridge.drivers.base import Frame, Report
from firmware_bridge.drivers.module import PowerDriver
from firmware_bridge.errors import SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Profile

_REACTIVE_UNITS = ("var", "kvar", "Mvar", "pu")


class ReactiveDriver(PowerDriver):
    """The module's active setpoint stays at zero."""

    def connect(self) -> Dialogue[None]:
        yield from super().connect()
        if self.limits:
            self.limits = replace(self.limits, power_pu=self.limits.reactive_pu)

    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        zeros = [0.0] * len(frame.power_pu)
        return super().command(frame._replace(power_pu=zeros, reactive_pu=frame.power_pu), column)

    def report(self, sequence: int) -> Report:
        said = super().report(sequence)
        return said._replace(power_pu=said.reactive_pu, reactive_pu=None)


def reactive_profile(profile: Profile) -> Profile:
    """The active setpoint is never written: a zero there would curtail a solar plant."""
    if profile.reactive or profile.power.unit not in _REACTIVE_UNITS:
        raise SetupError(
            "for reactive_only, the profile's [power] must name the reactive setpoint, in var, "
            "kvar, Mvar or pu, and it has no [reactive]; see the shipped sunspec-704-var"
        )
    return profile
