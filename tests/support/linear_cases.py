"""A linear case small enough to write down: three masses on a ring of springs."""

import numpy as np

from hil.rig.rig import parse_rig

RIG = """version = 1
grid = { nominal_hz = 50, frames_per_s = 25 }
sources.pdc = { url = "tcp://127.0.0.1:4712", sites = ["S3", "S1", "S2"] }
converters.B2 = { url = "modbus-tcp://127.0.0.1:5020", limit_pu = 1.0 }
converters.B1 = { url = "modbus-tcp://127.0.0.1:5021", limit_pu = 1.0 }
control = { armed = true }
"""


def ring():
    springs = np.array([[9.0, -3, -6], [-3, 15, -12], [-6, -12, 18]])
    none, one = np.zeros((3, 3)), np.eye(3)
    push = np.vstack([none, one])
    return {
        "version": 1,
        "nominal_hz": 50,
        "sites": ["S1", "S2", "S3"],
        "converters": ["B1", "B2"],
        "angles": np.array([0.2, 0.0, -0.3]),
        "A": np.block([[none, one], [-springs, -0.3 * one]]),
        "C": np.hstack([one, none]),
        "Bp": push[:, :2],
        "Dp": 0.01 * one[:, :2],
        "Bq": 0.2 * push[:, 1:],
        "Dq": -0.005 * one[:, :2],
        "Bload": -3 * push,
        "Dload": -0.02 * one,
    }


def saved(folder, **changes):
    """None leaves an array out."""
    arrays = {key: value for key, value in (ring() | changes).items() if value is not None}
    np.savez(folder / "ring.npz", **arrays)
    return folder / "ring.npz"


def ring_rig(folder, **plant):
    return parse_rig(RIG, "ring", folder).changed({"plant": plant})
