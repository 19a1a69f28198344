import json
import re
import shutil
from urllib.request import ProxyHandler, build_opener

import pytest
from support.journals import VERSION_1, eventful, record
from support.rigs import Started, emulating, private_sockets, write_rig


def test_the_latest_run_is_taken_unless_another_is_named(tmp_path, hil):
    first = record(tmp_path / "j", eventful)
    second = record(tmp_path / "j", lambda run: run.run(1))
    latest = hil("replay", tmp_path / "j")
    assert (latest.returncode, latest.stdout.split()[0]) == (0, str(len(second.commands)))
    assert "--run chooses from 1 to 2" in latest.stderr
    named = json.loads(hil("replay", tmp_path / "j", "--run", 1, "--json").stdout)
    assert (named["run"], named["same"], named["exact"]) == (1, True, len(first.commands))


@pytest.mark.slow
def test_a_real_time_run_can_be_watched_killed_and_replayed(tmp_path, hil):
    rig, options = write_rig(tmp_path), ("--dashboard-address", "127.0.0.1:0")
    with private_sockets(), emulating(rig), Started("run", rig, *options) as controller:
        url = controller.until(lambda: re.search(r"Dashboard: (\S+)\n", controller.log))[1]

        def frames():
            with build_opener(ProxyHandler({})).open(f"{url}metrics", timeout=120) as answer:
                count = re.search(rb'frames_total{source="pdc"} (\d+)', answer.read())
            return int(count[1]) if count else 0

        controller.until(lambda: frames() > 150)
    result = json.loads(hil("replay", tmp_path / "kundur.journal", "--json").stdout)
    assert result["same"]
    assert result["exact"] > 50


def test_a_replay_with_nothing_to_compare_does_not_pass(hil):
    done = hil("replay", VERSION_1, "--run", 1)
    assert done.returncode == 2
    assert "its start is gone" in done.stderr


@pytest.mark.parametrize("command", ["replay", "report", "export"])
def test_a_file_that_is_no_journal_is_bad_input(tmp_path, hil, command):
    path = tmp_path / "notes.txt"
    path.write_text("not a database, but long enough to be looked at " * 50)
    done = hil(command, path)
    assert (done.returncode, done.stderr) == (2, f"hil: {path} is not a journal\n")
    assert list(tmp_path.iterdir()) == [path]


def test_a_report_goes_beside_its_journal_and_never_over_it(tmp_path, hil):
    path = shutil.copy(VERSION_1, tmp_path / "bench 1?.journal")
    assert hil("report", path, "--run", 1).returncode == 0
    assert "Which converter reaches which mode" in (tmp_path / "bench 1?.html").read_text()
    assert hil("report", path, "--out", path).returncode == 2
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_an_export_replaces_an_earlier_export_but_no_other_recording(tmp_path, hil):
    own = tmp_path / "recording.csv"
    own.write_text("the user's own")
    assert hil("export", VERSION_1, "--out", tmp_path).returncode == 2
    assert own.read_text() == "the user's own"
    own.unlink()
    assert [hil("export", VERSION_1, "--out", tmp_path).returncode for _ in range(2)] == [0, 0]
