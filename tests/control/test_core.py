import numpy as np
import pytest
from support.control import GAINS, HEALTHY, Desk, make_setup, powers, without

from firmware_bridge.plan import Endpoint
from firmware_bridge.registers import Limits
from firmware_bridge.virtual import VirtualFleet
from hil.control.messages import Link, State
from hil.design.law import Gains
from hil.errors import InputError
from hil.loop import converters


@pytest.fixture
def desk():
    """At full output."""
    desk = Desk()
    assert desk.run(7)[-1].level == 1
    return desk


def test_shadow_computes_but_commands_nothing_and_installs_nothing():
    desk = Desk(make_setup(armed=False))
    desk.controller.schedule.probing = True
    commands = desk.run(5)
    assert not any(command.live or command.level for command in commands)
    assert not powers(commands).any()
    assert not desk.said("update")
    assert any(desk.controller.status().wanted_pu)


def test_disarming_ramps_to_zero_before_it_falls_silent(desk):
    desk.controller.order("disarm")
    commands = desk.run(2)
    live = [command for command in commands if command.live]
    assert 0.9 < live[0].level < 1
    assert not live[-1].power_pu.any()
    assert not commands[-1].live


def test_the_hosts_power_is_the_firmwares_through_probe_limits_and_a_cross_fade():
    desk = Desk(make_setup(reactive=True))
    limits = [Limits(each.limit_pu, each.limit_pu) for each in desk.setup.converters]
    fleet = VirtualFleet([Endpoint("north"), Endpoint("south")], 4, 30, limits=limits)
    desk.on_update = lambda new: (
        fleet.update_gains(**converters.update_arguments(new)).reason or None
    )
    desk.controller.schedule.probing = True
    hosts, firmwares = [], []
    for frame in range(600):
        if frame == 200:
            desk.controller.schedule.wanted = Gains(-8 * GAINS.speed, GAINS.angle, -GAINS.reactive)
        command = desk.step()
        converters.send(fleet, command)
        hosts.append((command.power_pu, command.reactive_pu))
        firmwares.append(fleet.tick(desk.setup.step_s))
    assert len(desk.said("takes effect")) == 2
    assert np.abs(hosts)[:, 0, 1].max() == 0.5
    assert np.array(firmwares) == pytest.approx(np.array(hosts), abs=1e-5)


def test_silence_withdraws_the_output_and_data_bring_it_back(desk):
    controller, last_s = desk.controller, desk.frame / 30 + 0.05
    assert controller.idle(last_s + 0.1) is None
    commands = [controller.idle(last_s + 0.16 + frame / 30) for frame in range(16)]
    assert commands[0].level < 1
    assert not commands[-1].power_pu.any()
    desk.frame += 30
    assert desk.run(4.1)[-1].level == 1
    assert desk.said("holding: no PMU data")


def test_a_deeply_saturated_output_is_withdrawn_at_once_and_evenly(desk):
    assert desk.run(7, size_rad=1.2)[-1].level == 1
    while desk.controller.status().wanted_pu[0] < 2.5 and desk.frame < 600:
        desk.step(size_rad=1.2)
    assert desk.frame < 600
    silent_s = desk.frame / 30 + 0.21
    commands = [desk.controller.idle(silent_s + frame / 30) for frame in range(15)]
    assert powers(commands)[:, 0] == pytest.approx(1 - np.arange(1, 16) / 15)


def test_lost_frames_are_bridged_with_one_alarm(desk):
    for _ in range(20):
        desk.frame += 2
        assert desk.run(0.2)[0].level == 1
    assert len(desk.said("frames are being lost")) == 1


def test_after_a_reboot_the_output_waits_until_the_gains_are_back_in_force(desk):
    updates = []
    desk.on_update = updates.append
    desk.step(links=(Link(lost_gains=True), Link()))
    commands = desk.run(8)
    assert all(c.level == 0 for c in commands[15:] if c.time_s <= updates[0].activate_s)
    assert commands[-1].level == 1


def test_a_fault_that_finds_the_output_withdrawn_is_on_record_once():
    desk = Desk()
    desk.run(5, lambda sample: without(sample, 3))
    assert desk.controller.state == State.HOLDING
    assert [event.text for event in desk.said("PMU")] == ["PMU D sends no data"]


@pytest.mark.parametrize(("adapt", "state"), [(True, State.ACTIVE), (False, State.HOLDING)])
def test_a_pmu_that_stays_dead_with_no_reserve_is_left_out_and_the_old_gains_with_it(adapt, state):
    desk = Desk(make_setup(rate=10, adapt=adapt))
    desk.run(7)
    commands = desk.run(45, lambda sample: without(sample, 3))
    assert desk.controller.state == state
    assert len(desk.said("going on although PMU D")) == adapt
    assert not powers(commands[10:]).any()


