"""Translates between the controller's messages and a fleet of converters, real or virtual."""

from collections.abc import Sequence
from typing import Any

from firmware_bridge.fleet import Fleet
from firmware_bridge.health import Health
from firmware_bridge.plan import Endpoint
from firmware_bridge.virtual import VirtualFleet
from hil.control.messages import Command, GainUpdate, Link
from hil.rig.rig import Rig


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


def open_fleet(rig: Rig, endpoints: Sequence[Endpoint]) -> Fleet:
    """Raises SetupError for a link that cannot carry the rig's frames."""
    return Fleet(
        endpoints,
        len(rig.sites),
        rig.grid.frames_per_s,
        timeout_s=rig.runtime.converter_timeout_s,
        base_mva=rig.grid.base_mva,
    )


def weaker_than_described(rig: Rig, health: Health) -> str | None:
    """A converter that clips sooner than the rig says would spoil the identification."""
    described, own = rig.converters[health.name], health.limits
    if own is None:
        return None
    for key, said, enforced in (
        ("limit_pu", described.limit_pu, own.power_pu),
        ("rate_limit_pu_s", described.rate_limit_pu_s, own.rate_pu_per_s),
    ):
        if enforced < said * (1 - 1e-6):  # its registers are single precision
            return f"enforces {enforced:g}, but converters.{health.name}.{key} is {said:g}"
    return None
