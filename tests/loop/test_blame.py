"""Events name the true cause, and have a true time."""

import pytest

from hil.bench.virtual import EPOCH_S, Tampering, VirtualRun
from hil.loop.loop import Ordered, Tick
from hil.rig.rig import load_rig

RIG = load_rig("kundur")


class Silence(Tampering):
    def frame(self, run, source, data):
        return b""


@pytest.fixture
def run():
    run = VirtualRun(RIG)
    run.run(4)
    return run


@pytest.mark.parametrize(
    ("late_s", "reason"), [(0.001, "no PMU data is coming"), (0.8, "this computer stalled for 0.9")]
)
def test_a_stalled_host_is_told_from_silent_pmus(run, late_s, reason):
    run.loop.take(Tick(run.loop.deadline_s + late_s))
    assert run.controller.status().reason.startswith(reason)


def test_a_silence_that_outlasts_a_stall_is_the_pmus_own(run):
    run.loop.take(Tick(run.loop.deadline_s + 0.8))
    for _ in range(40):
        run.loop.take(Tick(run.loop.deadline_s))
    assert run.controller.status().reason == "no PMU data is coming"


def test_events_are_dated_before_the_first_sample_and_through_a_silence():
    run = VirtualRun(RIG)
    run.order("disarm")
    run.run(1)
    run.tampering = Silence()
    run.run(9)
    run.order("arm")
    orders = [event.time_s - EPOCH_S for event in run.events if event.kind == "order"]
    assert orders == pytest.approx([0, 10], abs=0.15)


@pytest.mark.parametrize(
    ("by", "texts"),
    [
        ("Kari", ["disarm, by Kari", "shadow: disarm ordered by Kari"]),
        (None, ["shadow: the run is ending"]),
    ],
)
def test_only_an_order_is_put_down_to_a_person(run, by, texts):
    assert [event.text for event in run.loop.take(Ordered("disarm", by))] == texts


@pytest.mark.parametrize(("lag_s", "late"), [(0.01, False), (0.1, True)])
def test_a_standby_is_late_only_if_it_would_be_too_late_to_help(lag_s, late):
    sites = [{"name": name, "backup": {"source": "spare"}} for name in RIG.site_names]
    rig = RIG.changed({"sources": {"pdc": {"sites": sites}, "spare": {"url": "tcp://127.0.0.1:1"}}})
    run, receiver, arrivals = VirtualRun(rig), rig.receiver(), []
    for source, stream in run.simulation.streams.items():
        receiver.feed(source, b"".join(stream.encoder.configuration_frames()), 0.0)
        for frame in range(90):
            data = stream.frame(run.simulation.report(30 * EPOCH_S + frame, run.measurement))
            arrivals.append((frame / 30 + lag_s * (source == "spare"), source, data))
    for at_s, source, data in sorted(arrivals):
        receiver.feed(source, data, at_s)
    assert receiver.counts["spare"].late > 80 if late else receiver.counts["spare"].late <= 1
