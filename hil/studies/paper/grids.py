"""The grids of the study, and how a law is scored on them."""

from typing import Any

from hil.plant import Modes

CLASSICAL, THIRD_ORDER, BENCHMARK = "classical", "third order", "benchmark"

MACHINES: dict[str, dict[str, Any]] = {
    CLASSICAL: {"machine_model": "classical"},
    THIRD_ORDER: {
        "machine_model": "third_order",
        "stabilisers": False,
        "exciter": {"model": "SEXS", "k": 50, "ta": 1, "tb": 10, "te": 0.1},
    },
    BENCHMARK: {},
}
"""Plant settings that turn the 68-bus case into each grid."""

TARGET = 0.10
LOCAL_FROM_HZ = 0.9
"""These grids have their four inter-area modes under 0.8 Hz and their local ones above this."""


def inter_area_damping(modes: Modes) -> float:
    """The least of the inter-area modes."""
    return float(modes.damping_ratio[modes.frequency_hz < LOCAL_FROM_HZ].min())
