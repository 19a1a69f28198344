"""The shipped C, through its registers. Addresses are spelled out: they must never change."""

import contextlib
import copy
import math
import pickle
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from firmware_bridge._native import lib
from hypothesis import given
from hypothesis import strategies as st
from support.converters import EPOCH_S, demand_pu, typical_gains, typical_signals

from firmware_bridge import modbus
from firmware_bridge.errors import RefusedError
from firmware_bridge.registers import Limits
from firmware_bridge.software import SoftwareConverter

ROOT = Path(__file__).parents[2]
FRAME_S = 1 / 60
LIVE, REBOOTED, WRONG_GAINS, SATURATED, RATE_LIMITED = 1, 2, 4, 8, 16


class Bench(SoftwareConverter):
    def read(self, address, layout):
        data = modbus.converse(modbus.read(address, struct.calcsize(layout) // 2), self.handle)
        return struct.unpack(layout, data)

    def write(self, address, layout, *values):
        modbus.converse(modbus.write(address, struct.pack(layout, *values)), self.handle)

    @property
    def flags(self):
        return self.read(16, ">H")[0]

    def arm(self, gains, sequence=1, replaces=0, instant_s=0.0, ramp_s=0.0, spoil=0):
        """`gains` holds (K1, Kd, K2) for each site."""
        for site, own in enumerate(gains):
            self.write(512 + 6 * site, ">3f", *own)
        checksum = zlib.crc32(np.asarray(gains, ">f4").tobytes()) ^ spoil
        timing_us = round(instant_s * 1e6), round(ramp_s * 1e6)
        self.write(48, ">HHIqIH", sequence, replaces, checksum, *timing_us, len(gains))

    def frame(self, time_s, signals=(1.0, 0.0), sequence=1, level=1.0, probes=(0.0, 0.0)):
        header = round(time_s * 1e6), level, *probes, sequence
        self.write(256, f">q3fH{len(signals)}f", *header, *signals)
        return demand_pu(self)

    def hold(self, power_pu, reactive_pu=0.0, frames=60):
        outputs = []
        for _ in range(frames):
            if power_pu is not None:
                self.write(40, ">2f", power_pu, reactive_pu)
            self.tick(FRAME_S)
            outputs.append((self.power_pu, self.reactive_pu))
        return np.array(outputs)


@pytest.fixture
def bench():
    return Bench()


def test_the_first_four_registers_identify_it(bench):
    assert bench.read(0, ">4sHH") == (b"WADC", 1, 27)


def test_the_documented_register_map_is_the_headers():
    header = (ROOT / "csrc/target/wadc.h").read_text()
    declared = re.findall(r"WADC_REG_(\w+) = (\d+),? +/\* (\w+) (\w+)", header)
    page = (ROOT / "docs/firmware.md").read_text(encoding="utf-8")
    documented = re.findall(r"^\| (\d+) \| `(\w+)` \| (\w+) \| (\w+) \|", page, re.MULTILINE)
    assert [(name, at, *rest) for at, name, *rest in documented] == declared
    built = {name[9:]: getattr(lib, name) for name in dir(lib) if name.startswith("WADC_REG_")}
    assert {name: int(at) for name, at, *_ in declared} == built


def test_it_is_silent_at_power_up_and_says_that_it_rebooted(bench):
    bench.hold(0.5)
    bench.write(32, ">H", 200)
    assert not bench.flags & REBOOTED
    bench.reboot()
    assert not bench.hold(None).any()
    assert bench.flags == REBOOTED


@given(st.integers(0, 2**32), st.integers(1, 27), st.floats(0, 1))
def test_it_evaluates_the_law_to_single_precision(seed, sites, level):
    k1, kd, k2 = (gains[0] for gains in typical_gains(seed, 1, sites))
    speeds, angles = typical_signals(seed + 1, sites)
    bench = Bench(Limits(fade_s=0))
    bench.arm(np.column_stack([k1, kd, k2]))
    bench.frame(EPOCH_S, np.column_stack([speeds, angles]).ravel(), 1, level, (0.05, -0.02))
    bench.tick(0.1)
    assert bench.power_pu == pytest.approx(level * (k1 @ speeds + kd @ angles) + 0.05, abs=2e-7)
    assert bench.reactive_pu == pytest.approx(level * k2 @ speeds - 0.02, abs=2e-7)


def test_it_enforces_its_power_and_rate_limits():
    bench = Bench(Limits(power_pu=0.5, reactive_pu=0.25, rate_pu_per_s=6.0, fade_s=0))
    outputs = bench.hold(1e6, -1e6, frames=3)
    assert bench.flags & SATURATED and bench.flags & RATE_LIMITED
    assert outputs[:, 0] == pytest.approx([0.1, 0.2, 0.3])
    assert bench.hold(1e6, -1e6).max(axis=0).tolist() == [0.5, -0.25]
    bench.hold(0.1)
    assert not bench.flags & (SATURATED | RATE_LIMITED)


def test_left_alone_it_holds_then_ramps_to_zero(bench):
    bench.write(32, ">H", 160)
    bench.hold(0.75, 0.5)
    outputs = bench.hold(None)
    assert (outputs[:8] == [0.75, 0.5]).all()
    assert outputs[8:37, 0] == pytest.approx(0.75 * (1 - np.arange(1, 30) / 30), abs=1e-5)
    assert not outputs[39:].any() and not bench.flags & LIVE


@pytest.mark.parametrize("silent_frames", [30, 100])
def test_resuming_after_silence_is_bumpless(bench, silent_frames):
    bench.hold(0.75, 0.75)
    outputs = np.vstack([bench.hold(None, frames=silent_frames), bench.hold(-0.75, -0.75)])
    assert np.abs(np.diff(outputs, axis=0)).max() <= 1.5 * FRAME_S / 0.5
    assert outputs[-1].tolist() == [-0.75, -0.75]


def test_gains_cross_fade_by_the_frames_own_time(bench):
    bench.arm([(0.25, 0, 0)])
    bench.frame(EPOCH_S)
    bench.arm([(0.75, 0, 0)], 2, replaces=1, instant_s=EPOCH_S + 10, ramp_s=2)
    demands = [bench.frame(EPOCH_S + at, sequence=2) for at in (9.99, 10, 10.5, 11, 12, 5000)]
    assert demands == [0.25, 0.25, 0.375, 0.5, 0.75, 0.75]
    assert bench.read(17, ">HH") == (2, 0)
    assert bench.active_gains == [[0.75, 0, 0]]


def test_armed_gains_do_nothing_until_frames_name_them(bench):
    bench.arm([(0.25, 0, 0)])
    bench.frame(1)
    bench.arm([(0.75, 0, 0)], 2, replaces=1, instant_s=2)
    assert bench.frame(3, sequence=1) == 0.25


def test_staging_anew_leaves_armed_gains_alone(bench):
    bench.arm([(0.25, 0, 0)], instant_s=2)
    bench.write(512, ">f", 0.75)
    assert bench.frame(3) == 0.25


def test_a_lost_last_frame_of_a_ramp_does_not_lose_its_gains(bench):
    bench.arm([(0.25, 0, 0)], instant_s=1, ramp_s=1)
    bench.frame(1.9)
    bench.arm([(0.75, 0, 0)], 2, replaces=1, instant_s=5)
    assert bench.frame(3, sequence=2) == 0.25


def test_it_never_fades_from_gains_that_the_host_does_not_know(bench):
    bench.arm([(0.25, 0, 0)], sequence=7)
    bench.frame(1, sequence=7)
    bench.arm([(0.75, 0, 0)], 1, replaces=0, instant_s=5)
    assert bench.frame(2) == 0


@pytest.mark.parametrize("frame", [{"sequence": 9}, {"signals": (1.0, 0.0, 1.0, 0.0)}])
def test_without_the_gains_a_frame_is_meant_for_it_applies_only_the_probe(bench, frame):
    bench.arm([(0.25, 0, 0)])
    assert bench.frame(1, probes=(0.125, 0.0), **frame) == 0.125
    assert bench.flags & WRONG_GAINS


@pytest.mark.parametrize(
    ("arming", "refusal"),
    [
        ({"gains": [(1, 0, 0)], "spoil": 1}, 3),
        ({"gains": [(50_001, 0, 0)]}, 4),
        ({"gains": [(0, -1001, 0)]}, 4),
        ({"gains": [(0, 0, math.nan)]}, 4),
        ({"gains": [(1, 0, 0)], "sequence": 0}, 5),
        ({"gains": []}, 1),
    ],
)
def test_bad_gains_are_not_armed(bench, arming, refusal):
    with pytest.raises(RefusedError):
        bench.arm(**arming)
    assert bench.read(18, ">HH") == (0, refusal)


@pytest.mark.parametrize(
    "frame",
    [
        {"time_s": 6, "signals": (math.nan, 0.0)},
        {"time_s": 6, "signals": (0.0, math.inf)},
        {"time_s": 6, "probes": (0.0, math.nan)},
        {"time_s": 6, "level": 1.5},
        {"time_s": 6, "level": math.nan},
        {"time_s": 4},
    ],
)
def test_a_bad_frame_neither_moves_the_output_nor_keeps_it_alive(bench, frame):
    bench.arm([(0.25, 1, 0)])
    bench.frame(5)
    bench.tick(0.3)
    with pytest.raises(RefusedError):
        bench.frame(**frame)
    assert demand_pu(bench) == 0.25
    bench.tick(0.1)
    assert not bench.flags & LIVE


def test_a_time_may_repeat_while_the_level_falls(bench):
    bench.arm([(0.25, 0, 0)])
    for level in np.arange(8, -1, -1) / 8:
        assert bench.frame(5, level=level) == 0.25 * level
        assert bench.flags & LIVE
        bench.tick(0.4)  # a host may take longer than the timeout to see that its data have ended


def test_a_repeated_frame_does_not_hold_the_output(bench):
    bench.arm([(0.25, 0, 0)])
    outputs = []
    for _ in range(120):
        with contextlib.suppress(RefusedError):
            bench.frame(5)
        bench.tick(FRAME_S)
        outputs.append(bench.power_pu)
    assert max(outputs) > 0.1 and not any(outputs[60:])


def test_an_old_frame_is_refused_after_silence_too_until_a_host_connects(bench):
    bench.arm([(0.25, 0, 0)])
    bench.frame(EPOCH_S)
    bench.tick(10.0)
    with pytest.raises(RefusedError):
        bench.frame(EPOCH_S - 3600)
    bench.write(32, ">H", 350)
    assert bench.frame(EPOCH_S - 3600) == 0.25


def test_the_first_command_after_a_reboot_fades_in(bench):
    assert bench.hold(0.75)[:30, 0] == pytest.approx(0.75 * np.arange(1, 31) / 30, abs=1e-5)


@pytest.mark.parametrize(("address", "count"), [(4, 2), (40, 1), (41, 2), (48, 10), (260, 2)])
def test_limits_and_parts_of_blocks_cannot_be_written(bench, address, count):
    with pytest.raises(RefusedError, match="illegal address"):
        bench.write(address, f">{count}H", *[0x3F00] * count)


@pytest.mark.parametrize("timeout_ms", [0, 2001])
def test_the_timeout_cannot_be_switched_off(bench, timeout_ms):
    with pytest.raises(RefusedError, match="illegal value"):
        bench.write(32, ">H", timeout_ms)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_carries_on_by_itself(bench, clone):
    bench.arm([(0.25, 0, 0)])
    twin = clone(bench)
    bench.reboot()
    assert (twin.frame(1), bench.frame(1)) == (0.25, 0)
