"""Each task of the guide, typed in as its reader would, with the outcome that it promises."""

import json
import re
import shutil
import signal
import time
import tomllib
from urllib.request import ProxyHandler, build_opener

import pytest
from support.manual import ROOT, Reader, example

from hil.journal import last_verified

pytestmark = pytest.mark.slow

BENCH = "Put a converter controller on the bench"
VERIFYING_S, SETTLING_S = 240, 900
# Modes with more damping overlap and are gone in a few cycles, so a fit cannot tell them apart.
MOST_RESOLVED = 0.2
# Those of `hil check` that a busy machine spoils.
TIMING_CHECKS = {"jitter", "latency", "loss", "response", "writes"}


@pytest.fixture
def reader(tmp_path):
    with Reader(tmp_path) as reader:
        yield reader


def check_with_pulses(reader):
    checks = json.loads(reader.run("hil check", "--json", statuses=(0, 1)))["checks"]
    print(*checks, sep="\n")
    assert [
        each for each in checks if not each["passed"] and each["name"] not in TIMING_CHECKS
    ] == []
    assert sum(each["name"] == "sign" for each in checks) == 2


def settle(run):
    """Or, if verifying takes long, until it only listens. The plant judges the damping anyway."""
    late_s = time.monotonic() + VERIFYING_S

    def ready(status):
        listening = status["state"] == "active" and time.monotonic() > late_s
        return status["has_gains"] and (status["settled"] or listening)

    run.until_status(ready, SETTLING_S)


def assert_the_ring_down_agrees(result):
    """With the linearisation, on the weakest inter-area mode, with and without control."""
    for kind in ("open_modes", "closed_modes"):
        true, rung = (weakest_inter_area(modes[kind]) for modes in (result, result["ring_down"]))
        if true["damping_ratio"] < MOST_RESOLVED:
            assert rung == pytest.approx(true, abs=0.01)
        else:
            assert rung["damping_ratio"] > result["target_damping"]


def weakest_inter_area(modes):
    inter_area = (mode for mode in modes if mode["frequency_hz"] < 1)
    return min(inter_area, key=lambda mode: mode["damping_ratio"])


def test_the_demo_damps_the_grid_and_its_recording_shows_the_weak_mode(reader, tmp_path):
    reader.open("Try it")
    result = json.loads(reader.run("hil demo", "--json"))
    assert result["least_damping_open"] == pytest.approx(0.03, abs=0.002)
    assert result["least_damping_closed"] >= 0.10
    assert result["stable"] and result["claim"]["meets_target"]
    assert_the_ring_down_agrees(result)
    assert "<html" in (tmp_path / "out" / "report.html").read_text()
    assert last_verified(tmp_path / "out" / "run.journal").converters == ("VSC7", "VSC9")

    reader.open("Measure a recording")
    reader.run("hil export")
    weakest = weakest_inter_area(json.loads(reader.run("hil modes", "--json"))["modes"])
    assert weakest["frequency_hz"] == pytest.approx(0.627, abs=0.01)
    assert weakest["damping_ratio"] == pytest.approx(0.03, abs=0.015)
    assert "<html" in (tmp_path / "modes.html").read_text()


def test_in_real_time_the_dashboard_answers_and_the_fault_happens(reader):
    reader.open("In real time")
    reader.adapt("kundur")
    plant = reader.start("hil emulate")
    address = f"127.0.0.1:{reader.port('8050')}"
    run = reader.start("hil run", "--dashboard-address", address)
    run.until_status(lambda status: status["state"] == "active")
    assert "pdc: streaming" in reader.run("hil status")
    with build_opener(ProxyHandler({})).open(f"http://{address}/") as page:
        assert b"<html" in page.read()
    reader.run("hil disturb")
    plant.until_logged("event: bus_fault")


def test_ones_own_grid_is_damped_in_two_commands(reader, tmp_path):
    reader.open("Run your own grid")
    assert " MW" in reader.run("hil init")
    result = json.loads(reader.run("hil demo", "--json"))
    before, after = (
        weakest_inter_area(result[modes])["damping_ratio"]
        for modes in ("open_modes", "closed_modes")
    )
    assert result["stable"] and before < 0.05 and after >= 0.10
    assert_the_ring_down_agrees(result)
    assert (tmp_path / "mine" / "report.html").is_file()


