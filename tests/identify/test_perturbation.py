from dataclasses import replace

import numpy as np
import pytest
from support.paper import START, chain, experiment
from support.swing import exact_covariances, swing_model

from hil.errors import InputError, Refusal
from hil.identify.perturbation import gain_change, input_errors, recover, relative_state
from hil.kernel.state_matrix import state_matrix


def test_each_row_changes_its_largest_entry_among_the_columns_left():
    gains = np.array([[1.0, -9, 3, 0], [2, 8, -5, 1], [1, 7, 6, 4]])
    expected = [[0, -0.9, 0, 0], [0, 0, -0.5, 0], [0, 0, 0, 0.4]]
    np.testing.assert_allclose(gain_change(gains, 0.1), expected)


@pytest.mark.parametrize(
    ("gains", "share", "message"),
    [
        (np.zeros((2, 3)), 0.1, "row 1 of the gains is zero"),
        (np.array([[1.0, 0], [1, 0]]), 0.1, "row 2 of the gains is zero"),
        (np.ones((3, 2)), 0.1, "need as many machines"),
        (np.ones((2, 3)), 0.0, "not zero"),
    ],
)
def test_a_change_that_could_show_nothing_is_refused(gains, share, message):
    with pytest.raises(InputError, match=message):
        gain_change(gains, share)


@pytest.mark.parametrize(("machines", "inputs"), [(2, 1), (4, 2), (16, 3), (16, 6)])
def test_a_and_b_are_recovered_from_exact_covariances(machines, inputs):
    """Six inputs stand for three converters with reactive gains as well."""
    truth = swing_model(machines, inputs)
    gains = -100 * truth.inputs.T / truth.inputs.max()
    change = gain_change(gains, 0.1)
    before, after = (
        state_matrix(*exact_covariances(truth.closed_loop(loop), 0.1), 0.1).matrix
        for loop in (gains, gains + change)
    )
    found = recover(before, after, gains, change, nominal_hz=60)
    np.testing.assert_allclose(found.synchronising, truth.synchronising, atol=1e-12)
    np.testing.assert_allclose(found.damping, truth.damping, atol=1e-9)
    np.testing.assert_allclose(found.state_matrix(), truth.state_matrix(), atol=1e-9)
    np.testing.assert_allclose(found.input_matrix(), truth.input_matrix(), atol=1e-11)


def test_relative_angles_keep_every_eigenvalue_but_the_common_drift():
    model = swing_model(5)
    absolute = np.block(
        [[np.zeros((5, 5)), 120 * np.pi * np.eye(5)], [model.synchronising, -model.damping]]
    )
    np.testing.assert_allclose(
        np.sort_complex(np.append(np.linalg.eigvals(model.state_matrix()), 0)),
        np.sort_complex(np.linalg.eigvals(absolute)),
        atol=1e-10,
    )


def test_the_state_ignores_a_common_shift_of_angles():
    angles, speeds = np.array([[0.5, 0.25, 1], [8.5, 8.25, 9]]), np.ones((2, 3))
    np.testing.assert_array_equal(relative_state(angles, speeds), 2 * [[-0.5, -0.75, 1, 1, 1]])


def test_recovery_refuses_absolute_angles_and_a_change_of_low_rank():
    gains = np.ones((2, 3))
    with pytest.raises(InputError, match=r"shape \(5, 5\)"):
        recover(np.eye(6), np.eye(6), gains, gain_change(gains, 0.1), 60)
    with pytest.raises(InputError, match="tell the converters apart"):
        recover(np.eye(5), np.eye(5), gains, 0.1 * gains, 60)


def test_the_error_judged_from_split_windows_is_the_error_that_b_has():
    truth, judged, actual = chain(), [], []
    for seed in range(0, 24, 2):
        trial = experiment(truth, np.array(START), share=2.5, window_s=120, seed=seed)
        model = trial.model()
        judged.append(input_errors(model, trial.draws())[0] * np.linalg.norm(model.inputs))
        actual.append(np.linalg.norm(model.inputs - truth.inputs))
    assert np.linalg.norm(judged) == pytest.approx(np.linalg.norm(actual), rel=0.35)


def test_a_window_with_a_frozen_signal_is_refused():
    trial = experiment(chain(), np.array(START), share=2.5, window_s=20)
    with pytest.raises(Refusal, match="a signal is constant"):
        replace(trial, after=trial.after * [1, 0, 1, 1, 1]).model()
