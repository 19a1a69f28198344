"""The operator's say, on the emulated grid. Designs come ready-made, so that the runs are short."""

from dataclasses import replace

import numpy as np
import pytest
from support.journals import record
from support.release1 import STORED

from hil.bench.virtual import Tampering, VirtualRun
from hil.control.messages import Event, Finding
from hil.errors import InputError
from hil.journal import JournalReader
from hil.journal.course import recent_probing
from hil.journal.export import write_designs
from hil.journal.replay import replay
from hil.loop.loop import Given, Ordered
from hil.plant import PmuOutage
from hil.rig.law import read_law
from hil.rig.rig import load_rig
from hil.view.run_report import RunStory

RIG = load_rig("kundur").changed({"grid": {"frames_per_s": 10}, "control": {"listen_s": 10}})
LAW = read_law(STORED / "law.json", RIG.setup)


def weaker(share):
    gains = LAW.gains
    return replace(LAW, gains=replace(gains, speed=share * gains.speed, angle=share * gains.angle))


class Bench:
    def __init__(self, offered=None, **control):
        self.run = VirtualRun(RIG.changed({"control": control}), 1, offered)
        self.controller = self.run.controller
        self.probes, self.outputs = [], []

    def go(self, seconds):
        def note(run):
            self.probes.append(abs(run.command.probe_pu).max() if run.command else 0)
            self.outputs.append(abs(run.power_pu).max())

        self.probes, self.outputs = [], []
        self.run.run(seconds, note)
        return np.count_nonzero(self.probes) / 10

    def order(self, order, value=None):
        self.take(Ordered(order, "Kari", value))

    def take(self, news):
        self.run._take(news, self.run.time_s)

    def design(self, design):
        """Answer the next job with it."""
        self.run.tampering = answering = _Answering(design)
        while answering.design:
            self.go(1)
        self.go(4)

    @property
    def told(self):
        return self.run.snapshot().as_json()


class _Answering(Tampering):
    def __init__(self, design):
        self.design = design

    def job(self, run, job):
        design, self.design = self.design, None
        return Finding(job.number, design=design)


def test_a_law_from_a_file_acts_unverified_where_probing_is_forbidden():
    bench = Bench(probing="never")
    bench.take(Given(LAW, "law.json", "Kari"))
    assert bench.go(40) == 0
    assert bench.controller.acting is LAW.gains
    told = bench.told
    assert (told["verified"], told["settled"], told["law_origin"]) == (False, True, "from law.json")
    assert bench.run.true_modes().least_damping > 2 * bench.run.true_modes(False).least_damping
    with pytest.raises(InputError, match="forbids probing"):
        bench.order("probe")


def test_a_law_from_a_file_is_supervised_and_never_returns_after_doing_harm():
    bench = Bench(probing="never")
    bench.take(Given(weaker(-3), "reversed.json", "Kari"))
    bench.go(10)
    assert bench.controller.acting
    while bench.controller.acting and bench.run.time_s < 120:
        bench.go(1)
    assert bench.controller.acting is None
    with pytest.raises(InputError, match="no earlier law"):
        bench.order("revert")


def test_on_order_it_probes_only_between_the_orders():
    bench = Bench(probing="on_order")
    assert bench.go(30) == 0
    assert bench.told["probing"]["waits_for"] == "only hil probe starts one"
    bench.order("probe")
    assert bench.go(10) > 9
    probing = bench.told["probing"]
    assert (probing["running"], probing["done_s"]) == (True, pytest.approx(10, abs=0.5))
    bench.order("stop")
    assert bench.go(20) < 3


def test_an_order_to_probe_does_not_outlast_a_disarming():
    bench = Bench(probing="on_order")
    bench.go(12)
    bench.order("probe")
    bench.go(2)
    bench.order("disarm")
    bench.go(5)
    with pytest.raises(InputError, match="hil arm first"):
        bench.order("probe")
    bench.order("arm")
    assert bench.go(10) == 0


def test_a_recorded_test_keeps_its_length_and_peak_and_changes_no_gains():
    bench = Bench(probing="on_order", probe_peak_mw=1)
    bench.go(12)
    bench.order("record", 20)
    assert bench.go(40) == pytest.approx(22, abs=1.5)
    assert 0.005 < max(bench.probes) <= 0.01 * (1 + 1e-9)
    assert bench.controller.gains.is_zero
    assert any("hil export --start 12 --end 32" in event.text for event in bench.run.events)


