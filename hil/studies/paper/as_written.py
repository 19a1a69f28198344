"""The paper's recipe with no guard, straight on the emulator.

It is given all that the paper assumes: rotor angles and speeds without noise, 50 frames/s, no
delay, no filter in the law, and no wander of system frequency.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from hil.arrays import Floats
from hil.design.recipe import speed_gains
from hil.identify.perturbation import (
    Experiment,
    SwingModel,
    gain_change,
    input_errors,
    recover,
    relative_state,
)
from hil.kernel.state_matrix import state_matrix
from hil.plant import (
    Emulator,
    Event,
    Modes,
    Settings,
    closed_loop_modes,
    load_case,
    open_loop_modes,
)
from hil.studies.paper.disturbances import DURATION_S, Frames, Response, respond
from hil.studies.paper.grids import CLASSICAL, MACHINES, TARGET

WINDOW_S = 300.0
LAG_S = 0.1
PAPERS_PERCENT = 10
START_GAIN = -100.0
NEAREST_SITES = (0, 4, 14)
"""G1, G5 and G15, beside the converters at buses 54, 20 and 42. The paper states no K1."""
NEXT_NEAREST_SITES = (7, 3, 13)


@dataclass(frozen=True)
class Recovery:
    """A recovered model, and what modal LQR on it does to the true grid."""

    truth: SwingModel
    """Beyond classical machines: the response before any flux has had time to move."""
    model: SwingModel
    gains: Floats
    open_loop: Modes
    closed_loop: Modes

    def error(self, matrix: str) -> float:
        """Of one of the model's matrices, as a share of its true size, in the Frobenius norm."""
        true, found = getattr(self.truth, matrix), getattr(self.model, matrix)
        return float(np.linalg.norm(found - true) / np.linalg.norm(true))


@dataclass(frozen=True)
class Trial:
    recovery: Recovery
    judged_error: float
    """The largest error in a column of B, as the controller's guard judges it from the data."""
    responses: dict[str, Response | None]


def from_exact_covariances(reactive: bool) -> Recovery:
    """The recipe on classical machines, with the covariances of endless windows."""
    emulator = _emulator(CLASSICAL, white=True, seed=0)
    gains = _starting_gains(emulator, reactive)
    truth = _true_model(emulator, len(gains))
    linear = emulator.linearise()
    loads = linear.b_load[[name.endswith(".omega") for name in linear.state_names]]
    kicks = np.vstack([np.zeros((len(loads) - 1, loads.shape[1])), loads])

    def estimated(loop: Floats) -> Floats:
        covariance = solve_continuous_lyapunov(loop, -kicks @ kicks.T)
        covariance = (covariance + covariance.T) / 2
        matrix = state_matrix(covariance, expm(loop * LAG_S) @ covariance, LAG_S).matrix
        assert matrix is not None
        return matrix

    change = gain_change(gains, PAPERS_PERCENT / 100)
    before, after = (estimated(truth.closed_loop(each)) for each in (gains, gains + change))
    return _designed(emulator, recover(before, after, gains, change, emulator.nominal_hz))


def from_windows(grid: str, white: bool, percents: Sequence[int], seed: int) -> list[Trial]:
    """A trial for each α. They share their first window, and the noise of their second."""
    emulator = _emulator(grid, white, seed)
    gains = _starting_gains(emulator, reactive=False)
    before, trials = _window(emulator, gains), []
    for percent in percents:
        branch, change = copy.deepcopy(emulator), gain_change(gains, percent / 100)
        after = _window(branch, gains + change)
        experiment = Experiment(before, after, gains, change, 1 / branch.frame_s, branch.nominal_hz)
        recovery = _designed(branch, experiment.model())
        judged = float(input_errors(recovery.model, experiment.draws()).max())
        responses = respond(partial(_rehearse, branch, recovery.gains), branch.time_s)
        trials.append(Trial(recovery, judged, responses))
    return trials


def _emulator(grid: str, white: bool, seed: int) -> Emulator:
    ideal = {
        "pmus": {"kind": "rotor", "rate": 50},
        "loads": {"correlation_s": 0.0 if white else 1.0},
        "frequency": {"wander_hz": 0.0},
    }
    return Emulator(load_case("ieee68"), Settings.model_validate(MACHINES[grid] | ideal), seed)


def _starting_gains(emulator: Emulator, reactive: bool) -> Floats:
    sites = NEAREST_SITES + NEXT_NEAREST_SITES if reactive else NEAREST_SITES
    return START_GAIN * np.eye(len(emulator.site_names))[list(sites)]


def _true_model(emulator: Emulator, channels: int) -> SwingModel:
    state, inputs = emulator.linearise().swing_matrices()
    synchronising, speeds = np.hsplit(np.vsplit(state, 2)[1], 2)
    inputs = np.vsplit(inputs, 2)[1][:, :channels]
    return SwingModel(synchronising, -speeds, inputs, emulator.nominal_hz)


def _designed(emulator: Emulator, model: SwingModel) -> Recovery:
    channels, linear = model.inputs.shape[1], emulator.linearise()
    gains = speed_gains(model, TARGET, np.ones(channels))
    on_outputs = np.hstack([np.zeros_like(gains), gains / emulator.nominal_hz])
    closed = closed_loop_modes(linear, (emulator.frame_s, [], [], [], on_outputs), 0.0)
    return Recovery(_true_model(emulator, channels), model, gains, open_loop_modes(linear), closed)


def _run(emulator: Emulator, gains: Floats, duration_s: float) -> Frames:
    """Under the paper's law, P = K1 (ω − 1)."""
    seen, frames = emulator.measure(), []
    for _ in range(round(duration_s / emulator.frame_s)):
        seen = emulator.step(gains @ (seen.frequency_hz / emulator.nominal_hz - 1))
        frames.append((seen, emulator.converter_power_pu))
    return frames


def _window(emulator: Emulator, gains: Floats) -> Floats:
    frames = _run(emulator, gains, WINDOW_S)
    angles_rad = np.unwrap([seen.angle_rad for seen, _ in frames], axis=0)
    frequency_hz = np.array([seen.frequency_hz for seen, _ in frames])
    return relative_state(angles_rad, frequency_hz / emulator.nominal_hz - 1)


def _rehearse(emulator: Emulator, gains: Floats, events: Sequence[Event], acting: bool) -> Frames:
    branch = copy.deepcopy(emulator)
    branch.schedule(*events)
    return _run(branch, gains * acting, DURATION_S)
