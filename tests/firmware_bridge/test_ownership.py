"""A converter gets only what its rig allows, from one host, and is always handed back."""

import math
import random
import struct

import numpy as np
import pytest
from support.converters import EPOCH_S
from support.hosts import STEP_S, World
from support.inverter import Inverter
from support.release1 import Release1Converter

from firmware_bridge.plan import Endpoint
from firmware_bridge.registers import Limits, Nameplate
from firmware_bridge.software import SoftwareConverter

MODES = pytest.mark.parametrize("mode", ["gains", "power"])
SINGLE = 1 + 1e-5


@pytest.fixture
def world():
    return World()


@pytest.fixture(params=["module", "release 1"])
def device(request, world, program):
    if request.param != "module":
        program("cc")
    world.devices["A"] = SoftwareConverter() if request.param == "module" else Release1Converter()
    return world.devices["A"]


@pytest.fixture
def module(world):
    world.devices["A"] = SoftwareConverter(nameplate=Nameplate(7))
    return world.devices["A"]


def commanding(world, mode="gains", power_pu=0.1, **terms):
    host = world.host(Endpoint("A", mode=mode, **terms))
    assert host.install().accepted
    world.run(1, host.asking(power_pu))
    return host


def overheard(device):
    """Every request from now on, with its reply."""
    heard, handle = [], device.handle
    device.handle = lambda request: heard.append((request, handle(request))) or heard[-1][1]
    return heard


def writes(heard):
    return [request for request, reply in heard if reply[0] in (6, 16, 23)]


@MODES
def test_the_rigs_limits_hold_on_firmware_built_for_more(world, device, mode):
    host = commanding(world, mode, 0.0, limit_pu=0.2, rate_limit_pu_s=2.0)
    outputs = world.run(4, lambda: host.ask(5 * math.sin(4 * world.now_s)))["A"]
    assert (min(outputs), max(outputs)) == pytest.approx((-0.2, 0.2))
    assert np.abs(np.diff(outputs)).max() == pytest.approx(2.0 * STEP_S, rel=1e-4)


def test_a_lease_cannot_raise_a_limit(world):
    world.devices["A"] = SoftwareConverter(Limits(power_pu=0.5))
    host = commanding(world, power_pu=5.0, limit_pu=2.0)
    assert world.devices["A"].power_pu == 0.5
    assert host.health()[0].misfit == "enforces 0.5 pu, but limit_pu is 2"


def test_no_rate_that_a_lease_sets_leaves_the_output_standing(world, module):
    host = commanding(world, "power", 0.5)
    owner = module.handle(struct.pack(">BHH", 3, 80, 2))[2:]
    lease = owner + struct.pack(">H3f", 2000, 1, 1, 1e-9)
    assert module.handle(struct.pack(">BHHB", 16, 80, 9, 18) + lease)[0] == 16
    assert host.fault is None and world.run(12.2)["A"][-1] == 0


def test_the_hosts_law_for_old_firmware_ramps_as_the_modules_does(world, program):
    program("cc")
    world.devices = {"A": SoftwareConverter(), "B": Release1Converter()}
    host = world.host(Endpoint("A", limit_pu=0.5), Endpoint("B", limit_pu=0.5))
    host.install()
    world.run(1.5, host.asking(0.1))
    assert host.update_gains([[3]] * 2, [[0]] * 2, activate_s=EPOCH_S + 2, ramp_s=1).accepted
    outputs = world.run(2, host.asking(0.1))
    assert outputs["B"] == pytest.approx(outputs["A"], abs=1e-6)
    assert outputs["B"][-1] == pytest.approx(0.3) and len(set(outputs["B"])) > 25


@MODES
def test_the_first_command_fades_in(world, device, mode):
    host = world.host(Endpoint("A", mode=mode))
    host.install()
    outputs = world.run(1, host.asking(0.9))["A"]
    assert np.diff([0, *outputs]).max() < 0.13 and outputs[-1] == pytest.approx(0.9)


def test_connecting_and_polling_write_nothing(world, device):
    heard = overheard(device)
    host = world.host(Endpoint("A"))
    world.run(2, host.poll, host.release)
    assert heard and not writes(heard)


@MODES
def test_a_second_host_is_told_so_and_changes_nothing(world, device, mode):
    first, second = commanding(world, mode), world.host(Endpoint("A", mode=mode))
    heard = overheard(second.links["A"].converter)
    for _ in range(60):
        first.ask(0.1)
        heard.clear()
        second.ask(-0.5)
        accepted = second.install(-1.0).accepted
        assert not writes(heard) and not (accepted and mode == "gains")
        world.tick()
        assert device.power_pu == pytest.approx(0.1)
    assert (first.fault, second.fault) == (None, "is commanded by another host")


