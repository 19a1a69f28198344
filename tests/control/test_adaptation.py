"""The schedule in closed loop, judged by the plant's own modes."""

from dataclasses import replace

import numpy as np
import pytest
from support.probed import probed, record_from

from hil.bench.virtual import EPOCH_S, Tampering, VirtualRun
from hil.control.authority import Authority
from hil.control.jobs import Evidence, Prepare, Review, Watch
from hil.control.messages import Finding
from hil.design import second_opinion
from hil.design.designer import Designer
from hil.design.law import Gains
from hil.design.reserves import Lost
from hil.errors import Refusal
from hil.plant import ForcedOscillation, GenerationStep, LineOutage, PmuOutage
from hil.rig.rig import load_rig
from hil.studies import adaptive
from hil.studies.faults.audit import acting_modes


def started(changes=None, seed=1, offered=None):
    return VirtualRun(load_rig("kundur").changed(changes or {}), seed, offered)


def texts(run, kind):
    return [event.text for event in run.events if event.kind == kind]


def new_dispatch(run):
    run.plant.schedule(
        GenerationStep(at_s=0, machine="G1", share=-0.25),
        GenerationStep(at_s=0, machine="G3", share=0.25),
    )


@pytest.fixture(scope="module")
def _settled():
    run = started()
    assert run.run_until_settled(600)
    run.run(1)  # the supervisor follows the schedule a frame later
    return run


@pytest.fixture
def settled(_settled):
    return _settled.branch()


@pytest.mark.slow
def test_an_unchanged_grid_is_left_alone(settled):
    gains, events = settled.controller.gains, len(settled.events)
    settled.run(900)
    assert settled.controller.gains is gains
    assert settled.events[events:] == []
    assert not settled.command.probe_pu.any()


def test_under_a_reserve_law_the_modes_are_not_read_from_data_before_the_law(settled):
    watches = []

    class Noting(Tampering):
        def job(self, run, job):
            watches.extend([job] * isinstance(job, Watch))
            return Finding(job.number) if isinstance(job, Watch) else job.run()

    settled.tampering = Noting()
    settled.run(30)
    settled.simulation.schedule(PmuOutage(at_s=0, site="G4"))
    settled.run(110)
    assert settled.controller.status().reserve_for
    assert watches and not any(job.metering and not job.closed_s for job in watches)


def test_a_forced_swing_that_saturates_the_law_is_not_read_as_lost_damping(settled):
    settled.run(60)
    settled.simulation.schedule(
        ForcedOscillation(at_s=0, machine="G3", frequency_hz=0.63, amplitude_pu=1.8, duration_s=45)
    )
    settled.run(90)
    assert "to its limit" in " ".join(texts(settled, "alarm"))
    assert texts(settled, "change") == []


@pytest.mark.parametrize(("low", "afresh"), [(-0.002, True), (0.02, False)])
def test_a_test_starts_afresh_if_the_damping_that_it_had_found_is_gone(low, afresh):
    run = started()
    while not run.controller.acting:
        run.run(1)

    class Fallen(Tampering):
        def job(self, run, job):
            found = job.run()
            if not isinstance(job, Review):
                return found
            claim = replace(found.claim, interval=(low, 1.0))
            return replace(found, claim=claim, design=None, verdict="short")

    run.tampering = Fallen()
    run.run(70)
    assert len(texts(run, "change")) == afresh
    assert run.controller.acting


def test_nothing_is_shown_of_a_law_that_uses_a_site_which_the_fit_lacks(settled):
    record = record_from(probed()[1])
    angles_rad = record.angles_rad.copy()
    angles_rad[100:, 1] = np.nan
    findings = [
        Review(1, Evidence(settled.rig.setup, each), settled.controller.gains, 0, False).run()
        for each in (record, replace(record, angles_rad=angles_rad))
    ]
    assert [each.provisional for each in findings] == [False, True]


def test_no_law_is_condemned_on_the_first_seconds_after_a_change(settled):
    record, gains = record_from(probed()[1]), settled.controller.gains
    backwards = Gains(-gains.speed / 20, -gains.angle / 20, gains.reactive)
    findings = [
        Review(1, Evidence(settled.rig.setup, record.last(each), record), backwards, 0, False).run()
        for each in (5, 15)
    ]
    assert [each.verdict for each in findings] == ["short", "harmful"]
    assert findings[0].design is None


