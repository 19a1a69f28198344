"""A design that waits for the operator, with its evidence and its difference from the law."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.arrays import Complexes
from hil.control.damping import claim_of
from hil.control.settings import Setup
from hil.design.law import Gains, centred
from hil.design.outcome import Design
from hil.identify.mode import least_damped

_TYPICAL_HZ = 0.5


@dataclass(frozen=True)
class Proposal:
    number: int
    """From 1 in each run, so that an order can name the design that was read."""
    design: Design
    made_s: float

    def as_json(self, in_force: Gains, setup: Setup, now_s: float) -> dict[str, Any]:
        design, names = self.design, setup.goal.converters
        at_hz = least_damped(design.modes).frequency_hz if design.modes else _TYPICAL_HZ
        old, new = (_response(gains, at_hz, setup) for gains in (in_force, design.gains))
        predicted = design.claim if design.claim.modes else claim_of(design.modes, setup.control)
        sizes = np.linalg.norm([old, new, new - old], axis=2).T.tolist()
        return {
            "number": self.number,
            "age_s": max(0.0, now_s - self.made_s),
            "predicted": predicted.as_json(),
            "margins": vars(design.margins),
            "loop_delay_s": design.loop_delay_s,
            "shortfall": design.shortfall,
            "compared_at_hz": at_hz,
            "converters": [
                {"name": name, "power_rms_pu": design.power_rms_pu.get(name)}
                | dict(zip(("old_pu_hz", "new_pu_hz", "change_pu_hz"), row, strict=True))
                for name, row in zip(names, sizes, strict=True)
            ],
            "sites": list(setup.sites),
            "gains": _listed(design.gains),
            "gains_in_force": _listed(in_force),
        }


def _response(gains: Gains, at_hz: float, setup: Setup) -> Complexes:
    """Power for each Hz that a site swings at this frequency: G = K1 / f0 + Kδ / (j f)."""
    active = centred(gains.speed) / setup.nominal_hz + centred(gains.angle) / (1j * at_hz)
    return np.hstack([active, centred(gains.reactive) / setup.nominal_hz]).astype(complex)


def _listed(gains: Gains) -> dict[str, Any]:
    return {name: getattr(gains, name).tolist() for name in ("speed", "angle", "reactive")}
