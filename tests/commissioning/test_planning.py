"""`hil init --case`: its figures against the plant's own model, and the rig that it writes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from support.linear_cases import saved

from hil.bench.virtual import VirtualRun
from hil.commissioning import planning
from hil.commissioning.planned_rig import planned_text
from hil.commissioning.planning import plan_rig
from hil.errors import InputError
from hil.plant import Emulator, LoadNoise, load_case
from hil.plant.hold import holds
from hil.rig.rig import load_rig, parse_rig

DATA = Path(__file__).parents[2] / "examples"


def test_a_hold_is_how_far_a_small_gain_moves_the_pole():
    linear = Emulator(load_case("kundur")).linearise()
    found = holds(linear, LoadNoise())
    centred = linear.c[0] - linear.c[:4].mean(axis=0)
    moved = np.linalg.eigvals(linear.a + 1e-3 * np.outer(linear.b[:, 1], centred))
    shift = moved[abs(moved - found.poles[0]).argmin()] - found.poles[0]
    assert shift == pytest.approx(1e-3 * found.push[0, 1] * found.shape[0, 0], rel=0.01)


def test_the_power_for_a_damping_is_what_the_loads_then_draw():
    found = holds(Emulator(load_case("kundur")).linearise(), LoadNoise()).of_modes(np.array([0]))
    (pole,), b = found.poles, found.push[0]
    decay = 0.15 * abs(pole)
    gain = -(decay + pole.real) * b.conj() / (abs(b) ** 2).sum()
    closed = np.array([[pole + b @ gain]])
    variance = solve_continuous_lyapunov(closed, -found.noise[:, None] + 0j).real.item()
    expected = abs(gain) * np.sqrt(2 * variance)
    assert found.power_rms_pu([0, 1], np.array([0.15]))[0] == pytest.approx(expected)


def test_kundur_gets_a_converter_in_each_area_and_none_mid_tie():
    plan = plan_rig("kundur")
    assert plan.aimed == [pytest.approx((0.627, 0.03), abs=0.002)]
    assert {each.bus for each in plan.converters if each.chosen} == {5, 11}
    assert plan.converters[-1].bus == 8
    assert [each.bus for each in plan_rig("kundur", buses=[7, 9]).converters] == [7, 9]


def test_a_shortlist_keeps_the_best_bus_of_every_mode(monkeypatch):
    def best(shortlist):
        monkeypatch.setattr(planning, "_SHORTLIST", shortlist)
        plan = plan_rig("ieee68")
        return [max(plan.converters, key=lambda each: each.holds[at]).bus for at in range(3)]

    assert best(18) == best(64)


def test_a_linear_case_gives_a_rig_that_runs(tmp_path):
    path = saved(tmp_path)
    text = planned_text(plan_rig(str(path)), str(path), None, tmp_path)
    assert 'case = "ring.npz"' in text
    run = VirtualRun(parse_rig(text, "ring", tmp_path))
    assert set(run.rig.converters) == {"B1", "B2"}
    assert run.rig.grid.nominal_hz == 50


def test_psse_files_with_unknown_models_give_a_rig_that_says_so(hil, tmp_path):
    shutil.copy(DATA / "two_area.raw", tmp_path / "my grid.raw")
    (tmp_path / "models.dyr").write_text((DATA / "two_area.dyr").read_text() + "2 'HYGOV' 1 1 /")
    options = "--case", "my grid.raw", "--dyr", "models.dyr"
    done = hil("init", "rigs/mine.toml", *options, cwd=tmp_path)
    assert "left out these models: HYGOV" in done.stdout
    assert " MW" in done.stdout
    rig = load_rig(tmp_path / "rigs" / "mine.toml")
    assert (rig.plant.case, rig.plant.skip_unknown) == ("../my grid.raw", True)
    assert VirtualRun(rig).true_modes().stable


def test_a_bus_that_is_not_there_is_named():
    with pytest.raises(InputError, match="has no bus 70"):
        plan_rig("kundur", buses=[70])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pes39", "brazil7", "nordic44"])
def test_two_commands_raise_the_inter_area_damping(hil, reference_data, tmp_path, name):
    hil("init", "my.toml", "--case", reference_data / "grids" / f"{name}.raw", cwd=tmp_path)
    result = json.loads(hil("demo", "my.toml", "--json", cwd=tmp_path, timeout=1200).stdout)
    before, after = (
        min(mode["damping_ratio"] for mode in result[modes] if mode["frequency_hz"] < 0.9)
        for modes in ("open_modes", "closed_modes")
    )
    assert result["stable"]
    assert after > before + 0.02


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"Bp": np.zeros((6, 2))}, "no converter moves"),
        ({"C": np.zeros((3, 6))}, "no site sees"),
        ({"Bload": np.zeros((6, 3))}, "no load stirs"),
        ({"A": -np.eye(6)}, "nothing to damp"),
    ],
)
def test_a_grid_that_cannot_be_planned_for_is_explained(tmp_path, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        plan_rig(str(saved(tmp_path, **changes)))