def swell(desk, grid_per_s, law_per_s, duration_s=20):
    """A swing that grows at the grid's rate, plus the law's in the share that is put out."""
    size_rad, commands, given, asked = 0.05, [], 0.0, 1e-9
    for _ in range(duration_s * desk.setup.frames_per_s):
        commands.append(command := desk.step(size_rad=size_rad))
        wanted = GAINS.matrix(False)[0] @ np.r_[command.speeds, command.angles]
        given, asked = 0.5 * given + abs(command.power_pu[0]), 0.5 * asked + min(abs(wanted), 1)
        size_rad *= np.exp((grid_per_s + law_per_s * given / asked) * desk.setup.step_s)
    return commands


def test_a_law_that_feeds_a_swing_is_stepped_down_at_once_and_without_a_trip(desk):
    desk.run(20)
    commands = swell(desk, -0.3, 0.45)
    (stepped,) = desk.said("stepped down: an oscillation grew")
    after = [command for command in commands if command.time_s > stepped.time_s + 0.6]
    assert after and not powers(after).any()
    assert desk.controller.state == State.ACTIVE


def test_a_law_that_holds_back_a_growing_grid_stays_in(desk):
    desk.run(20)
    commands = swell(desk, 0.22, -0.08, 22)
    assert desk.said("the law holds it back, and stays in")
    assert not desk.said("stepped down")
    assert all(command.level == 1 for command in commands)
    assert [event.kind for event in desk.said("an oscillation grew")] == ["alarm", "change"]


def test_a_steady_swing_past_the_limits_does_not_withdraw_the_law(desk):
    assert desk.run(100, size_rad=0.8)[-1].level == 1
    assert desk.said("lasts under control; the law is not shown to feed it, and stays in")


def test_three_harmful_laws_trip_it_for_good_and_a_reset_never_lets_the_old_gains_act():
    desk = Desk(make_setup(rate=10))
    controller = desk.controller
    with pytest.raises(InputError, match="nothing to reset"):
        controller.order("reset")
    for _ in range(3):
        assert controller.state != State.TRIPPED
        controller.schedule.wanted = GAINS
        desk.run(30)
        swell(desk, -0.3, 0.45, 25)
    controller.order("disarm")
    assert not powers(desk.run(10)).any()
    with pytest.raises(InputError, match=r"locked out \(.* 3 laws in a row have done harm"):
        controller.order("arm")
    controller.order("reset")
    assert controller.state == State.SHADOW
    controller.order("arm")
    assert not powers(desk.run(10)).any()
    assert controller.state == State.ACTIVE


@pytest.mark.parametrize(("size_rad", "harmful"), [(0.05, False), (0.8, True)])
def test_faults_that_keep_coming_blame_the_law_only_if_each_ends_a_swing_past_the_limits(
    size_rad, harmful
):
    desk = Desk()
    for _ in range(3):
        desk.run(8, size_rad=size_rad)
        assert desk.controller.state == State.ACTIVE
        desk.run(0.5, lambda sample: without(sample, 0), size_rad=size_rad)
    assert len(desk.said("stepped down: a swing past the limits")) == harmful


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("seed", range(10))
def test_no_samples_take_the_output_past_its_limits_or_spoil_it_for_good(seed):
    random, desk = np.random.default_rng(seed), Desk(make_setup(rate_limit_pu_s=3.0))

    def spoil(sample):
        for values in (sample.angle_rad, sample.frequency_hz):
            wild = [np.nan, np.inf, 0.0, random.uniform(-3, 3), random.uniform(54, 66)]
            hit = random.random(4) < 0.03 * seed + 0.01
            values[hit] = random.choice(wild, hit.sum())
        return sample

    commands = desk.run(7)
    for _ in range(300):
        desk.frame += int(random.choice([0, 2, 200], p=[0.95, 0.04, 0.01]))
        links = HEALTHY if random.random() < 0.995 else (Link("is gone"), Link(lost_gains=True))
        commands.append(desk.step(spoil, links))
    commands += desk.run(30)
    assert (np.abs(powers(commands)) <= [1.0, 0.5]).all()
    assert (np.abs(np.diff(powers(commands), axis=0)) <= 0.1 + 1e-12).all()

    untroubled = Desk(desk.setup)
    untroubled.frame = desk.frame - 900
    assert commands[-1].power_pu == pytest.approx(untroubled.run(30)[-1].power_pu, abs=1e-3)
