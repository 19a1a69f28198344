import json

import numpy as np
import pytest
from scipy import signal
from support.swings import Ring, resonance

from hil.errors import InputError
from hil.identify.meter import measure_modes
from hil.identify.mode import ForcedOscillation
from hil.recordings import read_recording

RING = Ring()


def assert_ring_modes(reading, ring=RING):
    """Every mode and no other, each within three standard errors of a ten-minute record."""
    assert [mode.frequency_hz for mode in reading.modes] == pytest.approx(
        ring.frequencies_hz, rel=0.025
    )
    assert [mode.damping_ratio for mode in reading.modes] == pytest.approx(
        ring.damping_ratios, abs=0.025
    )


def multisine(time_s):
    frequency_hz = np.arange(10, 200) / 100
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, len(frequency_hz))
    return 0.01 * np.cos(2 * np.pi * frequency_hz * time_s[:, None] + phases).sum(axis=1)


@pytest.mark.parametrize("rate", [10, 25, 120])
def test_wrapped_off_nominal_angles_give_every_mode_at_any_rate(rate):
    reading = measure_modes(*RING.record(seed=rate, rate=rate, offset_hz=-0.4))
    assert_ring_modes(reading)
    assert reading.forced == reading.notes == []


def test_shapes_are_the_eigenvectors_with_the_largest_component_one():
    for mode, true in zip(measure_modes(*RING.record(1)).modes, RING.shapes, strict=True):
        shape = np.array([mode.shape[f"G{site}"] for site in (1, 2, 3, 4)])
        assert shape[np.abs(shape).argmax()] == 1
        assert abs(np.vdot(shape, true)) > 0.97 * np.linalg.norm(shape) * np.linalg.norm(true)


def test_intervals_hold_the_truth_without_being_needlessly_wide():
    modes = [measure_modes(0.1, resonance(0.6, 0.04, seed, 300)).modes[0] for seed in range(60)]
    low, high = np.transpose([mode.damping_interval for mode in modes])
    assert np.mean((low < 0.04) & (high > 0.04)) >= 0.88
    assert np.mean(high - low) < 1.6 * 3.92 * np.std([mode.damping_ratio for mode in modes])


def test_160_sites_give_even_close_modes_and_a_shape_at_every_site():
    ring, random = Ring(16), np.random.default_rng(0)
    angles = ring.swing(seed=1)[0] @ random.dirichlet(np.full(16, 0.2), 160).T
    angles += random.normal(0, 2e-5, angles.shape)
    reading = measure_modes(0.1, {f"S{k}.vang": angle for k, angle in enumerate(angles.T)})
    assert [m.frequency_hz for m in reading.modes] == pytest.approx(ring.frequencies_hz, rel=0.04)
    assert all(len(mode.shape) == 160 for mode in reading.modes)


@pytest.mark.parametrize("frequency_hz", [0.25, 0.7, 1.8])
@pytest.mark.parametrize("duration_s", [90, 600])
def test_a_mode_with_one_percent_damping_is_not_called_forced(frequency_hz, duration_s):
    reading = measure_modes(0.1, resonance(frequency_hz, 0.01, 1, duration_s))
    assert [m.frequency_hz for m in reading.modes] == pytest.approx([frequency_hz], rel=0.03)
    assert reading.forced == []


def test_a_growing_oscillation_has_negative_damping():
    time_s = np.arange(900) / 10
    swing = np.exp(0.044 * time_s) * np.sin(2 * np.pi * 0.7 * time_s)
    noise = np.random.default_rng(0).normal(0, 0.1, 900)
    (mode,) = measure_modes(0.1, {"A.freq": 60 + (swing + noise) / 1000}).modes
    assert mode.damping_ratio == pytest.approx(-0.01, abs=0.001)


