"""hil init and hil check, against hil emulate."""

import json

import pytest
from support.rigs import emulating, private_sockets, write_rig

from hil.rig.rig import load_rig

ONE_PMU_ON_EACH_TRANSPORT = {
    "pdc": {"sites": ["G1"]},
    "udp": {"url": "udp://127.0.0.1:1?id=2", "sites": [{"name": "G2", "station": 22}]},
    "both": {"url": "tcp+udp://127.0.0.1:2?data_port=3", "sites": [{"name": "G3", "phasor": "VA"}]},
    "push": {"url": "spontaneous://127.0.0.1:4", "sites": [{"name": "G4", "station": "East"}]},
}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    changes = {"sources": ONE_PMU_ON_EACH_TRANSPORT, "grid": {"wait_s": 0.5}}
    path = write_rig(tmp_path_factory.mktemp("bench"), "kundur", changes)
    with private_sockets(), emulating(path) as plant:
        yield load_rig(path)
        assert plant.finish()["peak_power_pu"] == {"VSC7": 0, "VSC9": 0}


def check(hil, folder, rig):
    """The checks that were missed, but for those of timing, which a busy machine spoils."""
    (folder / "checked.toml").write_text(rig.text)
    done = hil("check", folder / "checked.toml", "--listen", 1, "--json")
    result = json.loads(done.stdout)
    assert done.returncode == (0 if result["passed"] else 1)
    checks = {(each["subject"], each["name"]): each for each in result["checks"]}
    return checks, {
        place: each
        for place, each in checks.items()
        if not each["passed"] and each["name"] not in ("jitter", "latency", "loss")
    }


@pytest.mark.slow
def test_a_rig_written_from_live_streams_passes_its_checks(hil, rig, tmp_path):
    options = [word for each in rig.sources.values() for word in ("--from", each.url)]
    options += [word for each in rig.endpoints for word in ("--converter", each.url)]
    assert hil("init", *options, cwd=tmp_path).returncode == 0
    written = load_rig(tmp_path / "rig.toml")
    assert written.site_names == ("G1", "G2", "G3", "East")

    patient = {"grid": {"wait_s": 0.5}, "runtime": {"converter_timeout_s": 2}}
    checks, missed = check(hil, tmp_path, written.changed(patient))
    assert missed == {}
    assert checks["sites", "usable"]["detail"] == "4 of 4 found and valid, clocks locked"
    assert checks["converter converter2", "limits"]["detail"] == "reads back ±1 pu and 20 pu/s"


def test_each_mistake_in_a_rig_is_found_with_what_to_mend(hil, rig, tmp_path):
    only_the_first = dict.fromkeys(ONE_PMU_ON_EACH_TRANSPORT) | {"pdc": {"sites": ["G1", "G9"]}}
    mistakes = {
        "grid": {"nominal_hz": 50},
        "sources": only_the_first,
        "converters": {
            "VSC7": {"limit_pu": 2.0},
            "VSC9": {"url": f"modbus-rtu://{tmp_path}/unplugged"},
            "slow": {"url": f"modbus-rtu://{tmp_path}/slow?baud=1200", "limit_pu": 1.0},
        },
    }
    _, missed = check(hil, tmp_path, rig.changed(mistakes))
    assert missed["source pdc", "nominal frequency"]["mend"] == "correct grid.nominal_hz"
    assert "there is no station 'G9'; the stream has 'G1'" in missed["sites", "found"]["detail"]
    assert "converters.VSC7.limit_pu is 2" in missed["converter VSC7", "limits"]["detail"]
    assert "converters.VSC9.url" in missed["converter VSC9", "reachable"]["mend"]
    assert "1200 baud" in missed["converter slow", "set-up"]["detail"]


def test_a_second_emulator_says_that_the_port_is_in_use(hil, rig):
    done = hil("emulate", rig.folder / "kundur.toml")
    assert done.returncode == 2
    assert f"cannot serve {rig.sources['pdc'].url}: address already in use" in done.stderr


@pytest.mark.slow
def test_pulses_show_a_converters_sign(hil, tmp_path):
    quiet = {"plant": {"loads": {"share": 0.002}}, "converters": {"VSC9": None}}
    rig = write_rig(tmp_path, "kundur", quiet)
    with private_sockets(), emulating(rig) as plant:
        done = hil("check", rig, "--pulse", "--listen", 0.5)
        truth = plant.finish()
    assert "ok    converter VSC7, sign: positive power advances the angle" in done.stdout
    assert 0.01 < truth["peak_power_pu"]["VSC7"] < 0.2001
    assert truth["power_pu"]["VSC7"] == 0


def test_init_replaces_a_file_only_when_told_to(hil, tmp_path):
    (tmp_path / "pilot.toml").write_text("mine")
    command = "init", tmp_path / "pilot.toml", "--template", "field-pilot"
    refused = hil(*command)
    assert (refused.returncode, (tmp_path / "pilot.toml").read_text()) == (2, "mine")
    assert "--force" in refused.stderr
    assert not (tmp_path / "pilot.service").exists()

    assert hil(*command, "--force").returncode == 0
    assert (tmp_path / "pilot.toml").read_text() == load_rig("field-pilot").text
    assert "hil run" in (tmp_path / "pilot.service").read_text()


@pytest.mark.parametrize(("template", "command"), [("ieee68", "demo"), ("serial-bench", "check")])
def test_init_names_the_next_command_that_suits_the_template(hil, tmp_path, template, command):
    done = hil("init", "mine.toml", "--template", template, cwd=tmp_path)
    assert done.stdout.endswith(f"hil {command} mine.toml\n")