def test_after_a_change_a_site_that_has_died_does_not_void_the_newest_data():
    record, setup = record_from(probed()[1]), load_rig("kundur").setup
    new = record.last(60)
    dead, brief = new.angles_rad.copy(), new.angles_rad.copy()
    dead[-220:, 1] = brief[-100:, 1] = np.nan
    fits = [
        Evidence(setup, replace(new, angles_rad=each), record).designer().fit
        for each in (dead, brief)
    ]
    assert [list(fit.sites) for fit in fits] == [[True, False, True, True], [True] * 4]
    assert fits[0].usable_s > 55


def test_a_reserve_outlives_its_law_only_while_a_rough_fit_offers_no_other(settled):
    record, gains, lost = record_from(probed()[1]), settled.controller.gains, Lost(("G1",))
    exact, rough = (
        Evidence(settled.rig.setup, *each) for each in ([record], [record.last(30), record])
    )
    (standing,) = Prepare(1, exact, gains, (lost,)).run().reserves

    def prepared(evidence, law):
        return Prepare(2, evidence, law, (lost,), standing={lost: standing.gains}).run().reserves

    no_start = Gains.zero(2, 4)
    assert prepared(exact, no_start) == []
    assert prepared(rough, no_start)[0].gains.same_as(standing.gains)
    assert not prepared(rough, gains)[0].gains.same_as(standing.gains)


def told_of_a_change(run):
    learner, now_s = run.controller._learner, EPOCH_S + run.time_s
    learner.restart(learner.schedule.changed("an angle has moved", now_s, now_s - 2))
    return learner


@pytest.mark.parametrize("approval", [False, True])
def test_after_a_change_a_law_that_feeds_a_swing_is_halved_first_and_unasked(
    settled, approval, monkeypatch
):
    monkeypatch.setattr(Authority, "needs_approval", approval)
    full = settled.controller.acting
    learner = told_of_a_change(settled)
    learner.restart(learner.schedule.step_down("a swing grew", EPOCH_S + settled.time_s))
    settled.run(4)
    assert settled.controller.acting.speed == pytest.approx(full.speed / 2)
    learner.restart(learner.schedule.step_down("it grew on", EPOCH_S + settled.time_s))
    settled.run(1)
    assert settled.controller.acting is None


def test_a_halving_that_is_under_way_does_not_undo_the_operators_choice(settled):
    learner = told_of_a_change(settled)
    learner.restart(learner.schedule.step_down("a swing grew", EPOCH_S + settled.time_s))
    settled.run(1)
    learner.schedule.install(None)
    settled.run(15)
    assert settled.controller.acting is None


def test_after_a_change_the_first_design_waits_for_data_unless_the_swing_grows(settled):
    asked_s = []

    class Noting(Tampering):
        def job(self, run, job):
            asked_s.extend([run.time_s - start_s] * isinstance(job, Review))
            return Finding(job.number)

    start_s, settled.tampering = settled.time_s, Noting()
    learner = told_of_a_change(settled)
    settled.run(15)
    learner.schedule.note_growth()
    settled.run(15)
    assert asked_s == pytest.approx([15, 26], abs=0.2)


def test_a_provisional_model_withdraws_no_stable_law_that_it_cannot_replace(settled, monkeypatch):
    def refuse(*_):
        raise Refusal("no safe gain was found")

    monkeypatch.setattr(Designer, "design", refuse)
    record, gains = record_from(probed()[1]), settled.controller.gains
    backwards = Gains(-gains.speed / 20, -gains.angle / 20, gains.reactive)
    findings = [
        Review(1, Evidence(settled.rig.setup, *records), backwards, 0, False).run()
        for records in ((record.last(15), record), (record,))
    ]
    assert [each.verdict for each in findings] == ["short", "harmful"]


def test_a_new_dispatch_is_noticed_and_verified_again(settled):
    before = settled.verified
    new_dispatch(settled)
    outcome = adaptive.follow(settled, changed=True)
    (change,) = texts(settled, "change")
    assert "the angle from" in change
    assert settled.verified is not before
    assert outcome.always_stable and outcome.adaptive.least_damping >= 0.1


