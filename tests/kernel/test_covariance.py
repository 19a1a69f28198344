import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from hil.errors import InputError
from hil.kernel import LaggedCovariance, StackedCovariance
from hil.kernel.state_matrix import SingleLagWindow


def signals(count, size, seed=0):
    """Correlated in time and with each other, so that a transposed or shifted answer shows."""
    noise = np.random.default_rng(seed).standard_normal((count + 3, size))
    return noise[3:] + 0.8 * np.roll(noise[2:-1], 1, axis=1) + 0.5 * noise[:-3]


def centred(rows):
    """Two passes, so that the reference itself keeps its digits."""
    once = rows - np.nanmean(rows, axis=0)
    return once - np.nanmean(once, axis=0)


def usable(samples, window):
    recent = samples[-window:].copy()
    recent[~np.isfinite(recent).all(axis=1)] = np.nan
    return recent


def pairs_of(recent, lag):
    whole = ~np.isnan(recent[:, 0])
    return np.flatnonzero(whole[lag:] & whole[: max(len(recent) - lag, 0)])


def lagged_reference(samples, lag, window):
    deviations = centred(usable(samples, window))
    earlier = pairs_of(deviations, lag)
    return deviations[earlier + lag].T @ deviations[earlier] / len(earlier)


def whole_stacks(samples, depth, window):
    recent = usable(samples, window)
    if len(recent) <= depth:
        return np.empty((0, 0))
    views = sliding_window_view(recent, depth + 1, axis=0)[:, :, ::-1]
    stacks = views.transpose(0, 2, 1).reshape(len(views), -1)
    return stacks[~np.isnan(stacks).any(axis=1)]


def stacked_reference(samples, depth, window):
    deviations = centred(whole_stacks(samples, depth, window))
    return deviations.T @ deviations / len(deviations)


def assert_close(actual, expected, tolerance=1e-13):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def assert_both_kinds_exact(samples, window):
    size = samples.shape[1]
    lagged, stacked = LaggedCovariance(size, [0, 5], window), StackedCovariance(size, 2, window)
    for part in np.array_split(samples, 7):
        lagged.extend(part)
        stacked.extend(part)
        lagged.covariance(5), stacked.matrix()  # what a query keeps for reuse must not linger
    for lag in (0, 5):
        assert_close(lagged.covariance(lag), lagged_reference(samples, lag, window))
    assert_close(stacked.matrix(), stacked_reference(samples, 2, window))


@pytest.mark.parametrize("size", [1, 3, 8, 13, 32, 35, 57, 130])
def test_every_instruction_set_agrees_with_numpy(instruction_set, size):
    assert_both_kinds_exact(signals(1500, size), window=700)


def test_the_documented_formula_holds_after_every_push():
    samples, window = signals(900, 3) + 4, 300
    stream = LaggedCovariance(3, [0, 5], window)
    stream.extend(samples[:5])
    for count in range(6, len(samples)):
        stream.push(samples[count - 1])
        recent = samples[:count][-window:]
        d = recent - recent.mean(axis=0)
        assert_close(stream.covariance(5), d[5:].T @ d[:-5] / (len(d) - 5), 1e-12)
        assert_close(stream.covariance(0), np.cov(recent.T, bias=True))
        assert_close(stream.mean(), recent.mean(axis=0))


