import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.control import GAINS, make_setup

from hil.control.output import GainKeeper, OutputStage
from hil.design.law import Gains

SETUP = make_setup(rate=10, rate_limit_pu_s=4.0)
ZERO = Gains.zero(2, 4)


def keeper_holding(gains):
    keeper = GainKeeper(SETUP)
    keeper.reconcile(gains, 5.0, 0.0)
    keeper.finish(True, 0.0)
    keeper.reconcile(gains, 5.0, 10.0)
    return keeper


def test_what_the_converters_hold_is_doubted_until_an_update_is_in_force():
    keeper = GainKeeper(SETUP)
    update = keeper.reconcile(ZERO, 5.0, 100.3)
    assert (update.activate_s, update.ramp_s) == (103.0, 0.0)
    keeper.finish(True, 100.4)
    for time_s, unsure in ((102.9, True), (103.0, False)):
        assert keeper.reconcile(ZERO, 5.0, time_s) is None
        assert keeper.unsure == unsure


def test_new_gains_fade_in_from_their_instant_and_no_update_overlaps_the_fade():
    keeper = keeper_holding(ZERO)
    update = keeper.reconcile(GAINS, 4.0, 20.0)
    keeper.finish(True, 20.1)
    for after_s, share in ((-0.1, 0.0), (1.0, 0.25), (4.0, 1.0)):
        time_s = update.activate_s + after_s
        assert keeper.matrix(time_s) == pytest.approx(share * GAINS.matrix(False))
        assert keeper.in_force(GAINS, time_s) == (share == 1)
        assert bool(keeper.reconcile(ZERO, 4.0, time_s)) == (share == 1)


def test_a_failed_update_leaves_the_old_gains_and_is_tried_again_later():
    keeper = keeper_holding(GAINS)
    first = keeper.reconcile(ZERO, 5.0, 20.0)
    keeper.finish(False, 20.0)
    assert keeper.installed is GAINS
    assert keeper.reconcile(ZERO, 5.0, 20.1) is None
    assert keeper.reconcile(ZERO, 5.0, 30.0).sequence == first.sequence + 1


@given(st.lists(st.tuples(st.floats(-1e9, 1e9), st.floats(0, 1), st.booleans()), min_size=1))
def test_the_power_keeps_to_its_limits_whatever_is_asked(frames):
    stage = OutputStage(SETUP)
    for feedback, level, probing in frames:
        before = stage.power
        stage.step(np.array([feedback, -feedback]), level, np.ones(2) if probing else None)
        assert (np.abs(stage.power) <= [1.0, 0.5]).all()
        assert (np.abs(stage.power - before) <= 0.4 + 1e-12).all()


@pytest.mark.parametrize(
    ("feedback", "channel"), [([0.3, 0.3], None), ([0.6, 0], None), ([0, 0.6], 1), ([0.95, 0], 0)]
)
def test_saturation_is_a_limit_reached_or_a_rate_limit_far_behind(feedback, channel):
    stage = OutputStage(SETUP)
    stage.step(np.array(feedback, float), 1.0, None)
    assert stage.saturated_channel == channel
