"""Whole benches in real time, each part in a process of its own."""

import json

import pytest
from support.rigs import FORGIVING, emulating, private_sockets, write_rig

from hil.rig.files import shipped_rigs
from hil.rig.rig import load_rig

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _sockets():
    with private_sockets():
        yield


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
