"""Translates between the controller's messages and a fleet of converters, real or virtual."""

from typing import Any

from firmware_bridge.fleet import Fleet
from firmware_bridge.health import Health
from firmware_bridge.virtual import VirtualFleet
from hil.control.messages import Command, GainUpdate, Link


def send(fleet: Fleet | VirtualFleet, command: Command) -> None:
    """A controller at rest in shadow writes nothing, and only asks how the converters are."""
    if not command.live:
        fleet.poll()
        return
    fleet.send(
        command.time_s,
        command.speeds,
        command.angles,
        command.level,
        command.probe_pu,
        command.power_pu,
        command.reactive_pu,
        command.reactive_probe_pu,
    )


def update_arguments(update: GainUpdate) -> dict[str, Any]:
    gains = update.gains
    timing = {"activate_s": update.activate_s, "ramp_s": update.ramp_s}
    return {"k1": gains.speed, "kd": gains.angle, "k2": gains.reactive, **timing}


def link_of(health: Health, round_trip_s: float) -> Link:
    if health.reachable:
        return Link(None, health.wrong_gains, round_trip_s)
    sentence = health.error or "is not answering"
    return Link(sentence.removeprefix(f"Converter {health.name} ").removesuffix("."))
