import copy
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from support.paper import RATE, SITES, START, Bench, chain, setup

from hil.bench.virtual import VirtualRun
from hil.control.core import Controller
from hil.control.experiment import Window
from hil.control.messages import Finding, Verified
from hil.control.paper import PaperRecipe
from hil.design.mlqr import damping_ratios
from hil.design.recipe import FilteredLoop, as_gains
from hil.errors import InputError
from hil.identify.mode import Mode
from hil.pmu.sample import Sample
from hil.rig.rig import load_rig


@pytest.fixture(scope="module")
def designed():
    return Bench(setup()).until("verifying")


@pytest.fixture(scope="module")
def verified():
    return Bench(provable()).until("watching")


def provable():
    """A target and windows with which the meter's intervals, some ±5 points, can clear it."""
    return setup(target=0.05, window_s=240, delay_s=0.0)


def mode(low, high):
    return Mode(0.5, (low + high) / 2, (low, high), {})


def judged(design, modes, swing=0.5, adapt=True):
    """The schedule after it has read `modes` under the design, with a target of 10 %."""
    rig = setup(adapt=adapt)
    schedule = PaperRecipe(rig, Verified(SITES, ("VSC",), design, "baseline"))
    read(schedule, 0.01, [mode(0.02, 0.04)])
    read(schedule, 0.01 * swing, modes)
    return schedule


def read(schedule, size_hz, modes):
    """One window of a swing of this size, in which the meter finds these modes."""
    for index in range(121 * RATE):
        schedule.tick(index / RATE, True, True)
        frequency_hz = 60 + size_hz * np.sin(index) * np.array([1, 0, -1])
        schedule.observe(Sample(index, 0, 0, np.zeros(3), np.ones(3), frequency_hz, None))
    schedule.job(1, 121.0, Mock())
    schedule.digest(Finding(1, modes=modes), 121.0)


def predicting(designed, low, high):
    return replace(designed.controller.status().design, modes=[mode(low, high)])


def true_damping(bench):
    poles = FilteredLoop(bench.model, bench.controller.gains.speed, 1 / RATE).poles()
    return damping_ratios(poles[poles.imag > 1]).min()


def test_one_gain_changes_at_one_whole_second_with_no_ramp(designed):
    start, changed = designed.updates[1:3]
    np.testing.assert_array_equal(start.gains.speed, START)
    np.testing.assert_array_equal(changed.gains.speed, [[-220, 0, 20]])
    assert changed.ramp_s == 0
    assert changed.activate_s == round(changed.activate_s)
    assert changed.activate_s >= start.activate_s + start.ramp_s + 120


@pytest.mark.slow
def test_a_grid_that_is_as_the_paper_assumes_is_damped_and_verified(verified):
    status = verified.controller.status()
    assert status.verified and status.settled
    assert true_damping(verified) > 0.07
    assert not status.design.gains.angle.any()
    assert status.open_modes[0].damping_ratio == pytest.approx(0.032, abs=0.025)
    assert verified.verified.design is status.design


@pytest.mark.parametrize(
    ("model", "meter", "shortfall"),
    [
        ((0.1, 0.16), [(0.11, 0.19)], None),
        ((0.1, 0.16), [(0.08, 0.19)], "is uncertain"),
        ((0.1, 0.16), [(0.11, 0.19), (0.05, 0.09)], "short of the target"),
        ((0.06, 0.12), [(0.11, 0.19)], "the recipe's model"),
        ((0.1, 0.16), [], "no mode of the band shows"),
    ],
)
def test_the_target_is_claimed_only_if_meter_and_model_both_show_it(
    designed, model, meter, shortfall
):
    schedule = judged(predicting(designed, *model), [mode(*each) for each in meter])
    assert schedule.wanted.speed.any()
    assert schedule.claim.meets_target == ("verified" in schedule.activity) == (shortfall is None)
    assert shortfall in schedule.design.shortfall if shortfall else not schedule.design.shortfall


def test_gains_under_which_no_mode_shows_go_unless_the_swing_has_fallen(designed):
    schedule = judged(predicting(designed, 0.1, 0.16), [], swing=0.9)
    assert "rolled back" in schedule.activity and not schedule.wanted.speed.any()


@pytest.mark.parametrize(("again", "kept"), [((0.11, 0.19), True), ((0.0, 0.03), False)])
def test_a_weak_mode_in_a_much_calmer_swing_is_read_again_before_the_gains_go(
    designed, again, kept
):
    design = predicting(designed, 0.1, 0.16)
    schedule = judged(design, [mode(0.0, 0.03)])
    assert schedule.wanted.speed.any() and not schedule.settled
    read(schedule, 0.005, [mode(*again)])
    assert schedule.settled and schedule.wanted.speed.any() == kept
    assert not judged(design, [mode(0.0, 0.03)], swing=0.9).wanted.speed.any()


@pytest.mark.parametrize(
    "news", [Finding(2, modes=[mode(0.05, 0.09)]), Finding(2, change="an angle moved")]
)
def test_the_claim_ends_with_a_reading_under_the_target_or_a_change_of_the_grid(designed, news):
    schedule = judged(predicting(designed, 0.1, 0.16), [mode(0.11, 0.19)], adapt=False)
    schedule.digest(Finding(2, modes=[mode(0.07, 0.19)]), 200.0)
    assert schedule.claim.meets_target
    schedule.digest(news, 300.0)
    assert not schedule.claim.meets_target and "verified" not in schedule.activity
    assert schedule.wanted.speed.any()


