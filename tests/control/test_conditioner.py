import numpy as np
import pytest
from scipy.signal import dlsim
from support.control import GAINS, make_setup, swing, without

from hil.control.conditioner import Conditioner
from hil.control.intake import Intake


def conditioned(setup, samples, usable=None):
    conditioner, rows = Conditioner(4, setup.step_s, setup.nominal_hz), []
    for sample in samples:
        conditioner.advance(conditioner.movement(sample.angle_rad, sample.frequency_hz, usable))
        rows.append(conditioner.signals)
    return np.array(rows)


@pytest.mark.parametrize(("rate", "nominal_hz"), [(10, 60), (50, 50), (120, 60)])
def test_signals_times_gains_are_the_linear_law_that_is_scored_and_exported(rate, nominal_hz):
    setup = make_setup(rate, nominal_hz)
    samples = [swing(setup, frame, offset_hz=0.4) for frame in range(10 * rate)]
    angles_rad = np.unwrap([sample.angle_rad for sample in samples], axis=0)
    inputs = np.hstack([angles_rad, [sample.frequency_hz for sample in samples]])
    law = GAINS.linear_law(setup.step_s, nominal_hz)
    _, expected, _ = dlsim((law.A, law.B, law.C, law.D, law.dt), inputs - inputs[0])
    assert np.abs(expected).max() > 0.1
    assert conditioned(setup, samples) @ GAINS.matrix(True).T == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("offset_hz", [-2.0, 0.0, 0.3])
def test_steady_angles_and_a_common_offset_draw_nothing_however_often_they_wrap(offset_hz):
    setup = make_setup()
    samples = [swing(setup, frame, 0.0, offset_hz) for frame in range(300)]
    assert np.abs(conditioned(setup, samples)).max() < 1e-10


def test_a_new_steady_angle_is_washed_out():
    setup = make_setup()
    samples = [swing(setup, frame, 0.0) for frame in range(600)]
    for sample in samples[10:]:
        sample.angle_rad[0] += 0.2
    size = np.abs(conditioned(setup, samples)).max(axis=1)
    assert size.max() > 0.1
    assert size[-1] < 1e-4


def test_a_gap_in_which_the_grid_turns_many_times_leaves_no_trace():
    setup = make_setup()
    samples = [swing(setup, frame, 0.0, 0.7) for frame in (*range(10), *range(500, 510))]
    assert np.abs(conditioned(setup, samples)).max() < 1e-10


def test_a_site_that_is_not_used_stays_still_and_does_not_disturb_the_others():
    setup = make_setup()
    samples = [swing(setup, frame, offset_hz=0.5) for frame in range(100)]
    whole = conditioned(setup, samples)
    for sample in samples:
        sample.angle_rad[0] = sample.frequency_hz[0] = np.nan
    partial = conditioned(setup, samples, np.array([False, True, True, True]))
    assert not partial[:, [0, 4]].any()
    assert np.diff(partial[:, 5:]) == pytest.approx(np.diff(whole[:, 5:]), abs=1e-10)


def bridged(jump_rad, gap):
    """The unfiltered signals, when the second site lacks the frames of the gap."""
    setup = make_setup()
    intake, rows = Intake(setup, lambda topic, text: None), []
    for frame in range(60):
        sample = swing(setup, frame)
        sample.angle_rad[1] += jump_rad * (frame >= 49)
        intake.take(without(sample, [1]) if frame in gap else sample, 1)
        rows.append(intake.conditioner.relative[1, 1] - intake.conditioner.relative[1, 2])
    return np.array(rows)


def test_a_site_that_lacks_a_few_frames_keeps_its_course():
    whole = bridged(0.0, ())
    held_error = np.abs(whole[50:53] - whole[49]).max()
    assert np.abs(bridged(0.0, range(50, 53)) - whole).max() < held_error / 5


def test_a_jump_before_the_gap_is_not_extrapolated():
    assert np.abs(bridged(0.15, range(50, 53)) - bridged(0.15, ())).max() < 0.01
