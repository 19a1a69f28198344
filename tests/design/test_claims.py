from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from support.probed import KUNDUR, designed, probed, record_from

from hil.design import claims
from hil.design.loop import Loop
from hil.design.second_opinion import objection_in_force, objection_to_model
from hil.identify.mode import Mode
from hil.identify.model import Model

ALL = np.ones(4, bool)


def mode(frequency_hz, damping, half=0.01):
    return Mode(frequency_hz, damping, (damping - half, damping + half), {})


@pytest.mark.parametrize(
    ("damping", "verdict", "words"),
    [
        (0.115, "met", "not yet confirmed"),
        (0.105, "uncertain", "is uncertain"),
        (0.095, "uncertain", "is uncertain"),
        (0.07, "short", "is short of the target"),
        (0.03, "out of reach", "is out of the converters' reach"),
    ],
)
def test_each_mode_gets_its_verdict_and_only_met_can_be_confirmed(damping, verdict, words):
    claim = claims.claim_on([mode(0.6, damping), mode(1.2, 0.2)], KUNDUR, [mode(0.61, 0.02)])
    assert [each.verdict for each in claim.modes] == [verdict, "met"]
    assert not claim.meets_target
    assert words in claims.shortfall(claim)
    assert claims.confirmed(claim, None).meets_target == (verdict == "met")


def test_nothing_is_out_of_reach_until_the_best_gain_has_been_sought():
    assert claims.claim_on([mode(0.6, 0.02)], KUNDUR).modes[0].verdict == "short"


def test_an_objection_withholds_the_claim_and_is_given_as_the_reason():
    claim = claims.confirmed(claims.claim_on([mode(0.6, 0.2)], KUNDUR), "the meter disagrees")
    assert not claim.meets_target
    assert claims.shortfall(claim) == "the meter disagrees"


@pytest.mark.parametrize(("weak_hz", "met"), [(1.3, True), (1.005, False), (0.9, False)])
def test_the_claim_covers_the_band_and_what_may_lie_just_inside_it(weak_hz, met):
    goal = replace(KUNDUR, band_hz=(0.1, 1.0))
    claim = claims.confirmed(claims.claim_on([mode(0.6, 0.13), mode(weak_hz, 0.03)], goal), None)
    assert claim.meets_target == met
    assert claim.least_damping == (0.13 if met else 0.03)
    assert claims.UNSEEN in claim.remarks


def test_a_mode_of_12_percent_that_reads_as_21_is_claimed_within_3_points():
    claim = claims.claim_on([mode(0.86, 0.214, half=0.063)], KUNDUR)
    assert claim.interval[0] <= 0.12 < claim.least_damping < 0.15


def test_a_band_in_which_no_mode_shows_is_not_claimed():
    claim = claims.claim_on([mode(1.3, 0.2)], replace(KUNDUR, band_hz=(0.1, 1.0)))
    assert not claims.confirmed(claim, None).meets_target
    assert claim.least_damping is None


def test_a_vague_mode_lowers_the_damping_that_is_claimed():
    claim = claims.claim_on([mode(0.6, 0.12), mode(1.2, 0.15, half=0.1)], KUNDUR)
    assert claim.least_damping == pytest.approx(0.07)
    assert claim.interval == pytest.approx((0.05, 0.13))


@pytest.fixture(scope="module")
def record():
    return record_from(probed()[1])


def test_the_second_opinion_objects_to_a_weak_mode_of_the_band_and_to_no_other(record):
    assert "reads the 0.6" in objection_in_force(record, KUNDUR, ALL)
    assert objection_in_force(record, replace(KUNDUR, target_damping=0.01), ALL) is None
    assert objection_in_force(record, replace(KUNDUR, band_hz=(1.5, 2.5)), ALL) is None


def test_the_second_opinion_objects_to_a_model_that_lacks_or_flatters_a_weak_mode(record):
    known = designed()[0].open_modes
    others = [each for each in known if abs(each.frequency_hz - 0.63) > 0.1]
    assert objection_to_model(record, KUNDUR, ALL, known) is None
    for wrong in (others, [*others, mode(0.63, 0.15)]):
        assert "the model does not hold" in objection_to_model(record, KUNDUR, ALL, wrong)


def test_too_little_data_confirms_nothing(record):
    assert "too little data" in objection_in_force(record.last(3), KUNDUR, ALL)
    assert "too little data" in objection_to_model(record.last(3), KUNDUR, ALL, [])


