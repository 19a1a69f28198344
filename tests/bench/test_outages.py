import numpy as np
import pytest

from hil.bench.timeline import Timeline
from hil.bench.virtual import VirtualRun
from hil.design.law import Gains
from hil.errors import InputError
from hil.plant import ConverterOutage, Emulator, LineOutage, PmuOutage, load_case
from hil.rig.rig import load_rig

SPEED = np.array([[-100.0, -100, 100, 100], [100, 100, -100, -100]])


def run_with(*events, **plant):
    return VirtualRun(load_rig("kundur").changed({"plant": {"events": events, **plant}}), seed=1)


def said(run):
    return " ".join(event.text for event in run.events)


def damping(run, speed):
    gains = Gains(speed, 0 * speed, 0 * speed)
    return run.simulation.true_modes(run.plant.linearise(), gains, 0.1).least_damping


def test_a_dead_pmu_is_missed_until_the_last_of_its_outages_ends():
    outage = {"kind": "pmu_outage", "site": "G2", "duration_s": 1}
    run, dead_s = run_with(outage | {"at_s": 1}, outage | {"at_s": 1.5}), []
    run.run(3, lambda run: run.simulation.out.sites and dead_s.append(run.time_s))
    assert (dead_s[0], dead_s[-1], len(dead_s)) == pytest.approx((1, 2.5 - 1 / 30, 45))
    assert "PMU G2" in said(run)
    assert "PMU G1" not in said(run)


def test_a_stream_whose_sites_are_all_dead_sends_nothing():
    run = run_with(*({"kind": "pmu_outage", "site": f"G{k}", "at_s": 0} for k in (1, 2, 3, 4)))
    simulation = run.simulation
    assert simulation.streams["pdc"].frame(simulation.report(0, run.measurement)) == b""


@pytest.mark.parametrize("answers", [False, True])
def test_a_converter_that_is_out_gives_nothing_and_returns(answers):
    outage = {"kind": "converter_outage", "converter": "VSC7", "answers": answers}
    run = run_with(outage | {"at_s": 1, "duration_s": 2})
    run.run(2)
    assert [health.reachable for health in run.fleet.health()] == [answers, True]
    for expected in ([0, 0.5], [0.5, 0.5]):
        run.simulation.command([0.5, 0.5], [0, 0], 0)
        run.plant.advance(0.3)
        assert run.plant.converter_power_pu == pytest.approx(expected, abs=1e-3)
        run.run(2)
    assert all(health.reachable for health in run.fleet.health())


def test_the_true_damping_leaves_out_a_converter_that_is_out():
    whole, run = run_with(), run_with({"kind": "converter_outage", "converter": "VSC7", "at_s": 0})
    assert damping(run, SPEED) == pytest.approx(damping(whole, SPEED * [[0], [1]]))
    assert abs(damping(run, SPEED) - damping(whole, SPEED)) > 0.005


def test_the_true_damping_takes_nothing_from_a_dead_site():
    whole, run = run_with(), run_with({"kind": "pmu_outage", "site": "G1", "at_s": 0})
    others = SPEED[:, 1:] - SPEED[:, 1:].mean(axis=1, keepdims=True)
    assert damping(run, SPEED) == pytest.approx(damping(whole, np.pad(others, ((0, 0), (1, 0)))))


def test_the_timeline_marks_each_outage_and_its_end():
    run = run_with(
        {"kind": "stabiliser_outage", "at_s": 1, "duration_s": 1},
        {"kind": "pmu_outage", "site": "G1", "at_s": 3},
    )
    timeline = Timeline(run)
    run.run(4, timeline.follow)
    entries = timeline.as_json()
    assert [entry["time_s"] for entry in entries] == [0, 1, 2, 3]
    without = run_with(stabilisers=False).true_modes().least_damping
    first = entries[0]["least_damping"]
    assert without < first - 0.02
    found = [entry["least_damping"] for entry in entries]
    assert found == pytest.approx([first, without, first, first], abs=1e-6)


@pytest.mark.parametrize(
    ("event", "plant", "complaint"),
    [
        ({"kind": "pmu_outage", "site": "G9"}, {}, "no site 'G9'; it has G1"),
        ({"kind": "converter_outage", "converter": "X"}, {}, "no converter 'X'; it has VSC7"),
        ({"kind": "stabiliser_outage", "machine": "G9"}, {}, "no machine 'G9'"),
        ({"kind": "stabiliser_outage"}, {"stabilisers": False}, "no working stabiliser"),
    ],
)
def test_an_outage_of_what_is_not_there_is_refused(event, plant, complaint):
    with pytest.raises(InputError, match=f"rig kundur: plant: .*{complaint}"):
        run_with(event | {"at_s": 5}, **plant)


def test_events_are_refused_all_together():
    simulation = run_with().simulation
    with pytest.raises(InputError):
        simulation.schedule(PmuOutage(at_s=0, site="G1"), LineOutage(at_s=0, from_bus=1, to_bus=4))
    assert not simulation.out.sites


def test_a_bare_grid_does_not_swallow_an_outage_of_a_device():
    with pytest.raises(InputError, match="rig's devices"):
        Emulator(load_case("kundur")).schedule(ConverterOutage(at_s=0, converter="VSC7"))
