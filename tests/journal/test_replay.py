import json

import pytest
from support.journals import eventful, record, sql, whole_job

from hil.control.jobs import Review, Watch
from hil.journal import JournalReader, codec
from hil.journal.replay import WARM_UP_S, replay
from hil.rig.rig import load_rig


def replayed(path):
    with JournalReader(path) as journal:
        return replay(journal.run())


def nudge_power(path, row):
    """Change one recorded command of the last full block by a thousandth. Gives its time."""
    ((block, packed),) = sql(
        path, "SELECT id, commands FROM blocks WHERE takes > 20 ORDER BY id DESC LIMIT 1"
    )
    rows = codec.unpack_rows(packed, codec.command_layout(load_rig("kundur").setup)).copy()
    rows["power_pu"][row, 1] += 1e-3
    sql(path, "UPDATE blocks SET commands = ? WHERE id = ?", codec.pack_rows(rows), block)
    return rows["time_s"][row]


def test_gives_the_same_commands_without_designing_again(monkeypatch):
    made = whole_job()
    for job in (Review, Watch):
        monkeypatch.setattr(job, "run", lambda _: pytest.fail("a job was run"))
    result = replayed(made.path)
    assert (result.exact, result.partial, result.difference) == (len(made.commands), 0, None)


def test_follows_orders_and_silences(tmp_path):
    made = record(tmp_path / "j", eventful)
    assert len(made.commands) > len(made.samples)
    assert replayed(made.path).exact == len(made.commands)


def test_names_the_first_difference(tmp_path, hil):
    made = record(tmp_path / "j", lambda run: run.run(3))
    time_s = nudge_power(made.path, 7)
    done = hil("replay", made.path, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["same"]) == (1, False)
    assert result["difference"] == {
        "time_s": time_s,
        "text": "power_pu of VSC9 was 0.001 in the run and is 0 in the replay",
    }
    assert made.commands[result["exact"]].time_s == time_s


def test_notices_gains_that_differ(tmp_path):
    path = record(tmp_path / "j", eventful).path
    sql(
        path,
        "UPDATE records SET json = json_set(json, '$.gains.speed[0][0]', 5) WHERE kind = 'update'",
    )
    assert replayed(path).difference.text == "the gain updates differ"


def test_notices_a_controller_that_decides_otherwise(tmp_path):
    path = record(tmp_path / "j", eventful).path
    sql(path, "UPDATE runs SET rig_text = replace(rig_text, 'armed = true', 'armed = false')")
    assert replayed(path).difference


@pytest.mark.slow
def test_after_rotation_checks_the_way_from_frames_to_power(tmp_path, hil):
    rig = load_rig("kundur").changed({"runtime": {"journal_limit_mb": 1}})
    path = record(tmp_path / "j", lambda run: run.run(300), rig).path
    result = replayed(path)
    assert (result.exact, result.difference) == (0, None)
    assert result.partial > 1000
    assert result.unchecked >= WARM_UP_S * 30
    done = hil("replay", path)
    assert done.returncode == 0
    assert "rotated away" in done.stdout
    time_s = nudge_power(path, 3)
    assert replayed(path).difference.time_s == time_s


def test_is_exact_up_to_a_gap_and_partial_after_it(tmp_path):
    path = whole_job().copy(tmp_path)
    sql(path, "DELETE FROM blocks WHERE 600 BETWEEN take AND take + takes - 1")
    result = replayed(path)
    assert result.difference is None
    assert 300 < result.exact < 600 < result.partial


@pytest.mark.slow
def test_after_a_gap_a_reserve_law_for_a_lost_converter_is_followed(tmp_path):
    def drive(run):
        run.run_until_settled(900)
        run.run(20)
        run.fleet.links["VSC7"].cut(0)
        run.run(5)
        assert run.controller.status().reserve_for

    path = record(tmp_path / "j", drive).path
    sql(path, "DELETE FROM blocks WHERE 600 BETWEEN take AND take + takes - 1")
    assert replayed(path).difference is None