def test_a_change_of_ten_percent_is_refused_and_the_starting_gain_withdrawn():
    bench = Bench(setup(change_percent=10)).until("watching").run(5)
    status = bench.controller.status()
    assert "refused: the change of gains is lost in the noise" in status.activity
    assert status.settled and status.design is None
    assert not bench.controller.gains.speed.any()


def test_a_converter_that_is_offline_gets_no_design():
    bench = Bench(setup())
    bench.wiring = 0
    assert "lost in the noise" in bench.until("watching").controller.status().activity


@pytest.mark.parametrize("wiring", [-0.1, -0.4, -1], ids=["weaker", "undamped", "unstable"])
def test_a_design_that_lowers_the_measured_damping_is_rolled_back(designed, wiring):
    bench = copy.deepcopy(designed)
    bench.wiring = wiring
    status = bench.run(140).controller.status()
    assert bench.verified is None
    assert status.state == "tripped" or "rolled back" in status.activity
    assert status.power_pu == [0]


def test_a_starting_gain_that_destabilises_the_grid_is_taken_away():
    bench = Bench(setup(start_gains=((30.0, 0.0, -30.0),))).until("identifying").run(100)
    assert bench.controller.state == "tripped" or not bench.controller.gains.speed.any()


def test_a_well_damped_grid_gets_no_gains():
    bench = Bench(setup(), chain(damping=1.5)).until("watching")
    assert bench.controller.status().settled
    assert not any(update.gains.speed.any() for update in bench.updates)


def test_in_shadow_no_window_runs_until_it_is_armed():
    bench = Bench(setup(armed=False)).run(300)
    assert not bench.updates
    bench.controller.order("arm")
    assert "first window" in bench.run(100).controller.status().activity


@pytest.mark.slow
def test_a_new_operating_point_starts_the_recipe_again(verified):
    bench = copy.deepcopy(verified)
    bench.shift_rad[0] = 0.2
    bench.until("listening", 60).run(10)
    assert not bench.controller.gains.speed.any()
    bench.until("identifying: the first window").until("identifying: the second window")
    # Whether a design comes of two windows is a matter of chance.
    status = bench.until("watching").run(10).controller.status()
    assert status.verified == bench.controller.gains.speed.any()


def test_without_adapt_the_gains_stay_when_the_grid_changes():
    bench = Bench(setup(adapt=False)).until("watching")
    gains, bench.shift_rad[0] = bench.controller.gains, 0.2
    bench.run(90)
    assert any(event.kind == "change" for event in bench.events)
    assert bench.controller.gains is gains and gains.speed.any()


@pytest.mark.slow
def test_a_restart_verifies_the_last_gains_without_a_new_experiment(verified):
    bench = Bench(provable(), seed=1, offered=verified.verified).until("watching")
    assert bench.controller.status().verified
    assert bench.updates[1].gains is verified.verified.design.gains


def test_a_window_marks_lost_frames_and_loses_no_turn_across_them():
    window = Window(setup())
    for index, common_rad in ((7, 3.0), (8, 3.1), (11, -1.0)):
        angles = np.angle(np.exp(1j * (common_rad + np.array([0.01 * index, 2.0, 0.0]))))
        window.add(Sample(index, 0, 0, angles, np.ones(3), np.full(3, 60.6), np.zeros(3)))
    states = window.states()
    np.testing.assert_allclose(states[:5, 0], [0, 0.01, np.nan, np.nan, 0.04], atol=1e-12)
    np.testing.assert_allclose(states[4, 2:], 0.01)


@pytest.mark.parametrize(
    ("gains", "message"),
    [(0.0, "row 1 of the gains is zero"), (((1.0, 2.0),), f"1 rows of {len(SITES)} gains")],
)
def test_starting_gains_that_cannot_serve_are_refused(gains, message):
    with pytest.raises(InputError, match=f"control.paper.start_gains.*{message}"):
        Controller(setup(start_gains=gains))


def test_a_rig_with_a_word_among_its_starting_gains_is_refused():
    with pytest.raises(InputError, match=r"control\.paper\.start_gains.*a list of rows"):
        load_rig("kundur").changed({"control": {"paper": {"start_gains": [[1, "a"]]}}})


def test_reactive_gains_need_a_site_for_each_power_and_one_more():
    rig = load_rig("kundur").changed({"control": {"method": "paper", "reactive": True}})
    with pytest.raises(InputError, match="4 sites and 4 powers"):
        Controller(rig.setup)


@pytest.mark.parametrize("name", ["kundur", "ieee68"])
def test_the_default_starting_gain_costs_a_shipped_rig_under_half_a_point(name):
    run = VirtualRun(load_rig(name))
    paper, linear = run.rig.control.paper, run.plant.linearise()
    shape = len(run.rig.converters), len(run.rig.sites)
    changed = paper.start_gains * (1 + paper.change_percent / 100) * np.eye(*shape)
    modes = run.simulation.true_modes(linear, as_gains(changed, shape[0]), 0.1)
    assert modes.stable
    assert modes.least_damping > run.true_modes(closed=False).least_damping - 0.005
