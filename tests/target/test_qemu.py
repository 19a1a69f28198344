"""The Cortex-M4 image under QEMU, over its UART."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from support.converters import (
    EPOCH_S,
    FRAMED,
    RTU,
    SLOW_HZ,
    endpoints,
    impatient,
    send_power,
    typical_gains,
    typical_signals,
)
from support.waiting import asynchronous, until

from firmware_bridge.errors import SetupError
from firmware_bridge.fleet import Fleet
from firmware_bridge.qemu import run_target
from firmware_bridge.registers import Limits, Nameplate
from firmware_bridge.virtual import VirtualFleet

SITES = 16
STEP_S = 0.05
# The target ticks by the wall clock, which these tests do not follow, so its outputs must not lag.
PROMPT = Limits(rate_pu_per_s=1e6, fade_s=0.0)


@pytest.fixture(autouse=True)
def tools(program):
    program("qemu-system-arm")
    program("arm-none-eabi-gcc")


async def command(fleet, frame, arrived):
    fleet.send(*frame)
    await until(lambda: arrived() or fleet.health()[0].silent_s > 1)
    await until(arrived, lambda: fleet.send(*frame), period_s=0.1)


@asynchronous
async def test_the_target_damps_a_swing_with_the_hosts_law_to_single_precision():
    # One undamped 0.6 Hz mode, seen at 16 sites: angle' = 377 speed, 100 speed' = p - k angle.
    stiffness = 100 * (2 * np.pi * 0.6) ** 2 / 377
    step = expm(STEP_S * np.array([[0, 377, 0], [-stiffness / 100, 0, 0.01], [0, 0, 0]]))[:2]
    shape = np.random.default_rng(0).normal(size=(1, SITES))
    shape /= np.linalg.norm(shape)
    old, new = np.array([-60, 0.2, 20]), np.array([-200, 0.5, -40])  # K1, Kd, K2 along the shape
    state, errors_pu = np.array([0.1, 0.0]), []
    host = VirtualFleet(endpoints([""]), SITES, SLOW_HZ, limits=[PROMPT])

    async with (
        run_target(RTU, PROMPT) as target,
        Fleet(endpoints([target.url]), SITES, SLOW_HZ) as fleet,
    ):

        async def update(gains, **timing):
            matrices = [gain * shape for gain in gains]
            assert (await fleet.update_gains(*matrices, **timing)).accepted
            host.update_gains(*matrices, **timing)

        await update(old, activate_s=EPOCH_S)
        for index in range(100):
            if index == 10:
                await update(new, activate_s=EPOCH_S + 1, ramp_s=1)
            (angle, speed), probe_pu = state, 0.001 * np.sin(index)
            frame = EPOCH_S + index * STEP_S, speed * shape[0], angle * shape[0], 0.9, [probe_pu]
            host.send(*frame)
            outputs = tuple(output[0] for output in host.tick(STEP_S))
            await command(
                fleet, frame, lambda o=outputs: (target.power_pu, target.reactive_pu) == o
            )

            k1, kd, k2 = old + (new - old) * np.clip(index * STEP_S - 1, 0, 1)
            errors_pu.append(target.power_pu - (0.9 * (k1 * speed + kd * angle) + probe_pu))
            errors_pu.append(target.reactive_pu - 0.9 * k2 * speed)
            state = step @ [angle, speed, target.power_pu]

    print(f"largest error {np.abs(errors_pu).max():.2g} pu, final state {state}")
    assert np.abs(errors_pu).max() < np.finfo(np.float32).eps
    assert np.hypot(state[0], state[1] * 377 / (2 * np.pi * 0.6)) < 0.01


@asynchronous
async def test_the_target_speaks_the_framed_protocol():
    k1, kd, _ = typical_gains(1, 1, SITES)
    speeds, angles = typical_signals(2, SITES)
    law_pu = (k1 @ speeds + kd @ angles).item()
    async with (
        run_target(FRAMED, PROMPT) as target,
        Fleet(endpoints([target.url]), SITES, SLOW_HZ) as fleet,
    ):
        assert (await fleet.update_gains(k1, kd, activate_s=0)).accepted
        await command(fleet, (1.0, speeds, angles, 1.0), lambda: target.power_pu != 0)
        assert target.power_pu == pytest.approx(law_pu, abs=2e-5)


@asynchronous
async def test_the_target_holds_its_own_limits_and_withdraws_when_the_host_goes():
    async with run_target(RTU, Limits(power_pu=0.25, fade_s=0.1)) as target:
        with pytest.raises(SetupError, match="holds gains for 16 sites, but the rig has 17"):
            await Fleet(endpoints([target.url]), 17, SLOW_HZ).__aenter__()
        async with Fleet(endpoints([target.url], "power"), 0, SLOW_HZ, timeout_s=0.6) as fleet:
            await until(lambda: target.power_pu == 0.25, lambda: send_power(fleet, 5.0), 0.02)
        await until(lambda: target.power_pu == 0)


@pytest.mark.slow
@asynchronous
async def test_the_watchdog_ends_the_output_of_a_loop_that_hangs(monkeypatch):
    hang = Path(__file__).with_name("hang.c")
    monkeypatch.setenv("MAKEFLAGS", f"MAIN=mps2/main.c\\ -Wl,--wrap=wadc_tick\\ {hang}")
    async with (
        run_target(RTU, PROMPT, Nameplate(0xA1B2C3D4E5)) as target,
        Fleet(endpoints([impatient(target.url)], "power"), 0, SLOW_HZ) as fleet,
    ):
        await until(lambda: target.power_pu == 0.25, lambda: send_power(fleet, 0.25), 0.02)
        await until(lambda: target.power_pu == 0)
        await until(lambda: fleet.health()[0].reboots == 1, fleet.poll, 0.02)
        assert fleet.health()[0].serial_number == "A1B2C3D4E5"


@pytest.mark.slow
@asynchronous
async def test_a_transmitter_that_jams_does_not_keep_the_output_from_fading(monkeypatch):
    jam = Path(__file__).with_name("jam.c")
    monkeypatch.setenv("MAKEFLAGS", f"MAIN=mps2/main.c\\ -Wl,--wrap=wadc_tick\\ {jam}")
    async with (
        run_target(RTU, PROMPT) as target,
        Fleet(endpoints([impatient(target.url)], "power"), 0, SLOW_HZ) as fleet,
    ):
        await until(lambda: target.reactive_pu == 1, lambda: send_power(fleet, 0.25), 0.02)
        assert target.power_pu == 0
