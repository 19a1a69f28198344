"""One pass through each library that we need. `make floors` runs it on their oldest versions."""

import json
import re
from urllib.request import ProxyHandler, build_opener

import pytest
from support.rigs import Started, emulating, private_sockets, write_rig

from hil.api import load_rig, read_recording

pytestmark = pytest.mark.slow


def test_the_demo_damps_and_its_export_shows_modes(hil, tmp_path):
    assert json.loads(hil("demo", "kundur", "--json", cwd=tmp_path).stdout)["target_met"]
    assert hil("export", "out/run.journal", "--out", "test", cwd=tmp_path).returncode == 0
    done = hil("modes", "test/recording.csv", "--report", "modes.html", cwd=tmp_path)
    assert (done.returncode, "Hz" in done.stdout) == (0, True)


def test_a_bench_is_recorded_commanded_over_modbus_and_watched(hil, tmp_path):
    rig = write_rig(tmp_path, "kundur", {"control": {"listen_s": 10}})
    with private_sockets(), emulating(rig) as plant:
        hil("record", load_rig(rig).sources["pdc"].url, tmp_path / "pmus.csv", "--count", 10)
        assert "G1.freq" in read_recording(tmp_path / "pmus.csv").columns
        with Started("run", rig, "--dashboard-address", "127.0.0.1:0") as controller:
            url = controller.until(lambda: re.search(r"Dashboard: (\S+)\n", controller.log))[1]
            controller.until_status(lambda status: all(c["power_pu"] for c in status["converters"]))
            with build_opener(ProxyHandler({})).open(f"{url}metrics", timeout=120) as answer:
                assert b"wadc_gains_verified" in answer.read()
        assert plant.finish()["peak_power_pu"]["VSC7"] > 0