def test_a_host_that_knows_no_leases_is_refused_while_one_lasts(world, module):
    host = commanding(world, "power")
    for address, data in ((32, b"\x07\xd0"), (40, struct.pack(">f", 0.9))):
        request = struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data
        assert module.handle(request) == b"\x90\x03"
    host.release()
    assert module.handle(request) == request[:5]
    world.run(0.2, host.asking(0.1))
    assert host.fault == "is commanded by another host"


@pytest.mark.parametrize(("leaves", "free_after_s"), [(True, 0.0), (False, 3.0)])
def test_a_lease_ends_when_it_is_released_or_lapses(world, module, leaves, free_after_s):
    first, second = commanding(world, "power"), world.host(Endpoint("A", mode="power"))
    if leaves:
        first.release()
    outputs = np.array(world.run(4, second.asking(-0.5))["A"])
    assert np.argmax(outputs < 0) * STEP_S == pytest.approx(free_after_s, abs=0.15)


def test_a_host_never_runs_gains_that_another_left(world, device):
    first = commanding(world)
    world.run(4)
    device.reboot()
    second = world.host(Endpoint("A"))
    second.install(-1.0)
    assert world.run(1.5, second.asking(0.1))["A"][-1] == pytest.approx(-0.1)
    world.run(4)
    assert not any(world.run(1, first.asking(0.1))["A"])
    assert first.health()[0].wrong_gains


@MODES
def test_a_command_that_is_repeated_or_late_holds_nothing(world, module, mode):
    host, heard = commanding(world, mode), overheard(module)
    host.ask(0.1)
    (command,) = writes(heard)
    outputs = world.run(80, lambda: module.handle(command))["A"]
    assert outputs[0] > 0 and not any(outputs[round(0.85 / STEP_S) :])


def test_a_stale_command_is_refused_though_the_lease_lasts(world, module):
    host, heard = commanding(world, "power"), overheard(module)
    host.ask(0.9)
    late = writes(heard)[0]
    world.run(0.2, host.asking(0.1))
    assert module.handle(late) == b"\x97\x03"


def test_another_device_at_the_address_is_not_commanded(world, module):
    host = commanding(world, "power")
    world.devices["A"] = host.links["A"].converter = SoftwareConverter(nameplate=Nameplate(8))
    assert not any(world.run(2, host.asking(0.1))["A"])
    assert "its serial number is 8, not 7" in host.fault


@pytest.mark.parametrize(
    ("available_pu", "fault"), [(0.0, "has tripped"), (0.1, "is derated to 0.1 pu"), (0.3, None)]
)
def test_a_converter_can_say_that_it_is_tripped_or_derated(world, module, available_pu, fault):
    host = commanding(world, power_pu=0.2, limit_pu=0.2)
    module.stage(available_pu)
    outputs = world.run(0.1, host.asking(0.2))["A"]
    assert host.fault == fault and max(outputs) == pytest.approx(min(available_pu, 0.2))
    module.stage()
    assert world.run(1, host.asking(0.2))["A"][-1] == pytest.approx(0.2) and host.fault is None


@pytest.mark.parametrize(
    ("gain", "follows"), [(1.0, True), (0.0, False), (-1.0, False), (10.0, False)]
)
def test_a_module_compares_its_power_stage_with_its_output(world, module, gain, follows):
    host, faults = commanding(world, "power", 0.0, limit_pu=0.5), set()
    given_pu = [0.0] * 4  # a stage that is 0.13 s late

    def frame():
        host.ask(0.1 * math.sin(2 * math.pi * world.now_s))
        given_pu.append(gain * module.power_pu)
        module.stage(measured_pu=given_pu.pop(0))
        faults.add(host.fault)

    world.run(4, frame)
    assert faults - {None} == (
        set() if follows else {"does not give the power that it is commanded"}
    )


def test_a_reboot_in_power_mode_is_a_fault(world, device):
    host = commanding(world, "power")
    device.reboot()
    world.run(0.2, host.asking(0.1))
    assert host.fault == "has rebooted"
    assert world.run(2, host.asking(0.1))["A"][-1] == pytest.approx(0.1) and host.fault is None


@MODES
def test_a_converter_that_keeps_rebooting_is_left_alone_until_a_release(world, device, mode):
    host = commanding(world, mode)
    for _ in range(5):
        device.reboot()
        world.run(3, host.asking(0.1))
        host.install()
    assert not any(world.run(10, host.asking(0.1))["A"])
    assert host.fault.startswith("keeps failing, 5 times in 300 s: it has rebooted")
    host.release()
    host.install()
    assert world.run(2, host.asking(0.1))["A"][-1] == pytest.approx(0.1) and host.fault is None