@given(
    window=st.integers(1, 40) | st.integers(100, 600),
    lag_share=st.floats(0, 1),
    steps=st.lists(st.tuples(st.integers(0, 300), st.integers(0, 4) | st.integers(0, 700))),
)
def test_any_mix_of_samples_and_gaps_agrees_with_numpy(window, lag_share, steps):
    lag = round(lag_share * (window - 1))
    depth = min(lag, 30)
    lagged, stacked = LaggedCovariance(2, [lag], window), StackedCovariance(2, depth, window)
    history = np.empty((0, 2))
    for seed, (present, missing) in enumerate(steps):
        rows = signals(present, 2, seed)
        history = np.vstack([history, np.full((missing, 2), np.nan), rows])
        for stream in (lagged, stacked):
            stream.skip(missing)
            stream.extend(rows)
        assert lagged.pairs(lag) == len(pairs_of(usable(history, window), lag))
        if lagged.pairs(lag):
            expected = lagged_reference(history, lag, window)
            np.testing.assert_allclose(lagged.covariance(lag), expected, rtol=0, atol=1e-13)
        stacks = whole_stacks(history, depth, window)
        assert stacked.count == len(stacks)
        if stacked.count:
            expected = stacked_reference(history, depth, window)
            np.testing.assert_allclose(stacked.matrix(), expected, rtol=0, atol=1e-12)
            np.testing.assert_allclose(stacked.mean(), stacks.mean(axis=0), rtol=0, atol=1e-13)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_bad_value_makes_the_whole_sample_a_gap(bad):
    samples = signals(3000, 5)
    samples[np.random.default_rng(1).random(samples.shape) < 0.02] = bad
    assert_both_kinds_exact(samples, window=2000)


def test_speeds_near_one_lose_no_digits():
    assert_both_kinds_exact(1 + 1e-5 * signals(20_000, 4), window=15_000)


def test_a_step_far_larger_than_the_signal_is_forgotten():
    samples = 1e-5 * signals(3000, 4)
    samples[2000:] += 1e4
    assert_both_kinds_exact(samples, window=1000)


@pytest.mark.parametrize("place", [0, 127, 128, 300])
@pytest.mark.parametrize("spike", [1e9, 1e300])
def test_a_spike_leaves_no_trace_from_the_moment_it_leaves_the_window(place, spike):
    clean = 1 + 1e-5 * signals(place + 501, 4)
    spiked = clean.copy()
    spiked[place] = spike
    answers = []
    for samples in (clean, spiked):
        lagged, stacked = LaggedCovariance(4, [0, 5], 500), StackedCovariance(4, 3, 500)
        for part in (samples[:-1], samples[-1:]):
            lagged.extend(part)
            stacked.extend(part)
            latest = [lagged.covariance(0), lagged.covariance(5), stacked.matrix()]
        answers.append(latest)
    np.testing.assert_equal(*answers)


def test_a_day_of_samples_with_a_wandering_mean_does_not_drift():
    hour, window = 3600 * 60, 18_000
    stream, noise = LaggedCovariance(2, [0, 6], window), 1e-3 * signals(hour, 2)
    for hours in range(24):
        samples = noise + 1e-4 * np.arange(hours * hour, (hours + 1) * hour)[:, None]
        stream.extend(samples)
    assert_close(stream.covariance(6), lagged_reference(samples, 6, window))


def test_a_constant_signal_has_exactly_no_variance():
    stream = LaggedCovariance(2, 1, 1000)
    stream.extend(np.column_stack([np.full(2500, 0.1), signals(2500, 1)]))
    assert not stream.covariance(0)[0].any()


def test_joint_and_unlagged_covariances_are_exactly_symmetric():
    lagged, stacked = LaggedCovariance(9, 0, 400), StackedCovariance(9, 4, 400)
    for stream in (lagged, stacked):
        stream.extend(signals(1000, 9))
    for matrix in (lagged.covariance(0), stacked.matrix()):
        np.testing.assert_array_equal(matrix, matrix.T)


def test_a_single_number_of_lags_means_all_up_to_it():
    assert LaggedCovariance(2, 3, 10).lags == (0, 1, 2, 3)
    assert LaggedCovariance(2, np.array([5, 2, 5]), 10).lags == (0, 2, 5)


def test_samples_may_be_lists_integers_or_strided_views():
    samples = np.random.default_rng(0).integers(-9, 9, (4, 3))
    stream = LaggedCovariance(3, 0, 10)
    stream.push(samples[0].tolist())
    stream.push(samples[1].astype(np.float32))
    stream.push(np.asfortranarray(samples, float)[2])
    stream.extend(samples[3:])
    assert_close(stream.covariance(0), np.cov(samples.T, bias=True))