@pytest.mark.slow
def test_the_budget_and_the_hours_end_a_test():
    bench = Bench(probe_budget_s=15)
    assert 10 < bench.go(45) <= 15
    with pytest.raises(InputError, match="used up"):
        bench.order("record", 10)
    bench = Bench(probe_hours="23:00-00:01")
    bench.go(60)
    assert (any(bench.probes), bench.go(15)) == (True, 0)


def test_no_gain_acts_before_its_approval_and_one_order_takes_it_back():
    bench, second = Bench(approval=True, probing="never"), weaker(0.5)
    bench.design(LAW)
    bench.go(15)
    assert (max(bench.outputs), bench.told["proposal"]["number"]) == (0, 1)
    with pytest.raises(InputError, match="design 1 is waiting, not 2"):
        bench.order("approve", 2)
    bench.order("approve", 1)
    bench.design(second)
    assert bench.controller.acting is LAW.gains
    (converter, _) = bench.told["proposal"]["converters"]
    assert converter["new_pu_hz"] == pytest.approx(converter["old_pu_hz"] / 2)
    for order, gains in (("approve", second.gains), ("revert", LAW.gains)):
        bench.order(order)
        bench.go(12)
        assert bench.controller.acting is gains


def test_a_rejected_or_outdated_design_cannot_be_approved():
    bench = Bench(approval=True)
    bench.design(LAW)
    bench.order("reject")
    assert bench.go(10) == 0
    bench.design(LAW)
    bench.controller.outbox.append(Event(bench.told["time_s"], "change", "an angle has moved"))
    bench.controller._account()
    with pytest.raises(InputError, match="no design is waiting"):
        bench.order("approve")


@pytest.mark.slow
def test_a_given_law_outlasts_a_long_outage_and_is_measured_by_ambient_swings():
    bench = Bench(probing="never")
    bench.take(Given(LAW, "law.json", "Kari"))
    bench.go(400)
    damping = bench.told["damping"]
    assert (damping["basis"], damping["ambient"]) == ("with control", True)
    bench.run.simulation.schedule(PmuOutage(at_s=0, site="G2", duration_s=45))
    bench.go(40)
    assert bench.controller.acting is None
    bench.go(15)
    assert bench.controller.acting is LAW.gains


@pytest.mark.slow
def test_the_method_reaches_its_target_by_approvals_alone_and_its_reserves_follow():
    run = VirtualRun(load_rig("kundur").changed({"control": {"approval": True}}), 1)
    approved = [None]
    while not run.controller.status().settled and run.time_s < 1500:
        run.run(1)
        assert any(run.controller.acting is gains for gains in approved)
        if proposal := run.controller.authority.proposal:
            run.run(10)
            assert run.controller.acting is not proposal.design.gains
            approved.append(proposal.design.gains)
            run.order("approve")
    assert run.controller.status().verified
    run.run(20)
    run.simulation.schedule(PmuOutage(at_s=0, site="G2"))
    run.run(3)
    assert run.controller.status().reserve_for == ["PMU G2"]


def test_orders_and_a_given_law_replay_and_the_probing_is_remembered(tmp_path):
    def drive(run):
        run._take(Given(LAW, "law.json", "Kari"), 0.0)
        run.run(12)
        run._take(Ordered("record", "Kari", 10.0), run.time_s)
        run.run(15)

    made = record(tmp_path / "j", drive, RIG.changed({"control": {"probing": "on_order"}}))
    with JournalReader(made.path) as journal:
        assert replay(journal.run()).exact == len(made.commands)
        report = "".join(RunStory(journal.run()).evidence())
        write_designs(journal.run(), tmp_path / "designs.json", tmp_path / "designs.mat")
        orders = [event.text for event in journal.run().events() if event.kind == "order"]
    assert read_law(tmp_path, RIG.setup).gains.speed == pytest.approx(LAW.gains.speed)
    assert orders == ["run the law in law.json, by Kari", "record a test of 10 s, by Kari"]
    assert "came from the file law.json" in report
    ((start_s, end_s),) = recent_probing(made.path)
    assert end_s - start_s == pytest.approx(10, abs=0.3)
