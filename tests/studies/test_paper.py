import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from hil.plant import Modes
from hil.studies.paper import as_written, cases, plots
from hil.studies.paper.disturbances import FAULT, STEP
from hil.studies.paper.grids import CLASSICAL, inter_area_damping
from hil.studies.paper.running import Outcome


@pytest.fixture(scope="module")
def trials():
    return as_written.from_windows(CLASSICAL, True, (10, 500), seed=1)


def modes(inter_area, local=0.05):
    return Modes(np.array([3 * (1j - inter_area), 9 * (1j - local)]))


def outcome(*laws, state="active", swing_left=0.5):
    status = SimpleNamespace(state=state, settled=True, design=None, activity="")
    response = SimpleNamespace(swing_left=swing_left)
    return Outcome(status, modes(0.04), list(laws), {STEP: response, FAULT: response})


@pytest.mark.parametrize("reactive", [False, True])
def test_exact_covariances_give_the_68_bus_grids_matrices_and_damp_its_inter_area_modes(reactive):
    recovery = as_written.from_exact_covariances(reactive)
    assert cases.exact_case("exact", recovery).passed
    assert len(recovery.gains) == (6 if reactive else 3)
    assert inter_area_damping(recovery.closed_loop) == pytest.approx(0.1, abs=0.005)


def test_the_error_in_b_falls_with_the_size_of_the_change(trials):
    small, large = (trial.recovery.error("inputs") for trial in trials)
    assert small > 10
    assert large < small / 20


def test_a_wrong_b_that_the_check_would_accept_fails_its_case(trials):
    assert cases.unguarded_case("", trials[:1]).passed
    assert not cases.unguarded_case("", [replace(trials[0], judged_error=0.1)]).passed
    assert not cases.exact_case("", trials[0].recovery).passed


def test_a_response_is_to_the_disturbance_alone_and_good_gains_calm_it(trials):
    for response in trials[1].responses.values():
        assert not response.closed_deg[response.time_s < 0.99].any()
        assert np.abs(response.open_deg).max() > 1
        assert response.swing_left < 1


def test_a_case_has_a_row_plain_figures_and_plots(trials):
    case = cases.unguarded_case("name", trials)
    assert len(cases.row(case)) == len(cases.HEADER)
    assert json.loads(json.dumps(case.figures, allow_nan=False))["runs"] == 2
    page = "".join([*plots.matrices(trials[0].recovery), *plots.disturbances(trials[0].responses)])
    assert page.count("<figure") == 10


@pytest.mark.parametrize(
    ("run", "harmless", "damps"),
    [
        (outcome(modes(0.12)), True, True),
        (outcome(modes(0.04)), True, False),
        (outcome(modes(0.12), swing_left=1.1), True, False),
        (outcome(modes(0.12, local=0.02), modes(0.12)), False, False),
        (outcome(modes(0.12), state="tripped"), False, False),
    ],
    ids=["damped", "no gains", "swings more", "an earlier law harmed", "tripped"],
)
def test_a_running_controller_is_judged_on_every_law_it_installed(run, harmless, damps):
    assert cases.running_case("", [run], cases.HARMLESS).passed == harmless
    assert cases.running_case("", [run], cases.DAMPS).passed == damps