@pytest.mark.parametrize(
    ("crowded", "sites", "low"), [(False, 16, 0.14), (False, 64, 0.08), (True, 8, 0.06)]
)
def test_less_of_a_gain_is_vouched_for_where_a_mode_may_hide_a_twin(crowded, sites, low):
    without, under = mode(0.5, 0.03), mode(0.5, 0.15)
    share = claims.twins_share(crowded, sites)
    (doubted,) = claims.discounted([under], [without], KUNDUR, share)
    assert doubted.damping_interval == pytest.approx((low, 0.16))


def test_a_mode_that_may_lie_outside_the_band_does_not_cap_the_least_damping():
    goal = replace(KUNDUR, band_hz=(0.1, 1.0))
    claim = claims.claim_on([mode(0.6, 0.12), mode(0.995, 0.06)], goal)
    assert claim.interval == pytest.approx((0.05, 0.13))
    assert not claims.all_met(claim)


def loop_with(*poles_and_shapes):
    """A model of kundur's size that holds just these modes: (Hz, damping, shape)."""
    own = designed()[0].loop
    blocks, shapes = [], []
    for frequency_hz, damping, shape in poles_and_shapes:
        z = np.exp(2 * np.pi * frequency_hz * (1j - damping) * own.step_s)
        blocks.append([[z.real, z.imag], [-z.imag, z.real]])
        shapes += [shape, np.zeros(4)]
    size = len(shapes)
    a, c = linalg.block_diag(*blocks), np.transpose(shapes)
    model = Model(
        own.step_s, a, np.zeros((size, 2)), c, np.ones((size, 4)), np.eye(4), 1e-9 * np.eye(size)
    )
    return Loop(model, np.eye(4), own.speeds, own.frame_s)


AREAS, LOCAL = np.array([1.0, 1, -1, -1]), np.array([1.0, -1, 0, 0])


def test_close_poles_are_one_split_mode_only_if_they_have_one_shape():
    split = loop_with((0.6, 0.03, AREAS), (0.62, 0.06, AREAS), (1.1, 0.05, AREAS))
    assert claims.split_hz(split) == pytest.approx([0.6, 0.62])
    assert claims.split_hz(loop_with((0.6, 0.03, AREAS), (0.62, 0.06, LOCAL))) == []


def test_a_pole_that_the_coarser_model_lacks_lowers_the_interval_but_does_not_cap_it():
    real, faint = (1.05, 0.2, AREAS), (0.88, 0.06, LOCAL)
    loop = loop_with(real, faint)
    confirmed, alone = (
        claims.modes_under(loop, claims.Witnesses(loop, coarser, []), loop.no_gain, KUNDUR)
        for coarser in (loop, loop_with(real))
    )
    assert claims.claim_on(confirmed, KUNDUR).interval[1] < 0.08
    low, high = claims.claim_on(alone, KUNDUR).interval
    assert low < 0.06 and high > 0.2


def test_an_interval_reaches_further_up_the_looser_it_is():
    loop, skews = loop_with((0.6, 0.08, AREAS)), []
    for finer in (loop, loop_with((0.6, 0.1, AREAS))):
        witnesses = claims.Witnesses(finer, loop, [])
        (found,) = claims.modes_under(loop, witnesses, loop.no_gain, KUNDUR)
        low, high = found.damping_interval
        assert low * high == pytest.approx(found.damping_ratio**2)
        skews.append((high - found.damping_ratio) / (found.damping_ratio - low))
    assert 1 < skews[0] < 1.2 < skews[1] <= 2


@pytest.mark.parametrize(
    ("old", "new", "without", "stays_if_rough", "stays_if_exact"),
    [
        (0.05, 0.1, -0.03, False, False),
        (0.05, -0.01, 0.03, True, True),
        (0.05, None, -0.03, True, True),
        (0.05, None, 0.03, True, False),
        (-0.01, None, -0.03, True, False),
        (-0.01, None, 0.03, False, False),
    ],
)
def test_a_law_stays_while_it_may_be_all_that_holds_the_grid(
    old, new, without, stays_if_rough, stays_if_exact
):
    known = [mode(0.6, old)], new and [mode(0.6, new)], [mode(0.6, without)]
    assert claims.must_stay(*known, rough=True) == stays_if_rough
    assert claims.must_stay(*known, rough=False) == stays_if_exact
