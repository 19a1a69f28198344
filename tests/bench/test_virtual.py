import numpy as np
import pytest

from hil.bench.virtual import EPOCH_S, JOB_S, Tampering, VirtualRun
from hil.control.messages import Command, Finding, State
from hil.control.schedule import Job
from hil.errors import InputError
from hil.loop.loop import ControlLoop, JobFailed, Received
from hil.plant import LoadStep
from hil.rig.rig import load_rig

KUNDUR = load_rig("kundur").changed({"control": {"listen_s": 10}})


@pytest.fixture(scope="module")
def _probing():
    run = VirtualRun(KUNDUR, seed=1)
    run.run(20)
    assert run.controller.state == State.PROBING
    return run


@pytest.fixture
def run(_probing):
    return _probing.branch()


def trace(run, duration_s):
    rows = []
    run.run(duration_s, lambda run: rows.append([*run.power_pu, *run.measurement.angle_rad]))
    return np.array(rows)


def test_a_seed_gives_one_run_and_another_seed_another():
    first, again, other = (trace(VirtualRun(KUNDUR, seed), 2) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_branch_runs_as_its_original_does_until_it_is_disturbed(run):
    same, disturbed = run.branch(), run.branch()
    disturbed.plant.schedule(LoadStep(at_s=run.time_s + 1, bus=7, share=0.02))
    original, changed = trace(run, 2), trace(disturbed, 2)
    assert np.array_equal(original, trace(same, 2))
    assert np.allclose(original[:29], changed[:29], rtol=0, atol=1e-6)
    assert not np.allclose(original[-1], changed[-1], rtol=0, atol=1e-4)


def test_the_taps_inputs_alone_give_the_same_commands_again():
    takes = []
    run = VirtualRun(KUNDUR, 1, tap=lambda news, outputs: takes.append((news, outputs)))
    run.run(16)
    run.tampering = Silence()
    run.run(1)
    run.order("disarm")
    again = ControlLoop(KUNDUR)

    def powers(outputs):
        return [each.power_pu.tolist() for each in outputs if isinstance(each, Command)]

    recorded = [powers(outputs) for _, outputs in takes]
    assert [powers(again.take(news)) for news, _ in takes] == recorded
    assert any(np.any(each) for each in recorded)


def test_of_a_burst_only_the_newest_command_is_delivered(run):
    class Hoards(Tampering):
        held = b""

        def frame(self, run, source, data):
            self.held += data
            return b""

    run.tampering = Hoards()
    run.run(0.1)
    delivered = []
    run.loop.deliver = delivered.append
    outputs = run.loop.take(Received("pdc", run.tampering.held, run.time_s + 0.03))
    commands = [each.time_s for each in outputs if isinstance(each, Command)]
    assert len(commands) == 3
    assert [each.time_s for each in delivered] == commands[-1:]


def test_a_branch_is_not_tapped():
    takes = []
    VirtualRun(KUNDUR, tap=lambda *take: takes.append(take)).branch().run(1)
    assert takes == []


@pytest.mark.parametrize(("pmu_delay_s", "link_delay_s"), [(0, 0), (0.06, 0.04), (1 / 30, 0.123)])
def test_a_command_reaches_the_grid_after_exactly_the_rigs_delay(pmu_delay_s, link_delay_s):
    delays = {"pmu_delay_s": pmu_delay_s, "link_delay_s": link_delay_s}
    run = VirtualRun(KUNDUR.changed({"plant": delays}), 1)
    while not run.power_pu.any():
        run.step()
    stamp_s, first_pu = run.command.time_s - EPOCH_S, run.power_pu[0]
    while not run.plant.converter_power_pu.any():
        run.step()
    # The converter's 20 ms lag tells how long the first command has acted.
    acted_s = -0.02 * np.log(1 - run.plant.converter_power_pu[0] / first_pu)
    assert run.time_s - acted_s - stamp_s == pytest.approx(pmu_delay_s + link_delay_s, abs=2e-4)


@pytest.mark.parametrize("mode", ["gains", "power"])
def test_the_firmware_puts_out_what_the_host_means(mode):
    run = VirtualRun(KUNDUR.changed({"converters": {"VSC9": {"mode": mode}}}), 1)
    run.run(18)
    assert abs(run.power_pu).min() > 1e-3
    assert run.power_pu == pytest.approx(run.command.power_pu, abs=1e-6)


def test_in_shadow_no_converter_moves():
    run = VirtualRun(KUNDUR.changed({"control": {"armed": False}}), 1)
    assert not trace(run, 16)[:, :2].any()


class Silence(Tampering):
    def frame(self, run, source, data):
        return b""


def test_when_frames_stop_the_output_is_withdrawn_and_comes_back_with_them(run):
    run.tampering = Silence()
    run.run(0.3)
    assert run.controller.state == State.HOLDING
    assert "no PMU data" in run.events[-1].text
    run.run(0.6)
    assert not run.power_pu.any()
    run.tampering = Tampering()
    run.run(2)
    assert run.controller.state == State.PROBING


def test_a_lost_gps_lock_travels_in_the_frames(run):
    class Unlocked(Tampering):
        def report(self, run, report):
            return report._replace(stat=np.array([0, 0x2000, 0, 0], np.uint16))

    run.tampering = Unlocked()
    run.run(0.5)
    assert run.events[-1].text.startswith("PMU G2 has lost its GPS lock")
    assert [site.quality for site in run.snapshot().sites][:2] == ["good", "unsynchronised"]


def test_a_cut_link_is_named(run):
    run.fleet.links["VSC9"].cut()
    run.run(0.5)
    assert run.events[-1].text == "converter VSC9 did not answer"
    assert run.controller.state == State.PROBING
    assert run.command.left_out == (list(KUNDUR.converters).index("VSC9"),)


def test_a_backup_source_carries_on_when_the_first_fails():
    sites = [{"name": name, "backup": {"source": "spare"}} for name in KUNDUR.sites]
    sources = {"pdc": {"sites": sites}, "spare": {"url": "udp://127.0.0.1?id=7"}}
    run = VirtualRun(KUNDUR.changed({"sources": sources}), 1)
    run.run(3)

    class FirstFails(Tampering):
        def frame(self, run, source, data):
            return data if source == "spare" else b""

    run.tampering = FirstFails()
    run.run(3)
    assert run.controller.state == State.ACTIVE
    assert {site.quality for site in run.snapshot().sites} == {"backup"}


def test_converters_fade_by_themselves_when_the_controller_dies(run):
    run.kill_controller()
    run.run(0.7)
    assert not run.power_pu.any()
    run.start_controller()
    run.run(4)
    assert run.controller.state == State.ACTIVE


def test_a_jobs_result_comes_a_fixed_time_later():
    times_s = {}

    def tap(news, outputs):
        for each in (news, *outputs):
            if isinstance(each, Job | Finding):
                times_s[isinstance(each, Finding)] = run.time_s

    run = VirtualRun(KUNDUR, 1, tap=tap)
    run.run(15)
    assert times_s[True] - times_s[False] == pytest.approx(JOB_S)


def test_a_failed_job_raises_an_alarm_and_control_goes_on(run):
    class Crashing(Tampering):
        def job(self, run, job):
            return JobFailed(job.number, "it was killed")

    run.tampering = Crashing()
    run.run(15)
    assert run.events[-1].text == "the design process failed: it was killed"
    assert run.controller.state == State.PROBING


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": None}, r"has no \[plant\] table"),
        ({"sources": {"pdc": {"sites": ["G1", "G7"]}}}, "plant: .*G7"),
        ({"plant": {"converters": [{"bus": 7}]}}, "the plant has no converter VSC9; it has VSC7"),
    ],
)
def test_a_plant_that_does_not_fit_the_rig_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        VirtualRun(KUNDUR.changed(changes))