@pytest.mark.parametrize("forced_hz", [0.2, 0.744, 0.76, 1.3])
def test_a_forced_oscillation_is_named_and_leaves_the_modes_alone(forced_hz):
    columns = RING.record(2, push=lambda time_s: 0.03 * np.sin(2 * np.pi * forced_hz * time_s))
    reading = measure_modes(*columns)
    assert [line.frequency_hz for line in reading.forced] == pytest.approx([forced_hz], abs=0.001)
    assert_ring_modes(reading)


def test_a_wandering_line_is_forced_too():
    def push(time_s):
        return 0.05 * np.sin(2 * np.pi * 0.9 * time_s + 4 * np.sin(time_s / 40))

    reading = measure_modes(*RING.record(2, push=push))
    assert [line.frequency_hz for line in reading.forced] == pytest.approx([0.9], abs=0.02)
    assert_ring_modes(reading)


def test_a_bare_sinusoid_is_one_line_and_no_mode():
    reading = measure_modes(0.1, {"A.freq": 60 + 0.01 * np.sin(0.14 * np.pi * np.arange(6000))})
    assert reading.forced == [
        ForcedOscillation(pytest.approx(0.7, abs=1e-4), "A.freq", pytest.approx(0.01, rel=0.01))
    ]
    assert reading.modes == []


def test_a_mode_next_to_undamped_comes_with_a_warning():
    reading = measure_modes(0.1, resonance(1.5, 0.002, seed=0))
    assert "may be a forced oscillation" in reading.notes[0]


def test_harmonics_are_named_with_their_fundamental():
    def push(time_s):
        return 0.05 * np.sin(2 * np.pi * 0.3 * time_s) + 0.02 * np.sin(2 * np.pi * 0.9 * time_s)

    reading = measure_modes(*RING.record(2, push=push))
    onset, harmonics = reading.notes
    assert "0.300 Hz began before the data" in onset
    assert harmonics == "The forced oscillation at 0.300 Hz has harmonics: 0.900 Hz."
    assert_ring_modes(reading)


@pytest.mark.parametrize("forced_hz", [1.3, 4.2, 8.9])
def test_a_line_has_its_place_and_amplitude_and_no_alias(forced_hz):
    step_s, columns = RING.record(3, rate=30)
    columns["G2.vang"] += 0.002 * np.sin(2 * np.pi * forced_hz * step_s * np.arange(18000))
    reading = measure_modes(step_s, columns)
    assert reading.forced == [
        ForcedOscillation(
            pytest.approx(forced_hz, abs=0.005), "G2.vang", pytest.approx(0.002, rel=0.05)
        )
    ]
    assert_ring_modes(reading)


def test_a_recorded_probe_is_not_forced():
    step_s, columns = RING.record(4, push=multisine)
    probed = measure_modes(step_s, columns | {"VSC.probe": multisine(np.arange(6000) / 10)})
    assert_ring_modes(probed)
    assert probed.forced == probed.notes == []


def test_a_probe_with_no_column_is_cancelled():
    reading = measure_modes(*RING.record(4, push=multisine))
    assert_ring_modes(reading)
    assert reading.forced == []
    assert "repeats every 100.0 s" in reading.notes[0]


def test_lost_frames_gaps_steps_and_spikes_leave_the_modes_alone():
    step_s, columns = RING.record(5, rate=30)
    random = np.random.default_rng(0)
    for values in columns.values():
        values[random.random(len(values)) < 0.02] = np.nan
        values[3000:3600] = np.nan
    columns["G1.vang"][9000:] += 0.5
    columns["G3.freq"][12000:12002] = 0.0
    reading = measure_modes(step_s, columns)
    assert_ring_modes(reading)
    assert reading.notes == ["Steps, spikes or faults were left out at 300, 400 s."]


def test_a_site_that_is_mostly_away_is_left_out_of_the_fit_but_keeps_its_shape():
    step_s, columns = RING.record(6)
    columns["G2.vang"][1500:] = columns["G2.freq"][1500:] = np.nan
    reading = measure_modes(step_s, columns)
    assert_ring_modes(reading)
    assert reading.notes == ["Left out of the fit for gaps or spikes: G2.vang, G2.freq."]
    assert "G2" in reading.modes[0].shape


