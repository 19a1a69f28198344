"""The control law: one fixed filter for every signal, then static gains.

    p = K1 · F(z) Δω + Kδ · F(z) Δδ          q = K2 · F(z) Δω

Δω and Δδ are each site's speed (pu) and angle (rad) less the mean of all sites, so a common
frequency offset draws no power. F is a washout, so that a new steady state draws none either,
and a low-pass, because a converter moves nearby bus angles at once and that path must not ring.
Power is positive into the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from hil.arrays import Floats, Stored

WASHOUT_S = 2.0
ROLL_OFF_HZ = 2.0


@dataclass(frozen=True)
class StateSpace:
    """x' = A x + B y, u = C x + D y, stepped every `dt` seconds."""

    dt: float
    A: Stored
    B: Stored
    C: Stored
    D: Stored


def filter_polynomials(step_s: float) -> tuple[Floats, Floats]:
    """Numerator and denominator of F in powers of 1/z.

    The low-pass is a second-order Butterworth by the bilinear transform, whose double zero at
    the Nyquist frequency also keeps PMU noise out of the slower identification.
    """
    pole = np.exp(-step_s / WASHOUT_S)
    warp = np.tan(np.pi * ROLL_OFF_HZ * step_s)
    damping = np.sqrt(2) * warp
    numerator = np.convolve([1, 2, 1], [1, -1]) * warp**2 * (1 + pole) / 2
    low_pass = [warp**2 + damping + 1, 2 * warp**2 - 2, warp**2 - damping + 1]
    denominator = np.convolve(low_pass, [1, -pole])
    return numerator / denominator[0], denominator / denominator[0]


def signal_filter(step_s: float) -> StateSpace:
    """F for one signal, in observer form."""
    numerator, denominator = filter_polynomials(step_s)
    transition = np.eye(3, k=1)
    transition[:, 0] = -denominator[1:]
    entry = numerator[1:] - denominator[1:] * numerator[0]
    return StateSpace(step_s, transition, entry[:, None], np.eye(1, 3), numerator[None, :1])


@dataclass(frozen=True)
class Gains:
    """Each has a row for every converter and a column for every site."""

    speed: Stored
    """K1, in pu of power per pu of speed."""
    angle: Stored
    """Kδ, in pu of power per radian."""
    reactive: Stored
    """K2, in pu of reactive power per pu of speed."""

    @classmethod
    def zero(cls, converters: int, sites: int) -> Self:
        return cls(*np.zeros((3, converters, sites)))

    @classmethod
    def from_matrix(cls, matrix: Floats, converters: int) -> Self:
        """The inverse of `matrix`."""
        sites = matrix.shape[1] // 2
        active, reactive = matrix[:converters], matrix[converters:, :sites]
        if not len(reactive):
            reactive = np.zeros((converters, sites))
        return cls(active[:, :sites].copy(), active[:, sites:].copy(), reactive.copy())

    @cached_property
    def is_zero(self) -> bool:
        return not self.matrix(reactive=True).any()

    def same_as(self, other: Self) -> bool:
        return np.array_equal(self.matrix(reactive=True), other.matrix(reactive=True))

    def matrix(self, reactive: bool) -> Floats:
        """The map from [speeds, angles] to p, or to [p, q] if `reactive`."""
        active = np.hstack([self.speed, self.angle])
        if not reactive:
            return active
        return np.vstack([active, np.hstack([self.reactive, np.zeros_like(self.angle)])])

    def linear_law(self, step_s: float, nominal_hz: float) -> StateSpace:
        """The whole law, from [angles in rad, frequencies in Hz] to p, and to q if K2 is used."""
        speed, angle = np.hsplit(self.matrix(bool(self.reactive.any())), 2)
        return filtered_law(np.hstack([centred(angle), centred(speed) / nominal_hz]), step_s)


def exported_law(
    gains: Gains, sites: Sequence[str], converters: Sequence[str], step_s: float, nominal_hz: float
) -> dict[str, Any]:
    """The whole law with its inputs and outputs named, as files hold it."""
    law = gains.linear_law(step_s, nominal_hz)
    inputs = [f"{site}.{quantity}" for quantity in ("vang", "freq") for site in sites]
    return {"inputs": inputs, "outputs": channel_names(converters)[: len(law.D)], **vars(law)}


def channel_names(converters: Sequence[str]) -> list[str]:
    return [*converters, *(f"{name}.reactive" for name in converters)]


def centred(rows: Floats) -> Floats:
    """Each row less its mean over the sites."""
    return rows - rows.mean(axis=-1, keepdims=True)


def filtered_law(gain: Floats, step_s: float) -> StateSpace:
    """u = gain · F(z) y. F is the same for all signals, so each output needs it only once."""
    single, each = signal_filter(step_s), np.eye(len(gain))
    return StateSpace(
        step_s,
        np.kron(each, single.A),
        np.kron(each, single.B) @ gain,
        np.kron(each, single.C),
        single.D[0, 0] * gain,
    )
