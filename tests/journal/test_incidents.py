import comtrade
import numpy as np
import pytest
from support.journals import record, sql

from hil.bench.virtual import EPOCH_S, Tampering
from hil.control.messages import Event
from hil.journal import Journal, JournalReader
from hil.journal.comtrade import write_comtrade
from hil.loop.loop import Received
from hil.plant import BusFault
from hil.recordings import read_recording
from hil.rig.rig import load_rig

RIG = load_rig("kundur").changed({"grid": {"base_mva": 200}})
FAULT_S = 50


class Spoiled(Tampering):
    """A spike, which is no disturbance, and later two lost frames."""

    def report(self, run, report):
        if round(30 * run.time_s) != 30 * 45:
            return report
        angle_rad, frequency_hz = report.measurement.angle_rad, report.measurement.frequency_hz
        spike = np.eye(len(angle_rad))[1]
        wild = {"angle_rad": angle_rad + spike, "frequency_hz": frequency_hz + 3 * spike}
        return report._replace(measurement=report.measurement._replace(**wild))

    def job(self, run, job):
        return job.run() if run.time_s < 30 else None

    def frame(self, run, source, data):
        return b"" if 30 * 55 <= round(30 * run.time_s) < 30 * 55 + 2 else data


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    def drive(run):
        run.tampering = Spoiled()
        run.run(FAULT_S)
        run.plant.schedule(BusFault(at_s=0, bus=7))
        run.run(10)
        run.pmu_delay_s += 0.3
        run.run(48)

    return record(tmp_path_factory.mktemp("incidents") / "j", drive, RIG)


def incidents_of(run):
    return list(run.incidents(run.incident_kinds()))


def test_causes_that_overlap_make_one_incident_with_the_waveforms_around_them(made):
    with JournalReader(made.path) as journal:
        (incident,) = incidents_of(journal.run())
    assert (incident.kind, incident.causes[0].kind) == ("disturbance", "swing")
    assert any(each.text.startswith("holding") for each in incident.causes)
    assert FAULT_S <= incident.time_s - EPOCH_S < FAULT_S + 1.5
    time_s = incident.rows["time_s"]
    ends_s = incident.time_s - 20, incident.causes[-1].time_s + 40
    assert time_s[[0, -1]] == pytest.approx(ends_s, abs=0.1)
    kept = [each for each in made.samples if time_s[0] <= each.time_s <= time_s[-1]]
    assert np.array_equal(incident.rows["frequency_hz"], np.float32([s.frequency_hz for s in kept]))


def test_an_incident_outlasts_its_frames_and_can_still_be_exported(made, tmp_path, hil):
    path, rng = made.copy(tmp_path), np.random.default_rng(0)
    with Journal(path, RIG.changed({"runtime": {"journal_limit_mb": 2}}), lossless=True) as journal:
        for _ in range(4000):
            journal.tap(Received("pdc", rng.bytes(1000).replace(b"\xaa", b"."), 0.0), [])
    assert sql(path, "SELECT count(*) FROM blocks WHERE run = 1") == [(0,)]
    assert path.stat().st_size <= 2e6
    assert hil("export", path, "--run", 1, "--out", tmp_path).returncode == 0
    assert "a disturbance" in (tmp_path / "incident-1.hdr").read_text()


def test_when_room_is_short_a_lockout_is_kept_before_later_and_lighter_ones(made, tmp_path):
    small = RIG.changed({"runtime": {"journal_limit_mb": 1}})
    causes = {25: ("state", "tripped: growth")} | dict.fromkeys(range(90, 400, 65), ("change", ""))
    with Journal(tmp_path / "j", small, lossless=True) as journal:
        for frame in range(30 * 400):
            at, time_s = frame % 3000, EPOCH_S + frame / 30
            pair = [each[at]._replace(time_s=time_s) for each in (made.samples, made.commands)]
            events = [Event(time_s, *causes[frame / 30])] if frame / 30 in causes else []
            journal.tap(Received("pdc", b"", 0.0), pair + events)
    kinds = [kind for (kind,) in sql(tmp_path / "j", "SELECT kind FROM incidents ORDER BY id")]
    assert kinds[0] == "lockout"
    assert len(kinds) < len(causes)


def test_comtrade_gives_the_values_back_to_another_reader_and_to_ours(made, tmp_path):
    path = tmp_path / "incident.cfg"
    with JournalReader(made.path) as journal:
        (incident,) = incidents_of(journal.run())
        write_comtrade(journal.run(), incident, path)
    theirs = comtrade.load(str(path), use_double_precision=True)
    channels = dict(zip(theirs.analog_channel_ids, map(np.array, theirs.analog), strict=True))
    present, rows = np.isfinite(channels["G2.freq"]), incident.rows
    assert (~present).sum() == 2
    assert channels["G2.freq"][present] == pytest.approx(rows["frequency_hz"][:, 1], abs=2e-5)
    assert channels["VSC9.power"][present] == pytest.approx(200 * rows["power_pu"][:, 1], abs=1e-2)
    assert theirs.trigger_time == pytest.approx(20, abs=0.04)
    assert [(each[0], each[-1]) for each in theirs.status] == [(1, 0), (1, 0)]
    ours = read_recording(path)
    assert ours.time_s[0] == pytest.approx(rows["time_s"][0], abs=1e-3)
    assert ours.columns["G1.vang"][present] == pytest.approx(rows["angle_rad"][:, 0], abs=1e-4)


def test_a_journal_of_release_1_gains_the_table_when_a_run_is_added(made, tmp_path):
    sql(path := made.copy(tmp_path), "DROP TABLE incidents")
    with JournalReader(path) as journal:
        assert journal.run().incident_kinds() == {}
    record(path, lambda run: run.run(1))
    assert sql(path, "SELECT count(*) FROM incidents") == [(0,)]
