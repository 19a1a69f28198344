"""Whole benches in real time, each part in a process of its own."""

import json
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from support.rigs import FORGIVING, Started, emulating, private_sockets, write_rig

from firmware_bridge.qemu import build_image
from firmware_bridge.registers import Limits, Nameplate
from hil.rig.files import shipped_rigs
from hil.rig.rig import load_rig

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
SETTLING_S = 900


@pytest.fixture(autouse=True)
def _sockets():
    with private_sockets():
        yield


@contextmanager
def running(*command):
    """In a session of its own, as in a terminal of its own: Linux shares out the CPU by session."""
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def free_ports(count):
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def settle(run):
    run.until_status(lambda status: status["settled"] and status["has_gains"], SETTLING_S)


def damp_kundur_through(tmp_path, hil, url, output):
    rig = write_rig(tmp_path, "controller-bench")
    vsc7 = {"url": url, "output": output}
    rig.write_text(load_rig(rig).changed({"converters": {"VSC7": vsc7}}).text)
    with emulating(rig) as plant, Started("run", rig, "--json") as run:
        settle(run)
        assert hil("disturb", "bus_fault", "bus=8", "reactance_pu=2").returncode == 0
        plant.until(lambda: "true least damping" in plant.log.partition("event: bus_fault")[2])
        truth = plant.finish()
    print(truth)
    path = truth["external"]["VSC7"]
    assert truth["acts"] and truth["stable"]
    assert truth["least_damping_open"] < 0.031
    assert truth["least_damping"] >= 0.1
    assert truth["peak_power_pu"]["VSC7"] > 0.05
    assert path["share"] == pytest.approx(1, abs=0.1)
    assert 0 < path["path_delay_s"] < path["loop_delay_s"]


def test_hil_converter_over_modbus_helps_to_damp_kundur(hil, tmp_path):
    with running(sys.executable, "-m", "hil", "converter", "--listen", "127.0.0.1:0") as converter:
        url = converter.stdout.readline().split()[-1]
        damp_kundur_through(tmp_path, hil, url, url)


def test_the_cortex_m4_target_over_its_uarts_helps_to_damp_kundur(hil, program, tmp_path):
    qemu, _ = program("qemu-system-arm"), program("arm-none-eabi-gcc")
    places = [f"127.0.0.1:{port}" for port in free_ports(2)]
    rtu, framed = (f"tcp:{place},server=on,wait=off,nodelay=on" for place in places)
    board = "-M", "mps2-an386", "-display", "none", "-monitor", "none", "-nic", "none"
    uarts = "-serial", rtu, "-serial", "null", "-serial", framed
    image = build_image(tmp_path, Limits(), Nameplate(1, 100.0))
    with running(qemu, *board, "-kernel", image, *uarts):
        url, output = (f"socket://{place}?baud=921600&timeout=0.5" for place in places)
        damp_kundur_through(tmp_path, hil, f"modbus-rtu://{url}", f"framed://{output}")


def test_andes_rings_down_at_the_target_through_packets(tmp_path):
    pytest.importorskip("andes")
    rig = write_rig(tmp_path, EXAMPLES / "andes.toml")
    pmu_port, packet_port, *_ = re.findall(r"127\.0\.0\.1:(\d+)", rig.read_text())
    options = "--pmu-port", pmu_port, "--packet-port", packet_port
    with running(sys.executable, EXAMPLES / "andes_in_the_loop.py", *options) as simulator:

        def said(word):
            return next(line for line in simulator.stdout if word in line)

        def ring():
            """From the first ring-down in which the simulator kept time, within three frames."""
            for _ in range(8):
                simulator.send_signal(signal.SIGUSR1)
                ringing = json.loads(said("ring_down"))
                print(ringing)
                if ringing["behind_s"] < 0.1:
                    break
            return ringing["ring_down"]

        said("streams at")
        # ANDES's own eigenvalue analysis gives 3.4 %.
        before = ring()
        assert before["damping_ratio"] == pytest.approx(0.034, abs=0.003)
        with Started("run", rig) as run:
            settle(run)
            after = ring()
    assert after["damping_ratio"] >= 0.1
    assert after["left"] < before["left"] / 3  # so no weaker, slower swing hides behind it


@pytest.mark.parametrize("name", [name for name in shipped_rigs() if not load_rig(name).plant])
def test_every_template_can_be_rehearsed(hil, name, tmp_path):
    rig = tmp_path / "mine.toml"
    rig.write_text(load_rig(name).changed(FORGIVING).text)
    done = hil("rehearse", rig, "--arm", "--duration", 12, "--json", "--out", tmp_path / "out")
    result = json.loads(done.stdout)
    assert (done.returncode, result["faults"]) == (0, [])
    assert result["controller"]["state"] == "active"
    assert (tmp_path / "out" / "mine.journal").is_file()
    assert "is not a rehearsal's" in hil("rehearse", rig, "--out", tmp_path).stderr


def test_hil_check_pulses_a_statcom_and_a_reversed_battery_through_one_packet(hil, tmp_path):
    url = "udp://127.0.0.1:7000?format=opal&slot="
    converters = {
        "VSC7": {"url": f"{url}0", "mode": "power", "reactive_only": True},
        "VSC9": {"url": f"{url}1", "mode": "power"},
    }
    rig = write_rig(tmp_path, "kundur", {"converters": converters})
    reversed_rig = tmp_path / "reversed.toml"
    reversed_rig.write_text(rig.read_text().replace("slot=1", "slot=1&scale=-1"))
    with emulating(rig):
        checks = json.loads(hil("check", reversed_rig, "--pulse", "--json").stdout)["checks"]
    found = {(each["subject"].split()[-1], each["name"]): each for each in checks}
    assert "gives no answer" in found["VSC7", "one way"]["detail"]
    assert "raises the voltage" in found["VSC7", "sign"]["detail"]
    assert (found["VSC7", "sign"]["passed"], found["VSC9", "sign"]["passed"]) == (True, False)
