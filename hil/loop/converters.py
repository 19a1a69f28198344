"""Translates between the controller's messages and a fleet of converters, real or virtual."""

import re
from collections.abc import Sequence
from typing import Any

from firmware_bridge.fleet import Fleet
from firmware_bridge.health import Health
from firmware_bridge.plan import Endpoint
from firmware_bridge.virtual import VirtualFleet
from hil.control.messages import Command, GainUpdate, Link
from hil.rig.rig import Rig


def send(fleet: Fleet | VirtualFleet, command: Command) -> None:
    """A controller at rest hands its converters back, and then only asks how they are."""
    if not command.live:
        fleet.release()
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
        command.left_out,
    )


def update_arguments(update: GainUpdate) -> dict[str, Any]:
    gains = update.gains
    timing = {"activate_s": update.activate_s, "ramp_s": update.ramp_s}
    return {"k1": gains.speed, "kd": gains.angle, "k2": gains.reactive, **timing}


def link_of(health: Health, round_trip_s: float) -> Link:
    return Link(health.fault) if health.fault else Link(None, health.wrong_gains, round_trip_s)


def open_fleet(rig: Rig, endpoints: Sequence[Endpoint]) -> Fleet:
    """Raises SetupError for a link that cannot carry the rig's frames."""
    return Fleet(
        endpoints,
        len(rig.sites),
        rig.grid.frames_per_s,
        timeout_s=rig.runtime.converter_timeout_s,
        base_mva=rig.grid.base_mva,
    )


def weaker_than_described(health: Health) -> str | None:
    """A converter that clips sooner than the rig says would spoil the identification.

    It is also what MW typed for pu looks like.
    """
    if health.misfit is None:
        return None
    return re.sub(r"(?<=but )(?=\w+_pu)", lambda _: f"converters.{health.name}.", health.misfit)
