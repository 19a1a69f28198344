"""How firmly converters and PMUs hold each swing mode of a model. It is for planning a rig.

In modal form a mode is dz/dt = λ z + b·p + e·n, and a site's angle holds 2 Re(c z).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from hil.arrays import Complexes, Floats
from hil.plant.case import Case
from hil.plant.linear import Linear
from hil.plant.network import Network
from hil.plant.scoring import BAND_HZ
from hil.plant.settings import LoadNoise

_SWINGS_UNDER = 0.3
"""Modes that are damped better than this are left out."""


@dataclass(frozen=True)
class Holds:
    """Each array has a row a mode, in rising frequency."""

    poles: Complexes
    push: Complexes
    """b, a column a converter."""
    shape: Complexes
    """c, a column a site, less the mean of all sites."""
    noise: Floats
    """The two-sided spectral density of e·n at the mode's frequency."""

    @property
    def frequency_hz(self) -> Floats:
        return self.poles.imag / math.tau

    @property
    def damping_ratio(self) -> Floats:
        return -self.poles.real / abs(self.poles)

    def of_modes(self, rows: np.ndarray) -> "Holds":
        return Holds(self.poles[rows], self.push[rows], self.shape[rows], self.noise[rows])

    def power_rms_pu(self, converters: list[int], damping: Floats) -> Floats:
        """For each mode, what each of these converters spends to hold it at that damping.

        Feedback p = 2 Re(k z) moves the pole by b·k. The least k for a shift Δσ is -Δσ b*/|b|², and
        the loads then keep |z|² at noise / 2σ.
        """
        push = abs(self.push[:, converters]) + 1e-30
        decay = damping * abs(self.poles)
        shift = np.maximum(decay + self.poles.real, 0)
        size = shift * np.sqrt(self.noise / decay) / (push**2).sum(axis=1)
        return size[:, None] * push


def holds(linear: Linear, loads: LoadNoise) -> Holds:
    poles, left, right = linalg.eig(linear.a, left=True)
    hz = poles.imag / math.tau
    kept = (hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1]) & (-poles.real < _SWINGS_UNDER * abs(poles))
    order = np.flatnonzero(kept)[np.argsort(hz[kept])]
    poles, left, right = poles[order], left[:, order].conj().T, right[:, order]
    left /= np.einsum("ij,ji->i", left, right)[:, None]
    shape = (linear.c[: len(linear.site_names)] @ right).T
    density = (
        2 * loads.share**2 * loads.correlation_s / (1 + (poles.imag * loads.correlation_s) ** 2)
    )
    return Holds(
        poles,
        left @ linear.b[:, : len(linear.converter_names)],
        shape - shape.mean(axis=1, keepdims=True),
        density * (abs(left @ linear.b_load) ** 2).sum(axis=1),
    )


def spread_over_buses(case: Case, buses: list[int], shape: Complexes) -> Complexes:
    """Roughly how every bus swings, by a DC power flow from how these buses do."""
    network = Network(case)
    ties = abs(network.admittance())
    laplacian = sparse.csc_array(sparse.diags_array(ties.sum(axis=1)) - ties, dtype=complex)
    known = network.positions(buses)
    rest = np.setdiff1d(np.arange(len(case.buses)), known)
    spread = np.zeros((len(case.buses), len(shape)), complex)
    spread[known] = shape.T
    if len(rest):
        rows = laplacian[rest]
        spread[rest] = -splu(sparse.csc_array(rows[:, rest])).solve(rows[:, known] @ shape.T)
    return spread.T
