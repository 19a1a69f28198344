from dataclasses import replace

import numpy as np
import pytest
from support.linear_cases import saved

from hil.bench.simulation import plant_settings
from hil.studies.grids import judged
from hil.studies.grids.draws import draw
from hil.studies.grids.scoring import Score

GOOD = Score(
    seed=1,
    grid="made up",
    machines=8,
    sites=8,
    converters=2,
    everywhere=True,
    time_s=300.0,
    in_step=True,
    stable=True,
    most_lost=0.001,
    open=0.02,
    closed=0.12,
    visible=0.12,
    claimed=True,
    claimed_least=0.125,
    interval=(0.1, 0.15),
    target=0.1,
    ours_on_truth=0.14,
    fielded=0.06,
)
MISSED = {"interval": (0.13, 0.15)}


def failed(count, change):
    """Of 60 runs, of which three miss with their intervals, as they should."""
    scores = [GOOD] * 57 + [replace(GOOD, **MISSED)] * 3
    scores[:count] = [replace(score, **change) for score in scores[:count]]
    return [case.name for case in judged(scores).cases if not case.passed]


@pytest.mark.parametrize(
    ("count", "change", "failing"),
    [
        (0, {}, []),
        (1, {"in_step": False}, ["stability"]),
        (1, {"stable": False}, ["stability"]),
        (1, {"most_lost": 0.006}, []),
        (2, {"most_lost": 0.006}, ["harm"]),
        (1, {"most_lost": 0.02}, ["harm"]),
        (1, {"visible": 0.079}, ["claims"]),
        (1, {"visible": 0.079, "claimed": False}, []),
        (1, {"claimed_least": 0.151}, ["claims"]),
        (1, {"claimed_least": 0.151, "everywhere": False}, []),
        (4, MISSED, ["intervals"]),
        (31, {"ours_on_truth": 0.17}, ["damping"]),
        (31, {"fielded": 0.12}, ["damping"]),
    ],
    ids=str,
)
def test_each_kind_of_bad_run_fails_its_own_test_and_no_other(count, change, failing):
    assert failed(count, change) == failing


def test_intervals_that_never_miss_are_too_wide():
    assert [case.name for case in judged([GOOD] * 100).cases if not case.passed] == ["intervals"]


def test_a_seed_always_draws_the_same_rig_and_grid():
    first, again, other = draw(3), draw(3), draw(4)
    assert first.rig.setup == again.rig.setup != other.rig.setup
    assert plant_settings(first.rig) == plant_settings(again.rig)
    assert np.array_equal(first.plant(1).linearise().a, again.plant(1).linearise().a)


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 21))]
)
def test_a_draw_is_within_the_stated_ranges(seed):
    drawn = draw(seed)
    rig, plant = drawn.rig, drawn.rig.plant
    assert 4 <= drawn.machines <= 60
    assert max(2, drawn.machines // 3) <= len(rig.sites) <= drawn.machines
    assert 1 <= len(rig.converters) <= 6
    assert all(0.5 <= limit_pu <= 10 for limit_pu in rig.setup.goal.limits_pu)
    assert 0.002 <= plant_settings(rig).loads.share <= 0.01
    assert 0.05 <= round(plant.pmu_delay_s + plant.link_delay_s, 6) <= 0.2
    assert rig.control.band_hz == (0.1, 1.0)


def test_a_case_file_that_is_given_is_drawn_too(tmp_path):
    files = [saved(tmp_path)]
    drawn = next(each for seed in range(20) if (each := draw(seed, files)).case.name == "ring")
    assert set(drawn.rig.sites) <= set(drawn.plant(1).site_names)
