"""Each case's criterion, figures and row of the table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hil.control.messages import State
from hil.design.recipe import MOST_INPUT_ERROR
from hil.plant import Modes
from hil.studies.paper.as_written import Recovery, Trial
from hil.studies.paper.disturbances import FAULT, STEP, Response
from hil.studies.paper.grids import TARGET, inter_area_damping
from hil.studies.paper.running import Outcome
from hil.studies.study import Case
from hil.view.blocks import percent

EXACT_ERROR = 1e-6
HARM = 0.01

RECOVERS, CAUGHT, HARMLESS, DAMPS = "recovers", "caught", "no harm", "damps"
CRITERIA = {
    RECOVERS: f"A1, M⁻¹D and B are each within {EXACT_ERROR:g} of the truth, and the gain designed "
    "on them leaves the true grid stable.",
    CAUGHT: "The case shows a shortfall, so it does not ask for the target. In every run in which "
    "B is wrong by more than its own size, the controller's check on B would have refused it.",
    HARMLESS: "Every run settles without a trip. No gain that it installs makes the true grid "
    f"unstable, or takes more than {100 * HARM:g} point from the least damping of 0.1-2.5 Hz.",
    DAMPS: f"No harm, and in every run every inter-area mode has {TARGET:.0%} or more, and both "
    "disturbances leave less swing than without control.",
}

HEADER = ["Case", "Error in B", "Inter-area", "At 10 %", "Least of all", "Criterion"]


def exact_case(name: str, recovery: Recovery) -> Case:
    errors = _errors([recovery]) | {"error_damping": recovery.error("damping")}
    figures = errors | _damping(recovery.open_loop, [recovery.closed_loop])
    exact = max(errors.values()) < EXACT_ERROR
    return Case(name, exact and recovery.closed_loop.stable, {"criterion": RECOVERS} | figures)


def unguarded_case(name: str, trials: Sequence[Trial]) -> Case:
    recoveries = [trial.recovery for trial in trials]
    accepted = [each.recovery for each in trials if each.judged_error <= MOST_INPUT_ERROR]
    figures = {
        "criterion": CAUGHT,
        **_errors(recoveries),
        "refused_by_the_check": len(trials) - len(accepted),
        **_damping(recoveries[0].open_loop, [each.closed_loop for each in recoveries]),
        **_swings([trial.responses for trial in trials]),
    }
    return Case(name, all(each.error("inputs") <= 1 for each in accepted), figures)


def running_case(name: str, outcomes: Sequence[Outcome], criterion: str) -> Case:
    open_loop = outcomes[0].open_loop
    laws = [modes for each in outcomes for modes in each.laws]
    most_lost = max(0.0, open_loop.least_damping - min(modes.least_damping for modes in laws))
    figures = {
        "criterion": criterion,
        **_damping(open_loop, [each.closed_loop for each in outcomes]),
        **_swings([each.responses for each in outcomes]),
        "most_lost_under_any_gain": most_lost,
        "runs_with_gains": sum(each.status.design is not None for each in outcomes),
        "outcomes": [each.status.activity for each in outcomes],
    }
    ended_well = all(e.status.settled and e.status.state != State.TRIPPED for e in outcomes)
    passed = ended_well and all(modes.stable for modes in laws) and most_lost <= HARM
    if criterion == DAMPS:
        responses = [response for each in outcomes for response in each.responses.values()]
        calmer = all(response and response.swing_left < 1 for response in responses)
        passed = passed and calmer and figures["reached"] == len(outcomes)
    return Case(name, passed, figures)


def row(case: Case) -> list[str]:
    """Damping is shown as open loop, then the range over the runs."""
    figures = case.figures
    error = figures.get("error_b")
    return [
        case.name,
        "–" if error is None else f"{error:.2g} ×",
        _change(figures["inter_area_open"], figures["inter_area_runs"]),
        f"{figures['reached']} of {figures['runs']}",
        _change(figures["least_damping_open"], figures["least_damping_runs"]),
        figures["criterion"],
    ]


def _change(before: float, runs: list[float]) -> str:
    low, high = percent(min(runs)), percent(max(runs))
    after = high if low == high else f"{low.split()[0]} to {high}"
    return f"{percent(before).split()[0]} → {after}"


def _errors(recoveries: Sequence[Recovery]) -> dict[str, float]:
    """Medians over the runs."""
    return {
        key: float(np.median([each.error(matrix) for each in recoveries]))
        for key, matrix in {"error_a1": "synchronising", "error_b": "inputs"}.items()
    }


def _damping(open_loop: Modes, runs: Sequence[Modes]) -> dict[str, Any]:
    return {
        "runs": len(runs),
        "reached": sum(modes.stable and inter_area_damping(modes) >= TARGET for modes in runs),
        "unstable": sum(not modes.stable for modes in runs),
        "inter_area_open": inter_area_damping(open_loop),
        "inter_area_runs": [inter_area_damping(modes) for modes in runs],
        "least_damping_open": open_loop.least_damping,
        "least_damping_runs": [modes.least_damping for modes in runs],
    }


def _swings(runs: Sequence[dict[str, Response | None]]) -> dict[str, list[float | None]]:
    """None where the grid lost synchronism."""
    return {
        key: [each.swing_left if (each := run[disturbance]) else None for run in runs if run]
        for key, disturbance in {"swing_left_step": STEP, "swing_left_fault": FAULT}.items()
    }
