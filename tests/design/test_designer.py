from dataclasses import replace

import numpy as np
import pytest
from support.probed import (
    DELAY_S,
    FRAME_S,
    KUNDUR,
    designed,
    designer_of,
    fit_of,
    probed,
    record_from,
    true_modes,
)

from hil.design.checks import LEAST_MARGIN, LoopFit
from hil.design.cost import HARM_ALLOWED, SLACK
from hil.design.designer import Designer
from hil.design.law import Gains
from hil.design.stance import BROAD, FIRM
from hil.errors import Refusal
from hil.identify.fit import Fit
from hil.plant import LineOutage, open_loop_modes


def design(**goal):
    return Designer(fit_of(), replace(KUNDUR, **goal), FRAME_S).design()


@pytest.fixture(scope="module")
def found():
    return designed()[1]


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
    gains = design(use_angles=False).gains
    assert not gains.angle.any()
    assert 0.05 < true_modes(gains).least_damping < true_modes(found.gains).least_damping


def test_a_grid_that_meets_the_target_gets_no_gain():
    result = design(target_damping=0.01)
    assert result.shortfall is None
    assert not result.gains.matrix(reactive=True).any()


def test_tiny_converters_are_told_that_the_mode_is_out_of_reach():
    with pytest.raises(Refusal, match=r"the 0\.6\d Hz mode, .* is out of the converters' reach"):
        design(limits_pu=(0.002, 0.002))


def test_small_converters_get_a_partial_design_within_their_ratings():
    result = design(limits_pu=(0.03, 0.03))
    assert "the 0.63 Hz mode" in result.shortfall
    assert max(result.power_rms_pu.values()) <= 0.4 * 0.03
    assert 0.04 < true_modes(result.gains).least_damping < 0.1


def test_the_benchmark_names_the_one_converter_that_reaches_its_far_mode():
    plant, _ = probed("ieee68", 600)
    result = designer_of("ieee68", 600).design()
    (far,) = (reach.shares for reach in result.reach if abs(reach.frequency_hz - 0.78) < 0.02)
    assert far["VSC42"] == 1
    assert max(far["VSC54"], far["VSC20"]) < 0.2
    assert true_modes(result.gains, plant).least_damping >= 0.1


def test_one_estimator_alone_never_claims_the_target(found):
    assert {each.verdict for each in found.claim.modes} == {"met"}
    assert not found.claim.meets_target


def test_a_band_narrows_the_claim_and_modes_outside_it_stay_near_the_target(found):
    narrow, without = design(band_hz=(0.1, 0.8)), open_loop_modes(probed()[0].linearise())
    true = true_modes(narrow.gains)
    assert all(each.mode.frequency_hz < 0.81 for each in narrow.claim.modes)
    assert any(each.mode.frequency_hz > 0.9 for each in found.claim.modes)
    assert true.least_within((0.1, 0.8)) >= 0.1
    assert true.least_within((0.9, 2.5)) >= 0.1 - HARM_ALLOWED - SLACK * (
        0.1 - without.least_damping
    )


def test_a_reversed_gain_is_found_harmful_and_is_never_made_safe(found):
    designer, gain = designed()[0], found.gains.matrix(reactive=False)
    assert designer.harm(gain) is None
    assert designer.harm(0.1 * gain) is None
    assert "lowers the damping at 0.6" in designer.harm(-0.3 * gain, benefit_of_doubt=1.0)
    with pytest.raises(Refusal, match="no safe gain"):
        designer.made_safe(-gain)


@pytest.mark.parametrize("share", [0.2, 0.6, 1.5, -0.1], ids=["weak", "fair", "thin", "harmful"])
def test_the_costs_gradient_is_its_slope(found, share):
    cost, best = designed()[0].synthesis.cost, found.gains.matrix(reactive=False)
    slope = cost(share * best).slope
    for direction in best * np.random.default_rng(0).standard_normal((3, *best.shape)):
        above, below = (cost(share * best + step * direction).cost for step in (1e-5, -1e-5))
        assert np.sum(slope * direction) == pytest.approx((above - below) / 2e-5, rel=0.01)


def test_the_broad_costs_gradient_is_its_slope(found):
    cost, best = designed()[0].synthesis.cost, found.gains.matrix(reactive=False)
    usual, broad = cost(best).slope, cost(best, BROAD).slope
    above, below = (
        cost(best * (1 + step), BROAD).cost - cost(best * (1 + step)).cost for step in (1e-5, -1e-5)
    )
    assert above < below
    assert np.sum((broad - usual) * best) == pytest.approx((above - below) / 2e-5, rel=0.01)


@pytest.mark.parametrize(("saved", "from_zero"), [(-0.5, False), (0.001, False), (0.1, True)])
def test_a_poor_start_is_given_up_only_for_a_clearly_better_search_from_zero(
    found, monkeypatch, saved, from_zero
):
    designer, good = designer_of(), found.gains.matrix(reactive=False)
    assert designer.cost(-good) > designer.no_gain_cost

    def search(sites, channels, start, stance):
        return (good, 1.0) if start.any() else (0.9 * good, 1.0 - saved)

    monkeypatch.setattr(designer.synthesis, "best", search)
    monkeypatch.setattr(designer, "_firmed", lambda gain: gain)
    chosen = designer.design(-good).gains.matrix(reactive=False)
    assert chosen == pytest.approx(good * (0.9 if from_zero else 1))


def test_the_judge_does_not_turn_a_good_gain_down_for_want_of_data_after_a_change():
    before = designer_of("ieee68", 600)
    outage = LineOutage(at_s=0, from_bus=53, to_bus=54)
    plant, recording = probed("ieee68", 40, seed=3, events=(outage,))
    fit = Fit(record_from(recording), earlier=record_from(probed("ieee68", 600)[1]))
    designer = Designer(fit, before.goal, FRAME_S)
    start = before.design().gains.matrix(reactive=False)
    gain = designer.synthesis.best(fit.sites, designer.channels, start)[0]
    assert true_modes(Gains.from_matrix(gain, 3), plant).least_damping > 0.08
    assert LoopFit(fit, gain).margin() > LEAST_MARGIN > LoopFit(fit, -gain).margin()


@pytest.mark.parametrize(("seconds", "firmed"), [(600, True), (200, False)])
def test_damping_to_spare_buys_a_coarser_gain_but_only_on_a_long_record(seconds, firmed):
    designer = designer_of("ieee68", seconds)
    usual = designer.synthesis.best(designer.fit.sites, designer.channels, designer.loop.no_gain)[0]
    found = designer.design().gains
    saved = designer.cost(usual, FIRM) - designer.cost(found.matrix(reactive=False), FIRM)
    assert (saved > 0.001) == firmed
    assert true_modes(found, probed("ieee68", seconds)[0]).least_damping > 0.1
