from dataclasses import astuple, replace

import numpy as np
import pytest
from support.paper import RATE, SITES, START, chain, experiment
from support.swing import swing_model

from hil.design.law import centred
from hil.design.mlqr import damping_ratios
from hil.design.outcome import Goal
from hil.design.recipe import FilteredLoop, as_gains, checked_design, speed_gains
from hil.errors import Refusal
from hil.identify.perturbation import SwingModel
from hil.plant import Linear, closed_loop_modes

GOAL = Goal(SITES, ("VSC",), (1e3,))


@pytest.fixture(scope="module")
def clear():
    return experiment(chain(), np.array(START), share=10.0, window_s=600)


@pytest.mark.parametrize("delay_s", [0.0, 0.1])
def test_the_filtered_loop_has_the_modes_that_the_plants_scorer_finds(delay_s):
    model = swing_model(4, inputs=2)
    gain = centred(-100 * model.inputs.T / model.inputs.max())
    rates = np.block(
        [[np.zeros((4, 4)), 120 * np.pi * np.eye(4)], [model.synchronising, -model.damping]]
    )
    inputs = np.pad(model.inputs, ((4, 0), (0, 2)))
    outputs = np.diag([1.0] * 4 + [60.0] * 4)
    linear = Linear(rates, inputs, outputs, np.zeros((8, 4)), inputs, (), (), ("one", "two"))
    law = astuple(as_gains(gain, 2).linear_law(0.02, 60))
    expected = closed_loop_modes(linear, law, delay_s).poles
    found = FilteredLoop(model, gain, 0.02).poles(delay_s)
    slow = expected[np.abs(expected) < 15]
    assert len(slow) >= 7
    assert np.abs(slow[:, None] - found).min(axis=1).max() < 1e-6


def test_half_a_frame_of_delay_gives_damping_midway_between_whole_frames():
    loop = FilteredLoop(chain(), np.array(START), 1 / RATE)
    less, half, more = (
        damping_ratios(poles[poles.imag > 1]).min() for poles in map(loop.poles, (0.1, 0.125, 0.15))
    )
    assert (less - half) / (less - more) == pytest.approx(0.5, abs=0.1)


def test_a_clear_experiment_gives_gains_whose_intervals_hold_the_truth(clear):
    design = checked_design(clear, GOAL)
    true = FilteredLoop(chain(), design.gains.speed, 1 / RATE).poles()
    mode = design.modes[0]
    truth = damping_ratios(true[[np.abs(true.imag - 2 * np.pi * mode.frequency_hz).argmin()]])[0]
    low, high = mode.damping_interval
    assert low < truth < high < low + 0.08
    assert truth > 0.08
    assert abs(mode.shape["B"]) < 0.2
    assert design.margins.gain_factor > 2 and design.margins.more_delay_s >= 0.2


def test_a_gain_beyond_the_converters_rating_is_refused(clear):
    with pytest.raises(Refusal, match="saturate"):
        checked_design(clear, replace(GOAL, limits_pu=(1e-4,)))


def test_a_model_with_no_mode_under_the_target_gives_no_design(clear):
    with pytest.raises(Refusal, match="no inter-area mode under the target"):
        checked_design(clear, replace(GOAL, target_damping=0.005))


def test_a_gain_that_the_filter_and_a_delay_would_turn_against_the_grid_is_refused():
    fast = chain(damping=0.1)
    fast = SwingModel(3.7 * fast.synchronising, fast.damping, fast.inputs, 60)
    clear = experiment(fast, np.array(START), share=10.0, window_s=600)
    with pytest.raises(Refusal, match="200 ms of delay, the loop is unstable"):
        checked_design(clear, GOAL)
    assert checked_design(clear, GOAL, delay_s=0.0).margins.more_delay_s < 0.2
    with pytest.raises(Refusal, match="ms of delay, the loop is unstable"):
        checked_design(clear, GOAL, delay_s=0.2)


def test_with_a_stated_delay_the_loop_that_really_runs_reaches_the_target(clear):
    def true_damping(design):
        poles = FilteredLoop(chain(), design.gains.speed, 1 / RATE).poles(0.15)
        return damping_ratios(poles[poles.imag > 1]).min()

    stated = checked_design(clear, GOAL, delay_s=0.15)
    assert true_damping(checked_design(clear, GOAL)) < 0.1 <= true_damping(stated)
    assert stated.shortfall is None and stated.margins.less_delay_s == 0.15


def test_reactive_inputs_get_gains_of_their_own():
    model = swing_model(6, inputs=4)
    on_speeds = speed_gains(model, 0.1, np.ones(4))
    gains = as_gains(on_speeds, 2)
    np.testing.assert_array_equal(np.vstack([gains.speed, gains.reactive]), on_speeds)
    assert gains.reactive.all() and not gains.angle.any()
