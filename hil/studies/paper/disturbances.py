"""The paper's two disturbances on the nonlinear plant, with and without control.

Each disturbed run has a calm twin that meets the same noise. Their difference is the response to
the disturbance alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hil.arrays import Floats
from hil.plant import BusFault, DivergedError, Event, GenerationStep, LoadStep, Measurement

STEP, FAULT = "load and generation step", "83 ms fault at bus 54"
DURATION_S = 20.0
AT_S = 1.0
SCORED_FROM_S = AT_S + 2.0
"""The first swing is over by then. No damping controller changes it much."""
_G5, _G13 = 4, 12

Frames = list[tuple[Measurement, Floats]]
"""What the PMUs reported and the converters gave, frame by frame."""
Rehearsal = Callable[[Sequence[Event], bool], Frames]
"""Runs a copy of a grid for DURATION_S with these events, under control or not."""


@dataclass(frozen=True)
class Response:
    """Of G5 against G13."""

    time_s: Floats
    open_deg: Floats
    closed_deg: Floats
    power_pu: Floats
    swing_left: float
    """The rms difference of their frequencies under control, as a share of that without."""


def respond(rehearse: Rehearsal, now_s: float) -> dict[str, Response | None]:
    """By disturbance. None if the grid lost synchronism."""
    at_s = now_s + AT_S
    step: list[Event] = [
        LoadStep(at_s=at_s, bus=17, share=-0.1),
        *(GenerationStep(at_s=at_s, machine=name, share=-0.1) for name in ("G8", "G9", "G10")),
    ]
    return {
        STEP: _response(rehearse, step),
        FAULT: _response(rehearse, [BusFault(at_s=at_s, bus=54, duration_s=0.083)]),
    }


def _response(rehearse: Rehearsal, events: Sequence[Event]) -> Response | None:
    try:
        free, held = (
            _traces(rehearse(events, controlled)) - _traces(rehearse((), controlled))
            for controlled in (False, True)
        )
    except DivergedError:
        return None
    time_s = np.linspace(0, DURATION_S, len(free) + 1)[1:]
    scored = time_s >= SCORED_FROM_S
    swing_left = float(np.linalg.norm(held[scored, 1]) / np.linalg.norm(free[scored, 1]))
    return Response(time_s, free[:, 0], held[:, 0], held[:, 2:], swing_left)


def _traces(frames: Frames) -> Floats:
    """Columns: the angle in degrees, the frequency in Hz, and each converter's power."""
    apart = np.array([[seen.angle_rad, seen.frequency_hz] for seen, _ in frames])
    angle_rad, frequency_hz = (apart[..., _G5] - apart[..., _G13]).T
    powers = [power_pu for _, power_pu in frames]
    return np.column_stack([np.degrees(np.unwrap(angle_rad)), frequency_hz, powers])
