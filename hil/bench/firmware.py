"""The firmware of an emulated converter is built for the plant's hardware, not from the rig."""

from firmware_bridge.registers import Limits
from hil.bench.simulation import Simulation
from hil.plant.case import UNLIMITED

_ANY_RATE_PU_S = 1e6
"""A plant's converters have a lag and no rate limit. This is the most that a rig may state."""


def firmware_limits(simulation: Simulation, name: str) -> Limits:
    """A converter of which the plant states nothing has no limits but those that the host sets."""
    for converter in simulation.plant.converters:
        if converter.name == name:
            return Limits(converter.limit_pu, converter.reactive_limit_pu, _ANY_RATE_PU_S)
    return Limits(UNLIMITED, UNLIMITED, _ANY_RATE_PU_S)
