"""hil emulate and hil run as real processes on loopback."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from support.journals import VERSION_1
from support.rigs import Started, emulating, private_sockets, write_rig
from support.waiting import wait_for

from firmware_bridge.fleet import Fleet
from hil.journal import JournalReader
from hil.rig.rig import load_rig
from hil.runtime.orders import operator
from hil.studies.demo import run_demo

# Loads a third as restless as usual, so that the first design does not depend on luck.
HASTY = {"control": {"listen_s": 10}, "plant": {"loads": {"share": 0.003}}}

STEPS_THE_CLOCK_ON_SIGUSR1 = """
import signal, time
true_time, true_time_ns, step_s = time.time, time.time_ns, [0]
time.time = lambda: true_time() + step_s[0]
time.time_ns = lambda: true_time_ns() + step_s[0] * 10**9
signal.signal(signal.SIGUSR1, lambda *_: step_s.__setitem__(0, -3600))
"""


@pytest.fixture(autouse=True)
def _sockets():
    with private_sockets():
        yield


@pytest.fixture(scope="module")
def earlier_journal(tmp_path_factory):
    """Of a run that ended with verified gains."""
    path = tmp_path_factory.mktemp("earlier") / "run.journal"
    rig = load_rig("kundur").changed(HASTY).changed({"plant": {"fault_bus": None}})
    assert run_demo(rig, 1, path).status.verified
    return path


def commanding(status):
    """Every converter itself reports power."""
    return all(abs(each["power_pu"] or 0) > 0.02 for each in status["converters"])


def outputs_pu(rig):
    async def read():
        async with Fleet(load_rig(rig).endpoints, 4, 2, timeout_s=2) as fleet:
            return [health.power_pu for health in fleet.health()]

    return asyncio.run(read())


@pytest.mark.slow
def test_two_processes_close_the_loop_and_the_journal_replays(hil, tmp_path):
    rig = write_rig(tmp_path, "kundur", HASTY)
    with Started("run", rig, "--json") as run:
        run.until_logged("connection refused")
        with emulating(rig) as plant:
            run.until_status(lambda status: status["predicted_modes"], patience_s=600)
            plant.until(lambda: "3.0 % with the gains" not in plant.log.splitlines()[-1])
            summary, truth = run.finish(), plant.finish()
    assert truth["stable"]
    assert truth["least_damping_open"] < 0.031
    assert truth["least_damping_closed"] > 0.09
    assert summary["latency"]["frames"] > 1000
    assert hil("replay", tmp_path / summary["journal"]).returncode == 0


def kill_the_design_process(run):
    report = "the design process failed: it was ended by signal 9"
    before = run.log.count(report)
    (designer,) = run.until(psutil.Process(run.process.pid).children)
    designer.kill()
    run.until(lambda: run.log.count(report) > before)


@pytest.mark.slow
def test_once_armed_it_outlives_faults_of_the_host_and_sigterm_ramps_it_down(hil, tmp_path):
    rig = write_rig(tmp_path, "kundur", HASTY, {"control": {"armed": False}})
    with Started("run", rig, "--json", prelude=STEPS_THE_CLOCK_ON_SIGUSR1) as run:
        run.until_logged("not armed")
        # Only a finding of the next design process can start the probe.
        kill_the_design_process(run)
        with emulating(rig):
            assert "only monitors" in hil("status").stdout
            assert hil("reset", rig).returncode == 2
            assert "in use by another hil run" in hil("run", rig).stderr
            assert json.loads(hil("arm", "--json", "--by", "Kari").stdout)["state"] == "holding"
            before_s = run.until_status(commanding)["time_s"]

            run.process.send_signal(signal.SIGUSR1)
            kill_the_design_process(run)
            run.until_status(lambda status: status["time_s"] > before_s + 3)
            run.until_status(lambda status: status["level"] == 1 and commanding(status))
            run.finish()
    with JournalReader(tmp_path / "kundur.journal") as journal:
        events = journal.run().events()
        levels = [level for part in journal.run().stretches() for level in part.commands["level"]]
    texts = [event.text for event in events]
    assert {"stopping: received SIGTERM", "shadow: the run is ending"} <= set(texts)
    orders = [event.text for event in events if event.kind == "order"]
    assert orders[0].startswith(f"reset, by {operator()}, was refused")
    assert orders[1:] == [f"arm, by {operator('Kari')}"]
    assert min(event.time_s for event in events) > 1e9
    assert levels[-1] == 0
    assert len({level for level in levels[-40:] if 0 < level < 1}) >= 10


@pytest.mark.slow
def test_after_kill_9_the_converters_fade_and_a_restart_is_offered_the_gains(
    earlier_journal, tmp_path
):
    rig = write_rig(tmp_path, "kundur", HASTY)
    shutil.copy(earlier_journal, tmp_path / "kundur.journal")
    with emulating(rig):
        with Started("run", rig) as run:
            run.until_status(commanding)
            assert "the last run's verified gains" in run.log
            run.process.kill()
        wait_for(lambda: outputs_pu(rig) == [0, 0])
        with Started("run", rig) as again:
            again.until_logged("the last run's verified gains")
            again.until_status(lambda status: status["state"] == "active")


@pytest.mark.slow
def test_the_cortex_m4_target_runs_the_gains_in_the_loop(program, earlier_journal, tmp_path):
    program("qemu-system-arm"), program("arm-none-eabi-gcc")
    rig = write_rig(tmp_path, "kundur-qemu", HASTY)
    shutil.copy(earlier_journal, tmp_path / "kundur-qemu.journal")
    with emulating(rig) as plant, Started("run", rig, "--json") as run:
        run.until(lambda: "takes effect" in run.log.partition("fit fresh data")[2])
        sent_s = run.until_status(lambda status: status["predicted_modes"])["time_s"]
        run.until_status(lambda status: status["time_s"] > sent_s + 6 and status["level"] == 1)
        run.until_status(commanding)
        summary, truth = run.finish(), plant.finish()
    assert summary["state"] != "tripped"
    assert summary["converters"][0]["reboots"] == 0
    assert 0.02 < truth["peak_power_pu"]["VSC7"] <= 1


def test_status_shows_the_single_lag_model_of_the_running_loop(hil, tmp_path):
    rig = write_rig(tmp_path, "kundur", {"control": {"armed": False}})
    with Started("run", rig) as run:
        before = run.until_status(lambda _: True)["single_lag"]
        with emulating(rig):
            run.until_status(lambda status: status["single_lag"]["matrix"])
            model = json.loads(hil("status", "--json").stdout)["single_lag"]
    assert (before["matrix"], before["problem"]) == (None, "the window holds too few samples")
    assert model["states"][2:4] == ["G3.speed", "G1.angle"]
    assert model["refresh_hz"] == pytest.approx(30)
    # So short a window may have no logarithm from one frame to the next.
    assert model["problem"] or np.shape(model["matrix"]) == (6, 6)


def test_a_link_too_slow_for_the_frames_is_refused_at_the_start(hil, tmp_path):
    slow = {"converters": {"VSC7": {"url": f"modbus-rtu://{tmp_path}/port?baud=9600"}}}
    done = hil("run", write_rig(tmp_path, "kundur", slow), cwd=tmp_path)
    assert done.returncode == 2
    assert "VSC7" in done.stderr and "9600 baud" in done.stderr
    assert not list(tmp_path.glob("*.journal"))


def test_a_run_that_does_not_settle_in_its_time_has_missed(hil, tmp_path):
    rig = write_rig(tmp_path, "kundur", {"runtime": {"journal": False}})
    done = hil("run", rig, "--until-settled", "--duration", 0.2, "--json", cwd=tmp_path)
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["state"], summary["journal"]) == (1, "holding", None)
    assert not any(site["usable"] for site in summary["sites"])


def test_a_run_whose_journal_lost_frames_says_so_in_its_exit_status(tmp_path):
    full_disk = """
import sqlite3, hil.journal.store
def refuse(*_): raise sqlite3.OperationalError("database or disk is full")
hil.journal.store.Store.save = refuse
"""
    with Started("run", write_rig(tmp_path), "--duration", 0.2, prelude=full_disk) as run:
        assert run.process.wait(120) == 4


@pytest.mark.parametrize("command", [["--version"], ["replay", VERSION_1, "--json"]])
def test_a_closed_pipe_is_not_taken_for_a_lockout(command):
    read_end, write_end = os.pipe()
    os.close(read_end)
    with os.fdopen(write_end) as pipe:
        call = [sys.executable, "-m", "hil", *command]
        done = subprocess.run(call, stdout=pipe, stderr=subprocess.PIPE, text=True, timeout=120)
    assert (done.returncode, "Error" in done.stderr) == (141, False)
