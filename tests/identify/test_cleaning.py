from dataclasses import replace

import numpy as np
import pytest

from hil.identify.cleaning import cleaned, settling_s
from hil.identify.record import Record

STEP_S, ROWS, SWITCH = 0.1, 2400, 800
POLE = np.exp(2 * np.pi * 0.6 * (1j - 0.004) * STEP_S)
PATTERN = np.array([[1.0, -1.0]]) / np.sqrt(2)


def record_of(seed, force=0.0, law_from=SWITCH, bend=0.0):
    """Two sites with one weak mode, which a law damps from some row on."""
    random = np.random.default_rng(seed)
    loads = random.normal(size=ROWS) + force * np.sin(2 * np.pi * 0.7 * STEP_S * np.arange(ROWS))
    swing, commands = np.zeros((2, ROWS))
    for row in range(2, ROWS):
        pushed = loads[row] + commands[row - 1]
        swing[row] = 2 * POLE.real * swing[row - 1] - abs(POLE) ** 2 * swing[row - 2] + pushed
        commands[row] = -0.25 * (swing[row] - swing[row - 1]) * (row >= law_from)
    swing += bend * swing**2 + 0.05 * random.normal(size=ROWS)
    angles = 1e-4 * swing[:, None] * PATTERN
    speeds = np.gradient(angles, STEP_S, axis=0) / 377
    mean_speed = 1e-6 * random.normal(size=(ROWS, 1))
    commands = commands[:, None]
    return Record(STEP_S, np.hstack([speeds, angles]), angles, commands, 0 * commands, mean_speed)


def lines_hz(record):
    return [line.frequency_hz for line in cleaned(record, PATTERN).lines]


def test_a_mode_that_rings_until_a_law_comes_in_is_no_forcing():
    assert [lines_hz(record_of(seed, law_from=300)) for seed in range(20)] == [[]] * 20


@pytest.mark.parametrize("law_from", [0, SWITCH])
@pytest.mark.parametrize("seed", range(3))
def test_a_forcing_is_found_though_the_law_answers_it(seed, law_from):
    assert lines_hz(record_of(seed, 3.0, law_from))[0] == pytest.approx(0.7, abs=0.005)


def test_the_harmonic_of_a_forcing_goes_with_it_even_if_it_is_too_faint_to_be_named():
    record = record_of(0, 3.0, law_from=0, bend=2e-4)
    part = cleaned(record, PATTERN)
    turn = np.exp(2j * np.pi * 1.4 * STEP_S * np.arange(ROWS))
    before, after = (abs(np.nan_to_num(each.signals[:, 2]) @ turn) for each in (record, part))
    assert len(part.lines) == 1
    assert after < 0.3 * before


def test_after_a_change_only_a_large_swing_or_a_moving_frequency_is_dropped():
    earlier, record = record_of(1), record_of(2)
    time_s = STEP_S * np.arange(ROWS)[:, None]
    ringing = np.hstack([0 * PATTERN, PATTERN]) * np.exp(-time_s / 3) * np.sin(4 * time_s)
    small, large = (replace(record, signals=record.signals + rad * ringing) for rad in (0.05, 0.5))
    sagging = replace(record, mean_speed=record.mean_speed - 1e-3 * np.exp(-time_s / 4))
    assert settling_s(small, earlier) == 0
    assert 4 < settling_s(large, earlier) < 9
    assert 18 < settling_s(sagging, earlier) < 24
