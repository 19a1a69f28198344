import numpy as np
import pytest
from scipy.linalg import block_diag
from support.swing import swing_model

from hil.design.mlqr import damping_ratios, modal_lqr
from hil.errors import InputError


def oscillators(*modes):
    """One 2 × 2 block for each (frequency in Hz, damping ratio)."""
    rates = [(2 * np.pi * frequency_hz, ratio) for frequency_hz, ratio in modes]
    return block_diag(*([[0, 1], [-(rate**2), -2 * ratio * rate]] for rate, ratio in rates))


def modes_of(matrix):
    poles = np.linalg.eigvals(matrix)
    return np.array(sorted(poles[poles.imag > 0], key=np.imag))


@pytest.mark.parametrize("seed", range(5))
def test_critical_modes_just_reach_the_target_and_the_others_do_not_move(seed):
    model = swing_model(16, seed=seed)
    state, inputs = model.state_matrix(), model.input_matrix()
    target = np.median(damping_ratios(modes_of(state))) + 1e-3
    design = modal_lqr(state, inputs, target)
    closed = np.linalg.eigvals(state - inputs @ design.gain)

    assert len(design.open_poles) >= 8 and design.reached.all()
    assert damping_ratios(closed).min() >= target
    assert damping_ratios(design.closed_poles).min() < 1.02 * target
    for pole in np.linalg.eigvals(state):
        if damping_ratios(pole) >= target:
            assert np.abs(closed - pole).min() < 1e-8


def test_the_gain_has_the_return_difference_of_an_optimal_regulator():
    """Kalman's inequality: |1 + Γ (jω − A)⁻¹ B| ≥ 1 at every frequency."""
    model = swing_model(4, inputs=1)
    state, inputs = model.state_matrix(), model.input_matrix()
    gain = modal_lqr(state, inputs, 0.15).gain
    responses = np.linalg.solve(
        1j * np.linspace(0, 20, 400)[:, None, None] * np.eye(7) - state, inputs
    )
    assert gain.any()
    assert np.abs(1 + gain @ responses).min() >= 1 - 1e-9


def test_speed_gains_alone_are_raised_until_they_give_the_target():
    model = swing_model(4)
    design = modal_lqr(model.state_matrix(), model.input_matrix(), fed_back=model.speeds)
    gains = design.speed_gains(model.speeds)
    assert damping_ratios(modes_of(model.state_matrix())).min() < 0.07
    assert gains.shape == (3, 4) and design.reached.all()
    assert damping_ratios(modes_of(model.closed_loop(gains))).min() >= 0.1


def test_a_mode_that_only_reactive_power_reaches_is_left_or_given_to_it():
    state = oscillators((0.5, 0.02), (1.0, 0.03))
    active, reactive = np.eye(4)[:, [1]], np.eye(4)[:, [3]]
    partial = modal_lqr(state, active)
    assert partial.reached.tolist() == [True, False]
    np.testing.assert_allclose(partial.gain[:, 2:], 0, atol=1e-12)
    assert modal_lqr(state, np.hstack([active, reactive])).reached.all()


def test_a_mode_that_the_fed_back_states_cannot_damp_is_not_chased():
    design = modal_lqr(oscillators((0.5, 0.02)), np.array([[0.0], [1]]), fed_back=slice(1))
    assert not design.reached.any()
    assert np.abs(design.gain).max() < 10


def test_a_growing_mode_is_damped():
    state, inputs = oscillators((0.6, -0.03), (1.2, -0.2)), np.array([[0.0], [1], [0], [1]])
    gain = modal_lqr(state, inputs).gain
    assert damping_ratios(modes_of(state - inputs @ gain)).min() >= 0.1


def test_a_converter_that_costs_more_does_less():
    twins = np.array([[0.0, 0], [1, 1]])
    gain = modal_lqr(oscillators((0.5, 0.02)), twins, input_weights=np.array([1.0, 4])).gain
    np.testing.assert_allclose(gain[0], 4 * gain[1])


def test_modes_well_damped_or_out_of_band_need_no_gain():
    design = modal_lqr(oscillators((0.5, 0.2), (4.0, 0.01)), np.ones((4, 1)))
    assert not design.gain.any() and len(design.open_poles) == 0


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"input_matrix": np.ones((3, 1))}, "does not fit"),
        ({"state_matrix": np.full((2, 2), np.nan)}, "finite"),
        ({"target": 10}, "ratio between 0 and 1"),
        ({"input_weights": np.zeros(1)}, "positive input weights"),
    ],
)
def test_a_malformed_problem_is_refused(changed, message):
    problem = {"state_matrix": oscillators((0.5, 0.02)), "input_matrix": np.ones((2, 1))}
    with pytest.raises(InputError, match=message):
        modal_lqr(**problem | changed)
