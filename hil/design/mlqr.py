"""Modal LQR through the real Schur form and the Riccati equation (Guo et al., section IV).

For dx/dt = A x + B u, the law u = −Γ x minimises ∫ (xᵀ Lᵀ W_Q L x + uᵀ W_R u) dt, where z = L x
are modal coordinates and W_Q weighs only the critical modes. With those ordered last in
A = Q T Qᵀ, their coordinates Q₂ᵀ x obey T₂₂ alone. So the Riccati equation is of that size, and
Γ leaves every other eigenvalue exactly where it was.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig, eigvals, schur, solve_continuous_are
from scipy.optimize import linear_sum_assignment

from hil.arrays import Bools, Complexes, Floats
from hil.errors import InputError

Indices = NDArray[np.intp]

_UNREACHABLE = 1e-8  # the cosine between a mode's left eigenvector and B
_FIRST_WEIGHT = 0.25  # shares of the weight that would do if the mode were alone
_LAST_WEIGHT = 100.0
_RAISE = (1.02, 2.0)  # the least and the most that one round multiplies a weight by


@dataclass(frozen=True)
class ModalGain:
    """u = −gain x, and what it does to each critical mode, in rising frequency."""

    gain: Floats  # Γ; zero in the columns of states that are not fed back
    open_poles: Complexes
    closed_poles: Complexes
    reached: Bools  # whether the mode has the target damping

    def speed_gains(self, speeds: slice) -> Floats:
        """K of u = K Δω. If B holds reactive inputs after the active ones, K2 is under K1."""
        return -self.gain[:, speeds]


def damping_ratios(poles: Complexes) -> Floats:
    return -poles.real / np.abs(poles)


def modal_lqr(
    state_matrix: Floats,
    input_matrix: Floats,
    target: float = 0.1,
    *,
    band_hz: tuple[float, float] = (0.1, 2.5),
    input_weights: Floats | None = None,
    fed_back: slice = slice(None),
) -> ModalGain:
    """Raise the weight of each mode in the band that has under `target` damping, until it has.

    `input_weights` is the diagonal of W_R; 1 / rating² shares the effort by rating.

    `fed_back` names the states that the law will really use. The paper keeps only Γ's columns
    for speeds. Damping is then judged with the other columns dropped, and the other modes do
    move: check the whole loop before using such a gain.

    A mode that the inputs do not reach, or that is still short at ten times the gain it should
    need, is reported in `reached`. The gain is then the best one met on the way.
    """
    weights_r = np.ones(input_matrix.shape[-1]) if input_weights is None else input_weights
    _check(state_matrix, input_matrix, target, weights_r)
    poles, left = eig(state_matrix, left=True, right=False)
    critical = _critical(poles, target, band_hz)
    reach = np.linalg.norm(left[:, critical].conj().T @ input_matrix, axis=1)
    reachable = reach > _UNREACHABLE * np.linalg.norm(input_matrix)

    def outcome(full_gain: Floats) -> ModalGain:
        gain = np.zeros_like(full_gain)
        gain[:, fed_back] = full_gain[:, fed_back]
        closed = _follow(poles, eigvals(state_matrix - input_matrix @ gain))[critical]
        return ModalGain(gain, poles[critical], closed, damping_ratios(closed) >= target)

    best = outcome(np.zeros(input_matrix.T.shape))
    if not reachable.any():
        return best
    problem = _CriticalPart(state_matrix, input_matrix, weights_r, poles, critical[reachable])
    weights = _FIRST_WEIGHT * problem.lone_weights(target)
    ceiling = _LAST_WEIGHT * problem.lone_weights(target)
    while True:
        trial = outcome(problem.gain(weights))
        best = max(best, trial, key=lambda design: _merit(design, target))
        short = ~trial.reached[reachable] & (weights < ceiling)
        if not short.any():
            return best
        steps = _weight_steps(problem.poles, trial.closed_poles[reachable], target)
        weights = np.where(short, weights * steps, weights)


class _CriticalPart:
    """The critical modes alone: d(Q₂ᵀ x)/dt = T₂₂ Q₂ᵀ x + Q₂ᵀ B u."""

    def __init__(
        self, state: Floats, inputs: Floats, weights_r: Floats, poles: Complexes, chosen: Indices
    ) -> None:
        def goes_first(real: float, imaginary: float) -> bool:
            return np.abs(poles - complex(real, abs(imaginary))).argmin() not in chosen

        triangle, basis, others = schur(state, output="real", sort=goes_first)
        self.poles = poles[chosen]
        self._state, self._projection = triangle[others:, others:], basis[:, others:].T
        self._inputs, self._weights_r = self._projection @ inputs, weights_r
        # Schur coordinates mix each mode with those after it. Left eigenvectors finish the job,
        # so that a weight belongs to one mode.
        own_poles, left = eig(self._state, left=True, right=False)
        _, order = linear_sum_assignment(np.abs(self.poles[:, None] - own_poles))
        self._modal = left[:, order].conj().T

    def lone_weights(self, target: float) -> Floats:
        """Alone, a mode of decay rate σ and input row b goes to √(σ² + w b W_R⁻¹ bᴴ / 2)."""
        authority = (np.abs(self._modal @ self._inputs) ** 2 / self._weights_r).sum(axis=1)
        return 2 * _decay_to_add(self.poles, target) / authority

    def gain(self, weights: Floats) -> Floats:
        cost = (self._modal.conj().T * weights @ self._modal).real
        riccati = solve_continuous_are(
            self._state, self._inputs, (cost + cost.T) / 2, np.diag(self._weights_r)
        )
        return (self._inputs / self._weights_r).T @ riccati @ self._projection


def _critical(poles: Complexes, target: float, band_hz: tuple[float, float]) -> Indices:
    frequency_hz = poles.imag / (2 * np.pi)
    in_band = (frequency_hz > 0) & (frequency_hz >= band_hz[0]) & (frequency_hz <= band_hz[1])
    found = np.flatnonzero(in_band & (-poles.real < target * np.abs(poles)))
    return found[np.argsort(frequency_hz[found])]


def _follow(open_poles: Complexes, closed_poles: Complexes) -> Complexes:
    """The closed-loop poles in the order of the open-loop ones they came from."""
    _, order = linear_sum_assignment(np.abs(open_poles[:, None] - closed_poles))
    return closed_poles[order]


def _decay_to_add(poles: Complexes, target: float) -> Floats:
    """σ² at the target less σ² now. LQR mirrors a growing mode for nothing, hence the floor."""
    wanted = (target * poles.imag) ** 2 / (1 - target**2)
    return np.maximum(wanted - poles.real**2, 1e-3 * wanted)


def _weight_steps(open_poles: Complexes, closed_poles: Complexes, target: float) -> Floats:
    wanted = _decay_to_add(open_poles, target)
    added = np.minimum(closed_poles.real, 0) ** 2 - open_poles.real**2
    return np.maximum(wanted / np.maximum(added, wanted / _RAISE[1]), _RAISE[0])


def _merit(design: ModalGain, target: float) -> float:
    shortfall = np.maximum(target - damping_ratios(design.closed_poles), 0)
    return -float(shortfall @ shortfall)


def _check(state: Floats, inputs: Floats, target: float, weights_r: Floats) -> None:
    if inputs.ndim != 2 or state.shape != (len(inputs), len(inputs)):
        raise InputError(f"A of shape {state.shape} does not fit B of shape {inputs.shape}")
    if not (np.isfinite(state).all() and np.isfinite(inputs).all()):
        raise InputError("A and B must be finite")
    if not 0 < target < 1:
        raise InputError(f"the target damping is a ratio between 0 and 1, not {target}")
    if weights_r.shape != inputs.shape[1:] or not (weights_r > 0).all():
        raise InputError(f"need {inputs.shape[1]} positive input weights, one for each input")
