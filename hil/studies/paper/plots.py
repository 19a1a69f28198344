"""The paper's figures, drawn from one run of a case."""

import numpy as np

from hil.arrays import Complexes
from hil.identify.mode import BAND_HZ
from hil.studies.paper.as_written import Recovery
from hil.studies.paper.disturbances import Response
from hil.studies.paper.grids import TARGET
from hil.studies.paper.running import Outcome
from hil.view import charts
from hil.view.blocks import Html, columns, paragraph

SITES = [f"G{number}" for number in range(1, 17)]
CONVERTERS = ["VSC54", "VSC20", "VSC42"]
_FASTEST_DECAY_PER_S = 2.5


def matrices(recovery: Recovery) -> list[Html]:
    """True beside estimated, in the truth's colours."""
    inputs = [f"{power} {name}" for power in "PQ" for name in CONVERTERS]
    blocks = []
    for title, matrix, rows in (
        ("A1", "synchronising", SITES),
        ("M⁻¹D", "damping", SITES),
        ("B, transposed", "inputs", inputs[: len(recovery.gains)]),
    ):
        true, found = (getattr(model, matrix) for model in (recovery.truth, recovery.model))
        # The benchmark's machines have no D: their windings do the damping.
        if not true.any():
            continue
        if matrix == "inputs":
            true, found = true.T, found.T
        limit = float(np.abs(true).max())
        error = f"The error is {recovery.error(matrix):.2g} times the size of the true matrix."
        blocks.append(
            columns(
                charts.chart(f"{title}: true", charts.heatmap(true, rows, SITES, limit)),
                charts.chart(
                    f"{title}: estimated", charts.heatmap(found, rows, SITES, limit), error
                ),
            )
        )
    return blocks


def eigenvalues(recovery: Recovery) -> Html:
    model = recovery.model
    believed = np.linalg.eigvals([model.state_matrix(), model.closed_loop(recovery.gains)])
    return columns(
        _poles("Eigenvalues of the estimated model", *believed),
        _poles("True eigenvalues", recovery.open_loop.poles, recovery.closed_loop.poles),
    )


def modes(outcome: Outcome) -> Html:
    estimated = [
        charts.ModeSet.estimated("No control", outcome.status.open_modes, charts.BEFORE),
        charts.ModeSet.estimated("With control", outcome.status.modes, charts.AFTER),
    ]
    return columns(
        charts.chart("Modes as the controller measured them", charts.mode_map(estimated, TARGET)),
        _poles("True eigenvalues", outcome.open_loop.poles, outcome.closed_loop.poles),
    )


def disturbances(responses: dict[str, Response | None]) -> list[Html]:
    return [
        _response(name, response) if response else paragraph(f"The {name} broke synchronism.")
        for name, response in responses.items()
    ]


def _poles(title: str, before: Complexes, after: Complexes) -> Html:
    def swings(poles: Complexes) -> Complexes:
        return poles[(poles.real > -_FASTEST_DECAY_PER_S) & (poles.imag < 2 * np.pi * BAND_HZ[1])]

    sets = {"With control": swings(after), "No control": swings(before)}
    return charts.chart(title, charts.eigenvalues(sets, TARGET))


def _response(name: str, response: Response) -> Html:
    time_s = response.time_s
    angles = [
        charts.Line("No control", time_s, response.open_deg, charts.BEFORE),
        charts.Line("With control", time_s, response.closed_deg, charts.AFTER),
    ]
    powers = [
        charts.Line(converter, time_s, power_pu)
        for converter, power_pu in zip(CONVERTERS, response.power_pu.T, strict=True)
    ]
    left = f"Control leaves {response.swing_left:.0%} of the swing that follows the first."
    return columns(
        charts.chart(
            f"G5 against G13: {name}", charts.lines(angles, "Time (s)", "Angle (°)"), left
        ),
        charts.chart(f"Converters: {name}", charts.lines(powers, "Time (s)", "Extra power (pu)")),
    )