def damp_kundur(reader, plant):
    run = reader.start("hil run")
    settle(run)
    seen = len(plant.log)
    # The line would go on to tell a share of the commands that is over a tenth from 1.
    plant.until(lambda: re.search(r"loop \d+ ms\)", plant.log[seen:]))
    truth = plant.finish()
    print(truth)
    path = truth["external"]["VSC7"]
    assert truth["acts"] and truth["stable"]
    assert truth["least_damping_open"] < 0.031
    assert truth["least_damping"] >= 0.1
    assert truth["peak_power_pu"]["VSC7"] > 0.05
    assert 0 < path["path_delay_s"] < path["loop_delay_s"]


@pytest.mark.paced
def test_hil_converter_over_modbus_helps_to_damp_kundur(reader):
    reader.open(BENCH)
    reader.run("hil init")
    reader.adapt("bench.toml")
    reader.start("hil converter")
    plant = reader.start("hil emulate", "--json")
    plant.until_logged("converter VSC7 is heard")
    check_with_pulses(reader)
    damp_kundur(reader, plant)


@pytest.mark.paced
def test_the_cortex_m4_target_over_its_uarts_helps_to_damp_kundur(reader, program, tmp_path):
    program("qemu-system-arm"), program("arm-none-eabi-gcc")
    shutil.copy(ROOT / "Makefile", tmp_path)
    shutil.copytree(ROOT / "csrc", tmp_path / "csrc")
    serial_line = "A real converter controller", "benches.md"
    reader.open(BENCH)
    reader.run("hil init")
    reader.adapt(
        "bench.toml", {"converters": {"VSC7": tomllib.loads(example(*serial_line, "toml"))}}
    )
    reader.skip("hil converter")
    reader.open(*serial_line)
    reader.run("make firmware")
    reader.start("qemu-system-arm")
    plant = reader.start("hil emulate", "--json")
    plant.until_logged("converter VSC7 is heard")
    reader.skip("hil check")
    damp_kundur(reader, plant)


@pytest.mark.paced
def test_andes_rings_down_at_the_target_through_packets(reader):
    pytest.importorskip("andes")
    reader.open("Close the loop on a simulator")
    reader.adapt("examples/andes.toml")
    ports = "--pmu-port", reader.port("4712"), "--packet-port", reader.port("7000")
    simulator = reader.start("python", *ports)
    pid = simulator.until(lambda: re.search(r"Process (\d+) ", simulator.output), SETTLING_S)[1]

    def ring(order=lambda: simulator.process.send_signal(signal.SIGUSR1)):
        seen = len(simulator.output)
        order()
        line = simulator.until(lambda: re.search(r"(.*)\n", simulator.output[seen:]))[1]
        print(line)
        return json.loads(line)

    before = ring()["ring_down"]
    assert before["damping_ratio"] == pytest.approx(0.034, abs=0.003)  # by ANDES's eigenvalues
    check_with_pulses(reader)
    settle(reader.start("hil run"))
    assert "andes: streaming" in reader.run("hil status")
    ringing = ring(lambda: reader.run("kill", PID=pid))
    # The loop is sound only while the simulator keeps time, within three frames.
    for _ in range(7):
        if ringing["behind_s"] >= 0.1:
            ringing = ring()
    after = ringing["ring_down"]
    assert after["damping_ratio"] >= 0.1
    assert after["left"] < before["left"] / 3  # so no weaker, slower swing hides behind it


@pytest.mark.paced
def test_in_a_pilot_no_test_starts_and_no_law_acts_without_an_order(reader, tmp_path):
    reader.open("Run a pilot")
    reader.run("hil init")
    reader.run("grep")
    reader.adapt("trial.toml")
    rehearsal = reader.start("hil rehearse")
    idle = rehearsal.until_status(lambda status: all(site["usable"] for site in status["sites"]))
    assert idle["state"] == "shadow"
    reader.run("hil arm")
    reader.run("hil probe")
    waiting = rehearsal.until_status(lambda status: status["proposal"], SETTLING_S)
    assert not waiting["has_gains"]
    assert "Predicted" in reader.run("hil status")
    reader.run("hil approve")
    rehearsal.until_status(lambda status: status["has_gains"])
    reader.run("hil report")
    assert "Control room" in next(tmp_path.glob("**/*.html")).read_text()
