"""Converters that modulate reactive power alone. To the host, that is simply their power."""

import math
from dataclasses import replace

from firmware_bridge.drivers.base import Clock, Frame, Report, Terms
from firmware_bridge.drivers.limiter import Limiter
from firmware_bridge.drivers.module import PowerDriver
from firmware_bridge.errors import SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Profile

_REACTIVE_UNITS = ("var", "kvar", "Mvar", "pu")


class ReactiveDriver(PowerDriver):
    """The module's active setpoint stays at zero."""

    def __init__(self, terms: Terms, clock: Clock) -> None:
        """The module has no rate limit on reactive power, so the host keeps to the rig's."""
        own = terms._replace(power_pu=0.0, reactive_pu=terms.power_pu, rate_pu_per_s=math.inf)
        super().__init__(own, clock)
        self._pace = Limiter(terms)
        self._active_pu = 0.0

    def connect(self) -> Dialogue[None]:
        yield from super().connect()
        if self.limits:
            self._active_pu = self.limits.power_pu
            self.limits = replace(self.limits, power_pu=self.limits.reactive_pu)

    def _wanted_pu(self) -> float:
        """What is available reads as no more than the active limit, which for a STATCOM is 0."""
        reactive_pu = self.limits.reactive_pu if self.limits else 0.0
        return min(self._terms.reactive_pu, reactive_pu, self._active_pu)

    def _encode(self, frame: Frame, column: int) -> tuple[int, bytes]:
        reactive_pu, _ = self._pace.setpoints(self._clock(), frame.power_pu[column], 0.0)
        return self._setpoint(0.0, reactive_pu)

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
