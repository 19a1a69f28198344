"""Forcing that starts and stops, and the weak modes that must not be taken for it."""

import gzip

import numpy as np
import pytest
from support.swings import Ring, limit_cycle, resonance

from hil.identify.meter import measure_modes
from hil.identify.meter.lines import find_lines, remove_lines
from hil.identify.meter.onsets import without_limit_cycles

RING, WEAK_RING = Ring(), Ring(damping_per_s=0.05)


def sine(frequency_hz, size, start_s, end_s):
    def push(time_s):
        on = (start_s <= time_s) & (time_s < end_s)
        return size * np.sin(2 * np.pi * frequency_hz * time_s) * on

    return push


def spans(reading):
    return [(line.frequency_hz, line.start_s, line.end_s) for line in reading.forced]


def span(frequency_hz, start_s, end_s, within_s=3):
    times = (pytest.approx(time_s, abs=within_s) for time_s in (start_s, end_s))
    return pytest.approx(frequency_hz, abs=0.005), *times


@pytest.mark.parametrize(
    ("forced_hz", "size", "start_s", "duration_s"),
    [(0.744, 0.1, 30, 90), (0.744, 0.1, 200, 400), (0.3, 0.2, 100, 300), (0.9, 5.0, 100, 300)],
)
def test_a_minute_of_forcing_has_its_span_and_leaves_no_weak_mode(
    forced_hz, size, start_s, duration_s
):
    push = sine(forced_hz, size, start_s, start_s + 60)
    reading = measure_modes(*RING.record(0, duration_s, push=push))
    assert spans(reading) == [span(forced_hz, start_s, start_s + 60)]
    assert min(mode.damping_ratio for mode in reading.modes) > 0.01


def test_forcing_that_swells_and_fades_after_a_fault_is_taken_out_over_its_span():
    def push(time_s):
        swell = np.sin(np.pi * (time_s - 15) / 90) * sine(0.744, 0.5, 30, 90)(time_s)
        return swell + 5.0 * (abs(time_s - 30) < 0.15)

    reading = measure_modes(*RING.record(1, 90, push=push))
    assert spans(reading) == [span(0.744, 30, 90)]
    assert min(mode.damping_ratio for mode in reading.modes) > 0.01
    speeds = RING.swing(1, 90, push=push)[1]
    rest = remove_lines(speeds, find_lines(0.1, speeds))
    assert np.array_equal(rest[:200], speeds[:200])
    assert np.std(rest[450:]) < 0.15 * np.std(speeds[450:])


def test_forcing_that_comes_back_is_listed_again():
    first, second = sine(0.9, 0.2, 60, 120), sine(0.9, 0.2, 280, 330)
    reading = measure_modes(*RING.record(2, 400, push=lambda t: first(t) + second(t)))
    assert sorted(spans(reading), key=lambda s: s[1]) == [span(0.9, 60, 120), span(0.9, 280, 330)]


def test_a_square_wave_has_its_harmonics():
    push = sine(0.3, 1.0, 40, 120)
    reading = measure_modes(*RING.record(3, 120, rate=30, push=lambda t: 0.2 * np.sign(push(t))))
    assert spans(reading)[0] == span(0.3, 40, 120)
    assert reading.forced[0].harmonics_hz[:2] == pytest.approx([0.9, 1.5], abs=0.01)


def test_a_line_above_the_modes_has_its_span_and_size():
    step_s, columns = RING.record(3, 300, rate=30)
    columns["G2.freq"] += sine(8.2, 0.002, 100, 200)(step_s * np.arange(9000))
    reading = measure_modes(step_s, columns)
    assert spans(reading) == [span(8.2, 100, 200)]
    assert reading.forced[0].amplitude == pytest.approx(0.002, rel=0.1)


@pytest.mark.parametrize("duration_s", [90, 600])
def test_a_mode_with_half_a_percent_of_damping_is_not_forced(duration_s):
    for seed in range(20, 28):
        values = resonance(0.377, 0.005, seed, duration_s)["A.freq"]
        assert find_lines(0.1, values[:, None]) == []


