import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
from support.swing import simulate, swing_model

from hil.errors import InputError
from hil.identify.single_lag import SingleLagEstimator


def recomputed(samples, lag, lag_s):
    d = samples - samples.mean(axis=0)
    lagged = d[lag:].T @ d[:-lag] / (len(d) - lag)
    return scipy.linalg.logm(lagged @ np.linalg.inv(d.T @ d / len(d))) / lag_s


def grid_samples(machines, count):
    return simulate(swing_model(machines).state_matrix(), count, rate=50)


def test_every_frame_gives_the_matrix_that_numpy_and_scipy_would():
    samples, estimator = grid_samples(16, 3020), SingleLagEstimator(31, rate=50, window_s=40)
    assert estimator.refresh_every == 1
    estimator.extend(samples[:3000])
    for count in range(3001, 3021):
        expected = recomputed(samples[count - 2000 : count], 5, 0.1)
        np.testing.assert_allclose(estimator.push(samples[count - 1]), expected, atol=1e-7)


def test_five_minutes_of_white_noise_give_the_modes_in_spite_of_gaps():
    truth = swing_model(4).state_matrix()
    samples = simulate(truth, 15_000, rate=50)
    samples[::97, 2] = np.nan
    estimator = SingleLagEstimator(7, rate=50)
    estimator.extend(samples[:7000])
    estimator.skip(333)
    found, true = (
        np.array(sorted(np.linalg.eigvals(matrix), key=np.imag))[-3:]
        for matrix in (estimator.extend(samples[7333:]), truth)
    )
    np.testing.assert_allclose(found.imag, true.imag, rtol=0.03)
    np.testing.assert_allclose(found.real / abs(found), true.real / abs(true), atol=0.025)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda x: x[:10], "too few samples"),
        (lambda x: x * [1, 1, 1, 1, 1, 1, 0], "constant"),
        (lambda x: np.column_stack([x[:, :6], x[:, 0] - x[:, 1]]), "combination"),
        (lambda x: np.column_stack([x[:, :6], (-1.0) ** np.arange(len(x))]), "no real logarithm"),
    ],
)
def test_there_is_no_matrix_but_a_reason_when_the_data_cannot_give_one(spoil, reason):
    samples, estimator = spoil(grid_samples(4, 1000)), SingleLagEstimator(7, rate=50)
    assert estimator.extend(samples[:-1]) is None
    assert reason in estimator.reason
    assert estimator.push(samples[-1]) is None
    assert reason in estimator.reason


def test_clearing_withdraws_the_matrix():
    estimator = SingleLagEstimator(7, rate=50)
    assert estimator.extend(grid_samples(4, 1000)) is not None
    estimator.clear()
    assert (estimator.matrix, estimator.count) == (None, 0)


def test_a_large_model_appears_one_refresh_late_in_the_original_and_in_copies():
    samples, estimator = grid_samples(60, 4006), SingleLagEstimator(119, rate=50)
    assert (estimator.refresh_every, estimator.refresh_interval_s) == (3, 0.06)
    first = estimator.extend(samples[:4000])
    for sample in samples[4000:4005]:
        assert estimator.push(sample) is first
    expected = recomputed(samples[:4003], 5, 0.1)
    for twin in (copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator)), estimator):
        np.testing.assert_allclose(twin.push(samples[4005]), expected, atol=1e-6)


def test_the_lag_is_rounded_to_whole_frames():
    assert SingleLagEstimator(3, rate=25, lag_s=0.11).lag_s == pytest.approx(0.12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((513, 60), "at most 512 states"), ((7, 0), "positive rate"), ((7, 50, 2, 1), "lag < window")],
)
def test_sizes_and_times_out_of_range_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        SingleLagEstimator(*arguments)
