"""Separate a grid's A from its B by changing the converters' gains (Guo et al., section III).

For n classical machines and converter powers u = K Δω, the paper's closed loop is

    d/dt [Δδ; Δω] = [0, ω0 I; Ā1, Ā2 K − M⁻¹D] [Δδ; Δω] + noise

A common shift of all angles changes nothing, so absolute angles wander and their covariance has
no inverse. Here the state is x = [δ1 − δn, ... δn−1 − δn, ω1, ... ωn]: 2n − 1 values.

K is K1, one row for each converter. To find the reactive inputs Ā3 as well, stack K2 under K1.
"""

from dataclasses import dataclass, replace

import numpy as np

from hil.arrays import Floats
from hil.errors import InputError, Refusal
from hil.identify.single_lag import SingleLagEstimator

SLICES = 20
"""The error of an estimate is judged by leaving out each of this many parts of its windows."""


@dataclass(frozen=True)
class SwingModel:
    """dΔω/dt = synchronising Δδ − damping Δω + inputs u, and dΔδ/dt = ω0 Δω."""

    synchronising: Floats  # Ā1, n × n; each row sums to zero
    damping: Floats  # M⁻¹D, n × n; diagonal but for the error of the estimate
    inputs: Floats  # Ā2, then Ā3 if reactive gains were changed too; a column for each row of K
    nominal_hz: float

    @property
    def speeds(self) -> slice:
        """Where the speeds stand in the state."""
        return slice(len(self.damping) - 1, None)

    def state_matrix(self) -> Floats:
        """The open loop's A, in relative angles."""
        angles = len(self.damping) - 1
        angle_rates = 2 * np.pi * self.nominal_hz * _to_relative(angles + 1)
        return np.block(
            [
                [np.zeros((angles, angles)), angle_rates],
                [self.synchronising[:, :angles], -self.damping],
            ]
        )

    def input_matrix(self) -> Floats:
        """B, in relative angles."""
        return np.vstack([np.zeros((len(self.damping) - 1, self.inputs.shape[1])), self.inputs])

    def closed_loop(self, gains: Floats) -> Floats:
        """The state matrix with u = gains Δω."""
        matrix = self.state_matrix()
        matrix[self.speeds, self.speeds] += self.inputs @ gains
        return matrix


def relative_state(angles_rad: Floats, speeds_pu: Floats) -> Floats:
    """The state x of one frame, or of each row of many. Angles must be unwrapped in time."""
    return np.concatenate([angles_rad[..., :-1] - angles_rad[..., -1:], speeds_pu], axis=-1)


def gain_change(gains: Floats, share: float) -> Floats:
    """ΔK: `share` (0.1 is 10 %) of one entry in each row of K, each in a different column.

    Each row in turn takes its largest entry among the columns left. That makes ΔK a generalised
    permutation, so each converter's effect shows in a column of its own.
    """
    rows, machines = gains.shape
    if rows > machines:
        raise InputError(f"{rows} rows of gains need as many machines, but there are {machines}")
    if share == 0 or not np.isfinite(share) or not np.isfinite(gains).all():
        raise InputError("the gains and their change must be finite, and the change not zero")
    change = np.zeros(gains.shape)
    for row, entries in enumerate(gains):
        available = np.where(change.any(axis=0), 0, np.abs(entries))
        if not available.any():
            raise InputError(
                f"row {row + 1} of the gains is zero in every column left, "
                "so a change by a percentage would do nothing"
            )
        column = available.argmax()
        change[row, column] = share * entries[column]
    return change


def recover(
    before: Floats, after: Floats, gains: Floats, change: Floats, nominal_hz: float
) -> SwingModel:
    """The model from the closed loop's state matrices with `gains`, then `gains + change`.

    With LL and LR their lower left and lower right blocks:

        Ā1 = LL(after),    Ā2 = (LR(after) − LR(before)) ΔK⁺,    M⁻¹D = Ā2 K − LR(before)
    """
    rows, machines = gains.shape
    shape = (2 * machines - 1, 2 * machines - 1)
    if before.shape != shape or after.shape != shape or change.shape != gains.shape:
        raise InputError(
            f"gains of shape {gains.shape} need a change of that shape and state matrices of "
            f"shape {shape}, not {change.shape}, {before.shape} and {after.shape}"
        )
    if np.linalg.matrix_rank(change) < rows:
        raise InputError("the change of gains does not tell the converters apart")
    angles, speeds = slice(machines - 1), slice(machines - 1, None)
    inputs = (after[speeds, speeds] - before[speeds, speeds]) @ np.linalg.pinv(change)
    return SwingModel(
        synchronising=after[speeds, angles] @ _to_relative(machines),
        damping=inputs @ gains - before[speeds, speeds],
        inputs=inputs,
        nominal_hz=nominal_hz,
    )


@dataclass(frozen=True)
class Experiment:
    """Two windows of the state x, a row a frame and NaN in gaps, before and after the change."""

    before: Floats
    after: Floats
    gains: Floats
    change: Floats
    frames_per_s: float
    nominal_hz: float

    def model(self) -> SwingModel:
        """Steps 1 to 4 of the paper. Raises Refusal if a window gives no state matrix."""
        before, after = (self._state_matrix(window) for window in (self.before, self.after))
        return recover(before, after, self.gains, self.change, self.nominal_hz)

    def draws(self) -> list[SwingModel]:
        """Models as far from `model` as its error, by the jackknife: one for each slice."""
        whole = self.model()
        return [
            _further(whole, self._without(part).model(), np.sqrt(SLICES - 1))
            for part in range(SLICES)
        ]

    def _without(self, part: int) -> "Experiment":
        before, after = self.before.copy(), self.after.copy()
        for window in (before, after):
            np.array_split(window, SLICES)[part][:] = np.nan
        return replace(self, before=before, after=after)

    def _state_matrix(self, window: Floats) -> Floats:
        rate = self.frames_per_s
        estimator = SingleLagEstimator(window.shape[1], rate, window_s=len(window) / rate)
        matrix = estimator.extend(window)
        if matrix is None:
            raise Refusal(f"a window gives no state matrix: {estimator.reason}")
        return matrix


def input_errors(model: SwingModel, draws: list[SwingModel]) -> Floats:
    """The standard error of each column of B, as a share of its size. Noise alone gives about 1."""
    squares = np.mean([(draw.inputs - model.inputs) ** 2 for draw in draws], axis=0)
    return np.sqrt(squares.sum(axis=0) / (model.inputs**2).sum(axis=0))


def _further(start: SwingModel, towards: SwingModel, factor: float) -> SwingModel:
    return SwingModel(
        start.synchronising + factor * (towards.synchronising - start.synchronising),
        start.damping + factor * (towards.damping - start.damping),
        start.inputs + factor * (towards.inputs - start.inputs),
        start.nominal_hz,
    )


def _to_relative(machines: int) -> Floats:
    """[I, −1], which takes absolute angles to those relative to the last machine."""
    return np.column_stack([np.eye(machines - 1), -np.ones(machines - 1)])