def test_clearing_forgets_everything():
    stream, samples = StackedCovariance(3, 2, 400), signals(1000, 3)
    stream.extend(100 * signals(1000, 3, seed=1))
    stream.matrix()
    stream.clear()
    assert stream.count == 0
    stream.extend(samples)
    assert_close(stream.matrix(), stacked_reference(samples, 2, 400))


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda stream: pickle.loads(pickle.dumps(stream))]
)
def test_a_copy_carries_on_exactly_and_on_its_own(duplicate):
    samples, original = signals(1500, 5), StackedCovariance(5, 3, 600)
    original.extend(samples[:777])
    before, twin = original.matrix(), duplicate(original)
    for sample in samples[777:]:
        twin.push(sample)
    np.testing.assert_array_equal(original.matrix(), before)
    original.extend(samples[777:])
    np.testing.assert_array_equal(twin.matrix(), original.matrix())


def test_a_pickle_of_another_layout_is_refused():
    stream = LaggedCovariance(2, 1, 10)
    version, fields = stream.__getstate__()
    with pytest.raises(InputError, match="layout"):
        stream.__setstate__((version + 1, fields))


def test_a_window_saved_by_another_kernel_gets_the_workspace_that_this_one_needs():
    stream = SingleLagWindow(4, 1, 50)
    needed, stream._workspace = len(stream._workspace), np.zeros(8)
    assert len(pickle.loads(pickle.dumps(stream))._workspace) == needed


PEAK_OF_PUSHING = """
import tracemalloc
import numpy as np
from hil.kernel import LaggedCovariance
stream, sample = LaggedCovariance(256, [0, 5], 100), np.ones(256)
tracemalloc.start()
for _ in range(200):
    stream.push(sample)
print(tracemalloc.get_traced_memory()[1])
"""


def test_pushing_allocates_no_array():
    """In a process of its own, as tracemalloc counts every thread, the test runner's too."""
    peak = int(subprocess.check_output([sys.executable, "-c", PEAK_OF_PUSHING]))
    assert peak < np.ones(256).nbytes


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: LaggedCovariance(0, [0], 10), "size must be from 1"),
        (lambda: LaggedCovariance(2, [-1], 10), "a lag must be from 0 to 9"),
        (lambda: LaggedCovariance(2, [10], 10), "a lag must be from 0 to 9"),
        (lambda: LaggedCovariance(2, 0.1, 10), "lags must be a whole number"),
        (lambda: LaggedCovariance(2, [0], 10.5), "window must be a whole number"),
        (lambda: LaggedCovariance(2000, 50, 10**7), "the limit is 1024 MiB"),
        (lambda: StackedCovariance(2000, 50, 100), "depth must be from 0 to 3"),
        (lambda: LaggedCovariance(2, 1, 10).push(1.0), r"shape \(2,\)"),
        (lambda: LaggedCovariance(2, 1, 10).push(np.ones(1)), r"shape \(2,\)"),
        (lambda: LaggedCovariance(2, 1, 10).push(np.ones(2, complex)), "real numbers"),
        (lambda: LaggedCovariance(2, 1, 10).extend(np.ones((4, 3))), r"shape \(any, 2\)"),
        (lambda: LaggedCovariance(2, 1, 10).skip(-1), "count must be from 0"),
        (lambda: LaggedCovariance(2, [0, 5], 10).covariance(3), "not among those kept"),
        (lambda: LaggedCovariance(2, 1, 10).covariance(1), "no pair"),
        (lambda: LaggedCovariance(2, 1, 10).mean(), "no sample"),
        (lambda: StackedCovariance(2, 3, 10).matrix(), "no 4 samples in a row"),
    ],
)
def test_misuse_is_refused_with_its_cause(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse()
