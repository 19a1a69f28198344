"""Reserve laws in the running controller."""

from dataclasses import astuple

import numpy as np
import pytest
from support.control import GAINS, HEALTHY, Desk, make_setup, powers, without
from support.release1 import Release1Converter

from firmware_bridge.plan import Endpoint
from firmware_bridge.registers import Limits
from firmware_bridge.virtual import VirtualFleet
from hil.control.messages import Link, State
from hil.design.law import Gains
from hil.design.outcome import Reserve
from hil.design.reserves import Lost
from hil.loop import converters

WITHOUT_D = Gains(*(each @ np.vstack([np.eye(4)[:3], [0, 0, 1, 0]]) for each in astuple(GAINS)))
WITHOUT_NORTH = Gains(*(each * [[0], [2]] for each in astuple(GAINS)))
LOSSES = {
    "PMU D": (WITHOUT_D, {"spoil": lambda sample: without(sample, 3)}),
    "converter north": (WITHOUT_NORTH, {"links": (Link("did not answer"), HEALTHY[1])}),
}


def stocked(**control):
    desk = Desk(make_setup(**control))
    for lost, gains in ((Lost(("D",)), WITHOUT_D), (Lost((), ("north",)), WITHOUT_NORTH)):
        desk.controller.schedule.reserves[lost] = Reserve(*lost, gains, 0.08, (0.06, 0.1))
    return desk


def by(gains, commands):
    return np.array([gains.matrix(False) @ np.r_[c.speeds, c.angles] for c in commands])


@pytest.mark.parametrize("part", LOSSES)
def test_a_reserve_takes_over_within_a_second_and_gives_way_again_without_a_bump(part):
    desk, (gains, loss) = stocked(), LOSSES[part]
    before, during = desk.run(10)[-60:], desk.run(6.3, **loss)
    status = desk.controller.status()
    assert (status.reserve_for, status.claim.least_damping) == ([part], 0.08)
    assert not status.verified
    assert powers(during[30:]) == pytest.approx(by(gains, during[30:]), abs=1e-12)

    after = desk.run(9)
    assert powers(after[-30:]) == pytest.approx(by(GAINS, after[-30:]), abs=1e-12)
    assert not desk.controller.status().reserve_for
    assert len(desk.said(f"a reserve law acts without {part}")) == 1
    assert len(desk.said("all parts are back")) == 1
    assert len(desk.said("takes effect")) == 1

    commands = before + during + after
    assert all(command.level == 1 for command in commands)
    served = slice(part == "converter north", None)
    strides = [
        np.abs(np.diff(powers(c)[:, served], axis=0)).max() for c in (commands, before, during[30:])
    ]
    assert strides[0] < 1.5 * max(strides[1:])


def fleet_for(desk, firmware):
    """Release 1's firmware, if built for more than the rig allows, has its law run by the host."""
    rated = [each.limit_pu for each in desk.setup.converters]
    limits = [Limits(*[pu * (1 if firmware == "release 1" else 3)] * 2) for pu in rated]
    endpoints = [
        Endpoint(name, limit_pu=pu, reactive_limit_pu=pu, rate_limit_pu_s=20.0)
        for name, pu in zip(("north", "south"), rated, strict=True)
    ]
    fleet = VirtualFleet(endpoints, 4, 30, limits=limits)
    if firmware != "present":
        for (name, link), own in zip(fleet.links.items(), limits, strict=True):
            link.converter = fleet.converters[name] = Release1Converter(own)
        for watch in fleet._watches:
            watch.driver.ready, watch.driver.serial_number = False, None
    desk.on_update = lambda new: (
        fleet.update_gains(**converters.update_arguments(new)).reason or None
    )
    return fleet


@pytest.mark.parametrize("size_rad", [0.05, 1.0])
@pytest.mark.parametrize("firmware", ["present", "release 1", "release 1, oversized"])
@pytest.mark.parametrize("part", LOSSES)
def test_converters_in_gains_mode_put_out_the_reserve_law_too(program, part, firmware, size_rad):
    """Also in a swing far past their limits. The lost converter still listens, and gives none."""
    program("cc")
    desk = stocked(reactive=True)
    fleet = fleet_for(desk, firmware)
    desk.controller.schedule.probing = True
    beside_pu = 0.0
    for frame in range(600):
        command = desk.step(size_rad=size_rad, **LOSSES[part][1] if 240 <= frame < 330 else {})
        converters.send(fleet, command)
        host = np.array([command.power_pu, command.reactive_pu])
        assert np.array(fleet.tick(desk.setup.step_s)) == pytest.approx(host, abs=1e-4)
        beside_pu = max(beside_pu, np.abs(command.probe_pu).max())
    assert desk.said("a reserve law acts") and desk.said("all parts are back")
    assert not any(health.dropped for health in fleet.health())
    assert (beside_pu > 1) == (size_rad == 1)


def test_a_lost_converter_is_sent_neither_power_nor_probe():
    desk = stocked()
    desk.controller.schedule.probing = True
    desk.run(10)
    commands = desk.run(3, **LOSSES["converter north"][1])
    assert not any(c.power_pu[0] or c.probe_pu[0] for c in commands)


def test_a_rebooted_converter_counts_as_lost_until_its_gains_are_back_in_force():
    desk, updates = stocked(), []
    desk.run(10)
    desk.on_update = updates.append
    commands = [desk.step(links=(Link(lost_gains=True), HEALTHY[1])), *desk.run(8)]
    (update,) = updates
    assert update.gains is GAINS
    assert all(command.level == 1 for command in commands)
    assert not powers([c for c in commands if c.time_s < update.activate_s])[:, 0].any()
    assert powers(commands[-30:]) == pytest.approx(by(GAINS, commands[-30:]), abs=1e-12)


def test_a_loss_that_no_reserve_covers_withdraws_the_output():
    desk = stocked()
    desk.run(10)
    desk.run(2, **LOSSES["PMU D"][1])
    commands = desk.run(2, lambda sample: without(sample, [0, 3]))
    assert desk.controller.state == State.HOLDING
    assert not powers(commands[20:]).any()


@pytest.mark.parametrize("part", LOSSES)
def test_a_part_that_the_law_does_not_use_needs_no_reserve(part):
    gains, loss = LOSSES[part]
    desk = Desk(gains=gains)
    desk.run(10)
    commands = desk.run(3, **loss)
    assert powers(commands) == pytest.approx(by(gains, commands), abs=1e-12)
    assert desk.said(part)
