import pytest
from support.rigs import write_rig


def test_a_probe_lost_in_the_noise_is_refused_and_the_table_shows_no_change(hil, tmp_path):
    control = {"listen_s": 10, "probe_rms_pu": 1e-5, "probe_round_s": 60}
    rig = write_rig(tmp_path, "kundur", {"control": control, "plant": {"fault_bus": None}})
    done = hil("demo", rig, cwd=tmp_path)
    assert done.returncode == 3
    assert "0.627 Hz   3.0 %" in done.stdout
    assert "3.0 % before, 3.0 % after; the target of 10 % is missed" in done.stdout
    assert (tmp_path / "out" / "report.html").exists()


@pytest.mark.parametrize(
    ("plant", "message"),
    [(None, "no [plant] table"), ({"fault_bus": 99}, "plant.fault_bus: case kundur has no bus 99")],
)
def test_a_rig_that_cannot_be_shown_is_refused_before_any_work(hil, tmp_path, plant, message):
    rig = write_rig(tmp_path, "kundur", {"plant": plant})
    done = hil("demo", rig, "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [rig])
    assert message in done.stderr
