import numpy as np
import pytest
from support.swings import Ring

from hil.identify.meter.events import find_events

TIME_S = np.arange(3000) / 10


@pytest.fixture
def speeds():
    return Ring().swing(seed=0, duration_s=300)[1]


def test_ambient_swings_and_gaps_are_no_events(speeds):
    speeds[500:700] = np.nan
    assert not find_events(0.1, speeds).any()


@pytest.mark.parametrize("rows", [slice(1000, 1001), slice(1000, None)], ids=["spike", "step"])
def test_a_jump_is_flagged_in_its_own_column_and_place(speeds, rows):
    speeds[rows, 2] += 0.1
    flagged_rows, columns = np.nonzero(find_events(0.1, speeds))
    assert set(columns) == {2}
    assert 1000 in flagged_rows
    assert np.abs(flagged_rows - 1000).max() <= 3


def test_only_the_start_of_a_ring_down_is_flagged(speeds):
    since_s = np.maximum(TIME_S - 100, 0)
    speeds[:, 0] += np.exp(-0.1 * since_s) * np.sin(4 * since_s)
    flagged_s = TIME_S[find_events(0.1, speeds)[:, 0]]
    assert 99.5 < flagged_s.min() < flagged_s.max() < 104


def test_a_growing_oscillation_is_kept(speeds):
    speeds[:, 0] += 1e-4 * np.exp(0.04 * TIME_S) * np.sin(4 * TIME_S)
    assert not find_events(0.1, speeds).any()


def test_the_steps_of_a_rounded_or_square_signal_are_no_events(speeds):
    speeds[:, 0] = np.round(speeds[:, 0] / speeds[:, 0].std() / 2)
    speeds[:, 1] += np.sign(np.sin(2 * np.pi * 0.25 * TIME_S))
    speeds[:, 2] = 0.0
    assert not find_events(0.1, speeds).any()
