"""Which of the true modes the PMUs can see."""

from dataclasses import astuple

import numpy as np

from hil.design.law import StateSpace
from hil.plant import Linear, Modes
from hil.plant.scoring import sampled_loop

LEAST_SHARE = 0.1
"""A mode is visible if two PMUs swing apart by this share of its widest swing between machines."""


def visible_modes(linear: Linear, law: StateSpace, delay_s: float) -> Modes:
    """`linear` has the rig's sites alone."""
    assert linear.swings is not None
    multipliers, vectors = np.linalg.eig(sampled_loop(linear, astuple(law), delay_s))
    poles = np.log(multipliers + 1e-300j) / law.dt
    swinging = (poles.imag > 0.5) & (poles.imag < 20)
    shapes = vectors[: len(linear.a), swinging]
    seen, whole = (
        np.abs(each[:, None] - each).max(axis=(0, 1))
        for each in (linear.c[: len(linear.site_names)] @ shapes, linear.swings @ shapes)
    )
    return Modes(poles[swinging][seen >= LEAST_SHARE * whole])
