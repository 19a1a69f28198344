"""What can be learnt of a converter with a profile by reading alone."""

import math

from firmware_bridge import modbus
from firmware_bridge.drivers import sunspec
from firmware_bridge.drivers.base import Terms
from firmware_bridge.drivers.points import Points, swap_words
from firmware_bridge.errors import BusyError, LinkError, RefusedError, SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Constant, Measurement, Profile


class Survey:
    """`run` finds the registers, and fills in the rest."""

    def __init__(self, profile: Profile, base_mva: float) -> None:
        self.points = Points(profile, base_mva)
        self.meter: tuple[Points, Measurement] | None = None
        self.serial_number: str | None = None
        self.reads_back = True  # whether the setpoint can be read
        self._profile, self._base_mva = profile, base_mva

    def run(self) -> Dialogue[None]:
        profile, models = self._profile, {}
        if profile.sunspec_model is not None:
            models = yield from sunspec.find_models(profile.sunspec_model)
            self._place(models[profile.sunspec_model])
            self.serial_number = yield from sunspec.read_serial_number(models)
        for constant in profile.expect:
            yield from self._expect(constant)
        if label := profile.serial_number:
            self.serial_number = (yield from self.points.words(label.address, label.count)).hex()
        yield from self._find_meter(models)
        try:
            yield from self.points.read(profile.power)
        except RefusedError:
            if not (self.meter or profile.power.exponent_address is not None):
                raise
            self.reads_back = False

    def _place(self, addresses: range) -> None:
        self.points.origin = addresses.start - self._profile.first_address
        for key, address, count in self._profile.spans():
            if self.points.origin + address + count > addresses.stop:
                model = self._profile.sunspec_model
                raise SetupError(f"has a model {model} too short for {key} = {address}")

    def _expect(self, constant: Constant) -> Dialogue[None]:
        found, wanted = (yield from self.points.read(constant)), constant.pack(constant.value)
        if found != wanted:
            suspect = "word_order" if swap_words(found) == wanted else "first_address and the unit"
            raise SetupError(
                f"holds {constant.unpack(found):.10g} at address {constant.address}, where its "
                f"profile expects {constant.value:.10g}; check {suspect}"
            )

    def _find_meter(self, models: dict[int, range]) -> Dialogue[None]:
        """A SunSpec device need not have the model of measurements, nor fill it in."""
        profile, self.meter = self._profile, None
        if measurement := profile.measured_power:
            function = modbus.READ_INPUT if measurement.table == "input" else modbus.READ_HOLDING
            points = Points(profile, self._base_mva, function)
            points.origin, self.meter = self.points.origin, (points, measurement)
            return
        is_reactive = profile.power.unit.endswith("var")
        measurement = sunspec.REACTIVE_METER if is_reactive else sunspec.ACTIVE_METER
        addresses = models.get(sunspec.METER_MODEL, range(0))
        if len(addresses) <= (measurement.exponent_address or 0):
            return
        points = Points(profile, self._base_mva)
        points.origin = addresses.start
        try:
            yield from points.step_pu(measurement)
        except BusyError:
            raise
        except LinkError:
            return
        self.meter = points, measurement

    def misfit(self, terms: Terms) -> Dialogue[str | None]:
        """Why the profile cannot carry what the rig says, if it cannot."""
        profile = self._profile
        reaches = [(profile.power, terms.power_pu, abs(terms.steady_pu))]
        if profile.reactive:
            reaches.append((profile.reactive, terms.reactive_pu, 0.0))
        elif 0 < terms.reactive_pu < math.inf:
            return "has no [reactive] in its profile, but control.reactive is true"
        for setpoint, limit_pu, steady_pu in reaches:
            most_pu = setpoint.nearest(math.inf) * abs((yield from self.points.step_pu(setpoint)))
            if profile.rating_mw:
                most_pu = min(most_pu, profile.rating_mw / self._base_mva)
            if most_pu * (1 + 1e-9) < limit_pu + steady_pu < math.inf:
                steady = f" and steady_pu {terms.steady_pu:g}" if steady_pu else ""
                return f"takes at most {most_pu:g} pu, but limit_pu is {limit_pu:g}{steady}"
        return None
