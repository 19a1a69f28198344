"""The identified loop, and the judge's fit of it, against the plant's own."""

import numpy as np
import pytest
from support.probed import DELAY_S, FRAME_S, designed, probed, true_modes

from hil.design.checks import LEAST_MARGIN, LoopFit
from hil.errors import Refusal
from hil.plant.scoring import sampled

LINE_HZ = np.linspace(0.3, 2.0, 35)


def response(a, b, c, d, step_s, line_hz):
    turns = np.exp(2j * np.pi * line_hz * step_s)[:, None, None]
    return c @ np.linalg.solve(turns * np.eye(len(a)) - a, b) + d


def true_loop(gains, line_hz):
    linear, law = probed()[0].linearise(), gains.linear_law(FRAME_S, 60)
    a, b = sampled(linear.a, linear.b[:, :2], FRAME_S, DELAY_S)
    c = np.pad(linear.c, ((0, 0), (0, len(a) - len(linear.a))))
    plant = response(a, b, c, 0, FRAME_S, line_hz)
    return response(law.A, law.B, law.C, law.D, FRAME_S, line_hz) @ plant


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def gain():
    return designed()[1].gains.matrix(reactive=False)


def test_the_gain_around_the_loop_is_the_plants(gain):
    designer, found = designed()
    assert error(designer.loop.gain_around(gain, LINE_HZ), true_loop(found.gains, LINE_HZ)) < 0.15


def test_the_exported_model_answers_as_the_plant_does(gain):
    model, true = designed()[1].model, true_loop(designed()[1].gains, LINE_HZ)
    assert (
        error(gain @ response(model.A, model.B, model.C, model.D, model.dt, LINE_HZ), true) < 0.15
    )


def test_the_exported_model_under_the_gain_has_the_predicted_modes(gain):
    model = designed()[1].model
    poles = np.log(np.linalg.eigvals(model.A + model.B @ gain @ model.C) + 1e-12j) / model.dt
    assert designed()[1].modes
    for mode in designed()[1].modes:
        ratio = mode.damping_ratio
        pole = 2 * np.pi * mode.frequency_hz * (1j - ratio / np.sqrt(1 - ratio**2))
        assert np.abs(poles - pole).min() < 1e-4


@pytest.mark.parametrize("share", [0.5, 1.0, 2.0])
def test_the_judges_margin_is_about_the_true_one(gain, share):
    designer, found = designed()
    loop = share * true_loop(found.gains, np.geomspace(0.1, 4.8, 200))
    true = np.abs(1 - np.linalg.eigvals(loop)).min()
    assert true - 0.15 < LoopFit(designer.fit, gain).margin(share) < true + 0.1


@pytest.mark.parametrize("factor", [-1, 30])
def test_the_judge_rejects_a_reversed_or_far_too_large_gain(gain, factor):
    designer, found = designed()
    assert designer.judged_margin(gain) >= LEAST_MARGIN
    assert not true_modes(found.gains, factor=factor).stable
    with pytest.raises(Refusal, match=r"margin is only 0\.00"):
        designer.judged_margin(factor * gain)
