from dataclasses import astuple, replace

import numpy as np
import pytest
from support.probed import DELAY_S, ensemble_of, probed

from hil.design import synthesis
from hil.design.checks import Judge
from hil.design.designer import design
from hil.design.law import Gains
from hil.design.outcome import Goal
from hil.design.reach import grips
from hil.errors import Refusal
from hil.plant import closed_loop_modes

FRAME_S = 1 / 30
KUNDUR = Goal(("G1", "G2", "G3", "G4"), ("VSC7", "VSC9"), (1.0, 1.0))


def true_modes(gains, plant=None, delay_s=DELAY_S, factor=1.0):
    gains = Gains(*(factor * each for each in astuple(gains)))
    law = astuple(gains.linear_law(FRAME_S, 60))
    return closed_loop_modes((plant or probed()[0]).linearise(), law, delay_s)


@pytest.fixture(scope="module")
def found():
    return design(ensemble_of(), KUNDUR, FRAME_S)


def test_the_true_grid_reaches_the_target_also_with_40_ms_more_or_less_delay(found):
    assert true_modes(found.gains).least_damping >= 0.1
    assert all(true_modes(found.gains, delay_s=DELAY_S + off_s).stable for off_s in (-0.04, 0.04))


def test_the_reported_margins_are_about_the_true_ones(found):
    margins = found.margins
    assert true_modes(found.gains, factor=0.5 * margins.gain_factor).stable
    assert true_modes(found.gains, delay_s=DELAY_S + 0.7 * margins.more_delay_s).stable
    assert not true_modes(found.gains, delay_s=DELAY_S + 1.4 * margins.more_delay_s).stable


def test_the_loop_delay_is_measured_with_the_lags_of_the_devices(found):
    hold_s, converter_s, pmu_s = FRAME_S / 2, 0.02, 0.02
    assert found.loop_delay_s == pytest.approx(DELAY_S + hold_s + converter_s + pmu_s, abs=0.03)


def test_speeds_alone_help_but_cannot_make_up_for_the_delay(found):
    gains = design(ensemble_of(), replace(KUNDUR, use_angles=False), FRAME_S).gains
    assert not gains.angle.any()
    assert 0.05 < true_modes(gains).least_damping < true_modes(found.gains).least_damping


def test_a_grid_that_meets_the_target_gets_no_gain():
    result = design(ensemble_of(), replace(KUNDUR, target_damping=0.01), FRAME_S)
    assert result.shortfall is None
    assert not result.gains.matrix(reactive=True).any()


def test_tiny_converters_are_told_that_the_mode_is_out_of_reach():
    with pytest.raises(Refusal, match=r"the 0\.6\d Hz mode .* is out of the converters' reach"):
        design(ensemble_of(), replace(KUNDUR, limits_pu=(0.002, 0.002)), FRAME_S)


def test_small_converters_get_a_partial_design_within_their_ratings():
    result = design(ensemble_of(), replace(KUNDUR, limits_pu=(0.03, 0.03)), FRAME_S)
    assert "is assured" in result.shortfall
    assert max(result.power_rms_pu.values()) <= 0.4 * 0.03
    assert 0.04 < true_modes(result.gains).least_damping < 0.1


def test_the_benchmark_names_the_one_converter_that_reaches_its_far_mode():
    plant, _ = probed("ieee68", 600)
    goal = Goal(plant.site_names, plant.converter_names, (1.0,) * 3)
    result = design(ensemble_of("ieee68", 600), goal, FRAME_S)
    (far,) = (reach.shares for reach in result.reach if abs(reach.frequency_hz - 0.78) < 0.02)
    assert far["VSC42"] == 1
    assert max(far["VSC54"], far["VSC20"]) < 0.2
    assert true_modes(result.gains, plant).least_damping >= 0.1


def test_the_judge_rejects_a_reversed_or_far_too_large_gain(found):
    ensemble = ensemble_of()
    judge, gain = Judge(ensemble), ensemble.gain(found.gains.matrix(reactive=False))
    assert judge.objection(gain) is None
    assert judge.objection(-gain) and judge.objection(30 * gain)
    verdicts = [judge.verdict(share * gain, 0.08) for share in (1, 0.1, -0.3)]
    assert verdicts == ["holds", "short", "harmful"]


def test_the_costs_gradient_is_its_slope():
    ensemble, ratings = ensemble_of(), np.array([1.0, 0.5])
    critical, *spared = grips(ensemble, ratings)
    aims = synthesis.Aims(0.15, [critical], spared)
    cost = synthesis.Cost(ensemble, aims, ratings, np.ones((2, len(ensemble.basis))))
    point, direction = 0.1 * np.random.default_rng(0).standard_normal((2, 2 * len(ensemble.basis)))
    slope = (cost(point + 1e-5 * direction)[0] - cost(point - 1e-5 * direction)[0]) / 2e-5
    assert cost(point)[1] @ direction == pytest.approx(slope, rel=1e-3)
