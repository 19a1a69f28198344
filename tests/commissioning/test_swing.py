"""`hil check --pulse` under the probe's swing rule."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm

from hil.commissioning import check
from hil.commissioning.pulses import PulseTest
from hil.commissioning.swing import LISTEN_S, SwingWatch
from hil.pmu import Sample
from hil.rig.rig import load_rig

RATE = 30
LIMIT_HZ = 0.05


class Resonance:
    """Two pairs of sites that swing at 0.4 Hz with 0.5 % damping. It is listener and fleet both.

    A pu of power speeds the nearer pair up by `hz_per_s`.
    """

    all_streaming = True

    def __init__(self, hz_per_s, seed=0, limit_hz=LIMIT_HZ, noise_rad=1e-3):
        control = {"max_swing_hz": limit_hz}
        self.rig = load_rig("kundur").changed({"control": control})
        turn = 2 * np.pi * 0.4
        rates = [[0, 2 * np.pi, 0], [-(turn**2) / (2 * np.pi), -0.01 * turn, hz_per_s], [0, 0, 0]]
        self._step, self._noise_rad = expm(np.array(rates) / RATE)[:2], noise_rad
        self._random = np.random.default_rng(seed)
        self.state, self.dark_from_s = np.zeros(2), np.inf
        self.powers_pu, self.swings_hz = [0.0], []
        self.watch = SwingWatch(self.rig, 0.2, lambda: len(self.swings_hz) / RATE)
        self.on_sample = self.watch.add
        self.fleet = SimpleNamespace(send=self._send)

    def _send(self, time_s, speeds, angles, gain, power_pu, reactive_pu):
        self.powers_pu[-1] = power_pu[0]

    def frame(self):
        power_pu, index = self.powers_pu[-1], len(self.swings_hz)
        self.state = self._step @ [*self.state, power_pu] + [0, 1e-4 * self._random.normal()]
        self.swings_hz.append(self.state[1])
        self.powers_pu.append(0.0)
        angles, frequencies = np.outer(self.state, [1, 1, -0.3, -0.3])
        angles += self._random.normal(0, self._noise_rad, 4)
        if index > self.dark_from_s * RATE:
            angles[2] = frequencies[2] = np.nan
        good = np.zeros(4, np.uint8)
        self.on_sample(Sample(index, index / RATE, 0, angles, np.ones(4), 60 + frequencies, good))

    def pulse(self, kick_at_s=np.inf):
        async def run():
            pulsing = asyncio.create_task(
                check._pulse(self.rig, "VSC7", self.fleet, self, 0.2, self.watch)
            )
            while not pulsing.done():
                await asyncio.sleep(0)
                self.state[1] += 0.15 * (len(self.swings_hz) == kick_at_s * RATE)
                self.frame()
            return {each.name: each for each in pulsing.result()}

        return asyncio.run(run())

    def largest_pu(self, from_s, to_s=1000):
        return np.abs(self.powers_pu[round(from_s * RATE) : round(to_s * RATE)]).max()

    @property
    def worst_swing_hz(self):
        """The rms over one period."""
        return np.sqrt(np.convolve(np.square(self.swings_hz), np.ones(75) / 75).max())


@pytest.mark.parametrize("seed", range(3))
def test_pulses_keep_a_weak_resonance_under_the_limit(seed):
    grid = Resonance(hz_per_s=2.0, seed=seed)
    assert grid.pulse()["sign"].passed
    assert grid.worst_swing_hz < LIMIT_HZ


def test_pulses_at_their_full_size_would_take_that_resonance_past_the_limit():
    grid = Resonance(hz_per_s=2.0)
    for power_pu in PulseTest(0.2, RATE).next_train():
        grid.powers_pu[-1] = power_pu
        grid.frame()
    assert grid.worst_swing_hz > 2 * LIMIT_HZ


def test_pulses_that_the_swing_keeps_too_small_to_show_are_said_to_be():
    grid = Resonance(hz_per_s=1.0, limit_hz=0.005, noise_rad=0.05)
    response = grid.pulse()["response"]
    assert response.detail.startswith("the swing at G") and "max_swing_hz" in response.mend
    assert grid.largest_pu(0) < 0.1


def test_pulses_wait_start_small_and_grow_to_their_size_on_a_grid_that_they_do_not_move():
    grid = Resonance(hz_per_s=0.0)
    assert grid.pulse()["response"].detail.startswith("no PMU saw pulses of ±0.2 pu")
    assert grid.largest_pu(0, LISTEN_S - 0.1) == 0
    assert 0 < grid.largest_pu(0, LISTEN_S + 1) < 0.015
    assert grid.largest_pu(0) == pytest.approx(0.2)


def test_pulses_stop_within_seconds_of_a_swing_from_elsewhere():
    grid = Resonance(hz_per_s=0.0)
    assert "the swing at" in grid.pulse(kick_at_s=30)["response"].detail
    assert grid.largest_pu(29, 30) > 0.15 and grid.largest_pu(32, 60) == 0


def test_no_pulse_goes_out_while_a_sites_swing_cannot_be_seen():
    grid = Resonance(hz_per_s=0.0)
    grid.dark_from_s = 30
    assert "gaps in the PMUs' data" in grid.pulse()["response"].detail
    assert grid.largest_pu(29, 30) > 0.15 and grid.largest_pu(31) == 0
