import re
from importlib.resources import files
from pathlib import Path

import pytest

from hil.errors import InputError
from hil.plant import Emulator, load_case, open_loop_modes

KUNDUR = files("hil.plant").joinpath("cases/kundur.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "grid.toml"
    path.write_text("# Zürich\n" + KUNDUR, encoding=encoding, newline="\r\n")
    assert load_case(path) == load_case("kundur")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "has format version 2; this release reads up to 1"),
        ("version = 1", "version = ", "not valid TOML.*line 6"),
        ("h = 6.5", "h = -6.5", r"machines\[0\]\.h: should be greater"),
        ("h = 6.5", "h = nan", "finite number"),
        ("xd1 = 0.3", "xd1 = 0.3\nxd3 = 1", r"machines\[0\]\.xd3"),
        ("td02 = 0.03", "", "subtransient machine G1 needs td02"),
        ("xl = 0.2", "xl = 0.3", "xl must be less"),
        ("to_bus = 5, x = 0.0166667", "to_bus = 5, x = 0", "branch 1-5 has no impedance"),
        ("to_bus = 5,", "to_bus = 50,", r"branches\[0\] names bus 50"),
        ('name = "G2"', 'name = "G1"', "machine G1 is listed 2 times"),
        ("slack_bus = 3", "slack_bus = 8", "slack_bus 8 has no machine"),
        ("{ number = 11 },", "{ number = 11 }, { number = 12 },", "bus 12 is cut off"),
        ("vmax = 1.0", "vmax = 0.5", "machine G1 cannot rest.*valve"),
        ("vrmax = 7.0", "vrmax = 1.0", "machine G1 cannot rest"),
        ("xl = 0.2", "xl = 0.2\ns10 = 0.3\ns12 = 0.1", "machine G1: no saturation curve"),
        ("tr = 0.01", "tr = 1e-6", "too short to emulate"),
    ],
)
def test_a_mistake_in_a_case_is_named(tmp_path, old, new, message):
    path = tmp_path / "grid.toml"
    path.write_text(KUNDUR.replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        Emulator(load_case(path))


def test_an_unknown_name_lists_the_shipped_cases():
    with pytest.raises(InputError, match="ieee68, kundur"):
        load_case("ieee86")


def test_the_manuals_example_case_runs(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "emulator.md").read_text(encoding="utf-8")
    path = tmp_path / "grid.toml"
    path.write_text(re.search(r"```toml\n(version.*?)```", manual, re.DOTALL)[1])
    assert open_loop_modes(Emulator(load_case(path)).linearise()).stable