def test_an_update_leaves_out_a_faulted_converter_which_says_so_on_its_return(world, device):
    world.devices["B"] = SoftwareConverter()
    host = world.host(Endpoint("A"), Endpoint("B"))
    host.install()
    world.run(1, host.asking(0.1))
    host.links["A"].cut()
    world.run(1, host.asking(0.1))
    assert host.install(2.0).accepted
    host.links["A"].mend()
    outputs = world.run(1, host.asking(0.1))
    assert not any(outputs["A"]) and outputs["B"][-1] == pytest.approx(0.2)
    assert [(each.fault, each.wrong_gains) for each in host.health()] == [
        (None, True),
        (None, False),
    ]
    assert host.install(2.0).accepted
    assert world.run(1.5, host.asking(0.1))["A"][-1] == pytest.approx(0.2)


def test_a_slow_converter_gets_every_nth_frame_and_a_timeout_to_match(world, module):
    host, heard = commanding(world, "power", commands_per_s=4), overheard(module)
    outputs = world.run(8, host.asking(0.1))["A"]
    assert len(writes(heard)) == 30 and outputs == pytest.approx([0.1] * 240)
    assert (host.fault, host.health()[0].dropped) == (None, 0)


class Tap:
    """Stands between one host and one device, and notes what the device obeyed."""

    def __init__(self, world, name, limit_pu, obeyed):
        self._world, self._name, self._limit_pu, self._obeyed = world, name, limit_pu, obeyed

    def handle(self, request):
        reply = self._world.devices[self._name].handle(request)
        if reply[0] in (16, 23):
            self._obeyed[self._name].append((self._world.now_s, self._limit_pu, self, request))
        return reply


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))]
)
def test_no_history_takes_an_output_past_its_limits_or_leaves_it_standing(world, program, seed):
    """Two hosts with different rigs are armed, disarmed, killed and cut off at random. Converters
    reboot, and old commands come again."""
    program("cc")
    rng = random.Random(seed)
    world.devices = {
        "gains": SoftwareConverter(),
        "power": SoftwareConverter(),
        "old gains": Release1Converter(),
        "old power": Release1Converter(),
        "profile": Inverter(world.clock),
    }
    leased, limits_pu, rate_pu_s = ("gains", "power"), (0.1, 0.3), 2.0
    obeyed = {name: [] for name in world.devices}

    def start(limit_pu):
        terms = {"limit_pu": limit_pu, "rate_limit_pu_s": rate_pu_s}
        host = world.host(
            *(
                Endpoint(name, "", "gains" if "gains" in name else "power", profile, **terms)
                for name in world.devices
                for profile in ["sunspec-704" if name == "profile" else None]
            )
        )
        for name, link in host.links.items():
            link.converter = Tap(world, name, limit_pu, obeyed)
        return host

    hosts, states = [start(each) for each in limits_pu], ["armed", "shadow"]
    before, peaks = dict.fromkeys(world.devices, 0.0), dict.fromkeys(world.devices, 0.0)
    for frame in range(1500):
        which, name = rng.randrange(2), rng.choice(list(world.devices))
        host, device, event = hosts[which], world.devices[name], rng.randrange(200)
        if frame >= 1440:
            states = ["dead", "dead"]
        elif event < 3:
            if states[which] == "dead":
                hosts[which] = start(limits_pu[which])
            states[which] = rng.choice(["armed", "armed", "shadow", "dead"])
        elif event < 6:
            host.links[name].cut(rng.randrange(8))
        elif event < 20:
            host.links[name].mend()
        elif event < 21:
            device.reboot()
            before[name] = 0.0
        elif event < 31 and states[which] == "armed":
            host.install(rng.uniform(-3, 3))
        elif event < 50 and name in leased and obeyed[name]:
            *_, tap, request = rng.choice(obeyed[name][-200:])
            if request[0] == 23:
                tap.handle(request)
        for host, state in zip(hosts, states, strict=True):
            if state == "armed":
                host.ask(2 * math.sin(3 * world.now_s))
            elif state == "shadow":
                host.release()
        world.tick()

        for name, device in world.devices.items():
            power_pu, recent = device.power_pu, obeyed[name][-40:]
            lately_pu = [limit_pu for at_s, limit_pu, *_ in recent if world.now_s - at_s < 1.2]
            assert abs(power_pu) <= max(lately_pu, default=0.0) * SINGLE, (frame, name)
            if name in leased and recent:
                assert abs(power_pu) <= recent[-1][1] * SINGLE
                if abs(before[name]) <= recent[-1][1]:  # or else a new owner has lowered it
                    assert abs(power_pu - before[name]) <= rate_pu_s * STEP_S * SINGLE
                commanders = {
                    tap
                    for at_s, _, tap, request in recent
                    if request[0] == 23 and at_s == recent[-1][0]
                }
                assert len(commanders) <= 1
            before[name], peaks[name] = power_pu, max(peaks[name], abs(power_pu))
    assert not any(before.values()) and min(peaks.values()) > 0.05