@pytest.mark.slow
def test_without_adapt_a_change_is_only_reported():
    run = started({"control": {"adapt": False}})
    run.run_until_settled(600)
    new_dispatch(run)
    run.run(120)
    assert texts(run, "change") and len(texts(run, "probe")) == 1


@pytest.mark.slow
def test_after_a_tie_outage_it_regains_what_a_fixed_law_loses():
    run = VirtualRun(load_rig("ieee68"), seed=1)
    assert adaptive.follow(run, changed=False).adaptive.least_damping >= 0.1
    run.plant.schedule(LineOutage(at_s=0, from_bus=53, to_bus=54))
    outcome = adaptive.follow(run, changed=True)
    assert outcome.always_stable
    assert outcome.fixed.least_damping < 0.1 <= outcome.adaptive.least_damping


@pytest.mark.slow
def test_a_grid_that_meets_the_target_is_not_probed_again():
    run = started({"control": {"target_damping": 0.01}})
    run.run(1200)
    assert len(texts(run, "probe")) <= 1
    assert not run.controller.gains.speed.any()


@pytest.mark.slow
def test_converters_that_do_not_act_get_no_gain_and_one_round_of_probing():
    run, probed = started(), []
    run.signs[:] = 0
    run.run(600, lambda run: probed.append(run.command.probe_pu if run.command else np.zeros(2)))
    assert "never reached the grid" in texts(run, "alarm")[-1]
    assert not run.controller.gains.speed.any()
    active = np.array(probed)[np.any(probed, axis=1)]
    assert 0.95 <= len(active) / 30 / run.rig.control.probe_round_s <= 1.02
    assert active.std(axis=0).max() <= 1.01 * run.rig.control.probe_rms_pu


def test_gains_that_prove_harmful_are_rolled_back():
    class SecondReviewCondemns(Tampering):
        def job(self, run, job):
            if isinstance(job, Review) and job.gains.speed.any():
                return Finding(job.number, verdict="harmful", refusal="no safe gain")
            return job.run()

    run = started()
    run.tampering = SecondReviewCondemns()
    run.run(100)
    assert run.controller.acting
    while not texts(run, "verify") and run.time_s < 160:
        run.step()
    assert texts(run, "verify")[0].startswith("rolled back")
    run.run(0.1)
    assert run.controller.acting is None
    run.run(10)
    assert not run.controller.gains.speed.any()


def test_in_shadow_the_modes_are_still_read():
    run = started({"control": {"armed": False}})
    run.run(400)
    assert run.controller.status().modes[0].frequency_hz == pytest.approx(0.627, abs=0.02)
    assert not run.power_pu.any()


def test_offered_gains_act_only_once_a_probe_has_borne_them_out(settled):
    run, probed_s = started(seed=2, offered=settled.verified), 0
    while not run.controller.acting and run.time_s < 200:
        run.run(1)
        probed_s += run.controller.state == "probing"
    assert probed_s >= 30
    assert run.controller.acting.same_as(settled.controller.gains)
    assert "are borne out" in texts(run, "design")[0]


@pytest.mark.slow
def test_offered_gains_never_act_through_converters_that_were_reversed_since(settled):
    run = started(seed=2, offered=settled.verified)
    run.signs[:] = -1
    while not run.controller.acting and run.time_s < 200:
        run.run(1)
    assert "does not bear them out" in texts(run, "design")[0]
    assert acting_modes(run).least_damping > run.true_modes(closed=False).least_damping


def test_offered_gains_are_not_used_on_another_grid(settled):
    run = started(seed=2, offered=settled.verified)
    new_dispatch(run)
    run.run(40)
    assert run.controller.acting is None
    assert "are not used" in texts(run, "change")[0]


def test_nothing_is_verified_by_a_model_that_lacks_a_weak_mode_of_the_whole_record(
    settled, monkeypatch
):
    evidence = Evidence(settled.rig.setup, record_from(probed()[1]))
    review = Review(1, evidence, settled.controller.gains, 150, False)
    monkeypatch.setattr(second_opinion, "objection_in_force", lambda *_: None)
    assert review.run().verdict == "holds"
    whole = evidence.designer().open_modes
    monkeypatch.setattr(Designer, "open_modes", [m for m in whole if m.frequency_hz > 0.8])
    claim = review.run().claim
    assert not claim.meets_target and "the model does not hold" in claim.remarks[0]