@pytest.mark.parametrize("width_s", [0.3, 100], ids=["fault", "step"])
def test_weak_modes_that_are_kicked_are_not_forced(width_s):
    columns = WEAK_RING.record(0, 90, push=lambda t: 5.0 * ((t > 30) & (t < 30 + width_s)))
    assert measure_modes(*columns).forced == []


@pytest.mark.parametrize("is_known", [True, False])
def test_a_probe_that_starts_is_neither_forced_nor_a_ring_down(is_known):
    time_s = np.arange(2500) / 10
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, 190)
    probe = 0.03 * np.cos(np.outer(time_s, np.arange(10, 200)) * np.pi / 50 + phases).sum(axis=1)
    probe *= time_s > 100
    step_s, columns = WEAK_RING.record(0, 250, push=lambda _: probe)
    reading = measure_modes(step_s, columns | ({"VSC.probe": probe} if is_known else {}))
    assert reading.forced == reading.ring_downs == []


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_that_grows_and_levels_off_is_a_limit_cycle(seed):
    reading = measure_modes(0.1, limit_cycle(seed, growth=0.03, size=60))
    weakest = min(reading.modes, key=lambda mode: mode.damping_ratio)
    assert weakest.frequency_hz == pytest.approx(0.6, abs=0.005)
    assert weakest.damping_ratio < 0.005
    assert reading.forced == reading.undecided_hz == []
    assert any("taken for a limit cycle" in note for note in reading.notes)


@pytest.mark.parametrize(
    ("start_s", "ramp_s", "doubt"),
    [(100, 0.1, None), (100, 16, "rose gradually"), (-1, 0.1, "began before the data")],
)
def test_forcing_that_is_not_seen_to_switch_on_may_be_a_limit_cycle(start_s, ramp_s, doubt):
    def push(time_s):
        return np.clip((time_s - start_s) / ramp_s, 0, 1) * sine(0.9, 0.3, -1, 300)(time_s)

    reading = measure_modes(*RING.record(0, 300, push=push))
    assert [line.frequency_hz for line in reading.forced] == pytest.approx([0.9], abs=0.005)
    doubts = [note for note in reading.notes if "limit cycle" in note]
    assert [doubt in note for note in doubts] == [True] * bool(doubt)


def test_faint_forcing_that_begins_in_a_chance_swell_of_its_mode_is_no_limit_cycle():
    speeds = RING.swing(16, 200, push=sine(0.744, 0.02, 100, 200))[1]
    (line,) = lines = find_lines(0.1, speeds)
    kept, cycles_hz, doubtful_hz = without_limit_cycles(0.1, speeds, lines)
    assert (len(kept), cycles_hz, doubtful_hz) == (1, [], [line.frequency_hz])


def test_where_the_data_cannot_tell_the_reading_says_so():
    reading = measure_modes(0.1, resonance(0.377, 0.005, seed=0, duration_s=90))
    assert reading.undecided_hz == [reading.modes[0].frequency_hz]
    assert "cannot tell" in reading.notes[0]


@pytest.mark.parametrize(
    ("case", "forced_hz"), [(3, [0.379]), (5, [0.76]), (7, [0.379]), (10, [0.614, 1.218])]
)
def test_the_contest_cases_are_forced_and_leave_no_weak_mode(reference_data, case, forced_hz):
    with gzip.open(reference_data / "forced" / f"case{case}_angles.txt.gz") as file:
        angles = np.radians(np.loadtxt(file, skiprows=1)[:, 1:])
    reading = measure_modes(1 / 30, {f"B{k}.vang": angle for k, angle in enumerate(angles.T)})
    assert spans(reading) == [span(each_hz, 30, 90) for each_hz in forced_hz]
    assert min(mode.damping_ratio for mode in reading.modes) > 0.01