def test_a_minute_with_a_ring_down_is_enough():
    columns = RING.record(7, 60, push=lambda time_s: 20.0 * (abs(time_s - 10) < 0.15))
    least = min(measure_modes(*columns).modes, key=lambda mode: mode.damping_ratio)
    assert least.frequency_hz == pytest.approx(RING.frequencies_hz[-1], rel=0.01)
    assert least.damping_ratio == pytest.approx(RING.damping_ratios[-1], abs=0.01)


@pytest.mark.parametrize("sites", [1, 4, 16])
@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0])
@pytest.mark.parametrize("rows", [600, 3000])
def test_noise_has_no_modes(sites, memory, rows):
    noise = signal.lfilter(
        [1], [1, -memory], np.random.default_rng(sites).normal(size=(sites, rows))
    )
    reading = measure_modes(0.1, {f"S{k}.freq": values for k, values in enumerate(noise)})
    assert reading.modes == reading.forced == []


NOISE = np.random.default_rng(0).normal(size=1000)


@pytest.mark.parametrize(
    ("step_s", "columns", "cause"),
    [
        (0.1, {}, "only 0 s"),
        (0.1, {"A.freq": NOISE[:200]}, "only 20 s"),
        (0.1, {"A.freq": np.where(np.arange(1000) < 800, np.nan, NOISE)}, "only 20 s"),
        (0.1, {"A.freq": np.where(np.arange(1000) % 20 < 5, np.nan, NOISE)}, "stretches clear"),
        (2.5, {"A.freq": NOISE}, "at least every 2 s"),
        (0.1, {"A.freq": np.full(1000, 60.0), "B.freq": np.full(1000, np.nan)}, "no column varies"),
        (0.1, {"A.vang": 0.01 * np.arange(1000)}, "no column varies"),
        (0.1, {"A.temperature": NOISE}, "SITE.QUANTITY"),
        (0.1, {"A.freq": NOISE, "B.freq": NOISE[1:]}, "differ in length"),
        (0.1, {"A.freq": np.zeros(500_000)}, "at most 12 h"),
    ],
)
def test_unusable_data_is_refused_with_its_cause(step_s, columns, cause):
    with pytest.raises(InputError, match=cause):
        measure_modes(step_s, columns)


def test_a_reading_survives_json():
    reading = measure_modes(*RING.record(1, 120, push=lambda time_s: 0.1 * np.sin(8 * time_s)))
    stored = json.loads(json.dumps(reading.as_json(), allow_nan=False))
    mode = stored["modes"][0]
    assert tuple(mode["damping_interval"]) == reading.modes[0].damping_interval
    assert {
        site: swing["magnitude"] * np.exp(1j * np.radians(swing["angle_deg"]))
        for site, swing in mode["shape"].items()
    } == pytest.approx(reading.modes[0].shape)
    assert ForcedOscillation(**stored["forced"][0]) == reading.forced[0]


@pytest.mark.parametrize(
    "name", ["ieee68_ou_states", "kundur_ou_pmu", "kundur_ou_states", "kundur_white_states"]
)
def test_outside_simulators_light_modes_are_found_and_none_invented(reference_data, name):
    folder = reference_data / "simulated"
    truth = json.loads((folder / f"{name.rpartition('_')[0]}_truth.json").read_text())["modes"]
    recording = read_recording(folder / f"{name}.csv.gz")
    reading = measure_modes(recording.step_s, recording.columns)
    true = [(mode["frequency_hz"], mode["damping_ratio"]) for mode in truth]
    found = [(mode.frequency_hz, mode.damping_ratio) for mode in reading.modes]
    for these, those in ((true, found), (found, true)):
        light = [mode for mode in these if mode[1] < 0.05]
        assert light
        for frequency_hz, ratio in light:
            assert (pytest.approx(frequency_hz, rel=0.02), pytest.approx(ratio, abs=0.015)) in those
    assert reading.forced == []
