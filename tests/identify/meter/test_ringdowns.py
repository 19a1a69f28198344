import numpy as np
import pytest
from support.swings import Ring, resonance

from hil.identify.meter import measure_modes


def decay(time_s, at_s, frequency_hz, ratio):
    since_s = np.maximum(time_s - at_s, 0)
    turn = 2 * np.pi * frequency_hz
    return np.exp(-ratio * turn * since_s / np.sqrt(1 - ratio**2)) * np.sin(turn * since_s)


def sites(waves, noise_hz, seed=0, count=12):
    """Frequencies that fall or ring as `waves` do, each in a pattern of its own."""
    random = np.random.default_rng(seed)
    patterns = np.cos(np.outer(np.arange(len(waves)), np.linspace(0, np.pi, count)))
    values = np.transpose(waves) @ patterns
    values += random.normal(0, noise_hz, values.shape)
    return {f"S{k}.freq": 60 + column for k, column in enumerate(values.T)}


def found(modes):
    return [(mode.frequency_hz, mode.damping_ratio) for mode in modes]


def near(frequency_hz, ratio, within=0.01):
    return pytest.approx(frequency_hz, rel=0.02), pytest.approx(ratio, abs=within)


def test_a_brief_swing_on_a_falling_frequency_gives_each_of_its_modes():
    time_s = np.arange(600) / 10
    fall = 0.03 * np.expm1(-np.maximum(time_s - 15, 0) / 6)
    waves = [fall, 0.006 * decay(time_s, 15, 0.2, 0.1), 0.003 * decay(time_s, 15, 0.33, 0.1)]
    reading = measure_modes(0.1, sites(waves, 5e-4))
    (ring_down,) = reading.ring_downs
    assert 15 <= ring_down.start_s < 18
    expected = [near(0.2, 0.1, 0.02), near(0.33, 0.1, 0.02)]
    assert found(reading.modes) == found(ring_down.modes) == expected
    assert (ring_down.modes[0].shape["S0"] / ring_down.modes[0].shape["S11"]).real < -0.8


def test_each_event_is_measured_apart_and_a_change_is_told():
    time_s = np.arange(2400) / 10
    swing = 0.02 * (decay(time_s, 30, 0.6, 0.08) + decay(time_s, 130, 0.6, 0.02))
    reading = measure_modes(0.1, sites([0 * swing, swing], 2e-4))
    assert [found(each.modes) for each in reading.ring_downs] == [
        [near(0.6, 0.08, 0.005)],
        [near(0.6, 0.02, 0.005)],
    ]
    assert any("--start" in note for note in reading.notes)


def test_a_simulation_of_twenty_seconds_with_a_flat_start_is_enough():
    time_s = np.arange(600) / 30
    waves = [0.01 * decay(time_s, 2, 0.55, 0.04), 0.01 * decay(time_s, 2, 1.1, 0.09)]
    reading = measure_modes(1 / 30, sites(waves, 0))
    assert found(reading.modes) == [near(0.55, 0.04, 0.002), near(1.1, 0.09, 0.002)]
    assert reading.forced == []


def test_a_ring_down_under_random_load_has_intervals_that_hold():
    ring, held = Ring(), []
    for seed in range(6):
        columns = ring.record(seed, 70, push=lambda time_s: 10.0 * (abs(time_s - 25) < 0.15))
        for mode in measure_modes(*columns).ring_downs[0].modes:
            true = ring.damping_ratios[np.abs(ring.frequencies_hz - mode.frequency_hz).argmin()]
            held.append(mode.damping_interval[0] < true < mode.damping_interval[1])
    assert len(held) >= 10
    assert np.mean(held) >= 0.9


def test_the_strongest_peak_is_never_left_out_in_silence():
    time_s = np.arange(1200) / 10
    # Two cycles out of nothing and back: no mode does that.
    packet = 0.02 * np.exp(-(((time_s - 60) / 3) ** 2)) * np.sin(2 * np.pi * 0.3 * time_s)
    reading = measure_modes(0.1, sites([0 * packet, packet], 2e-3))
    told = [mode.frequency_hz for mode in reading.modes]
    told += [float(note.split(" at ")[1][:4]) for note in reading.notes if "strongest peak" in note]
    assert told == pytest.approx([0.3], abs=0.03)


@pytest.mark.parametrize(("every", "forced_hz"), [(5, 0.8), (10, 0.4), (20, 0.11)])
def test_slow_data_gives_the_modes_under_half_its_rate_with_a_warning(every, forced_hz):
    values = resonance(0.18, 0.05, seed=1, duration_s=3600)["A.freq"]
    values += 0.005 * np.sin(2 * np.pi * forced_hz * np.arange(36000) / 10)
    reading = measure_modes(every / 10, {"A.freq": values[::every]})
    assert found(reading.modes) == [near(0.18, 0.05, 0.015)]
    assert [line.frequency_hz for line in reading.forced] == pytest.approx([forced_hz], abs=0.002)
    assert f"only modes under {4.75 / every:.2f} Hz" in reading.notes[0]
