"""A fault's ring-down on the nonlinear plant, with and without control, from one state.

Every faulted branch of the run has a twin that meets the same noise and no fault. Their
difference is the response to the fault alone, so a weak fault gives clean modes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.arrays import Floats
from hil.bench.virtual import NoJobs, VirtualRun
from hil.control.messages import Event, State
from hil.design.law import centred
from hil.plant import BusFault
from hil.plant.scoring import BAND_HZ

DURATION_S = 20.0
FAULT_AT_S = 1.0
FAULT_S = 0.05
_WEAK_REACTANCE_PU = 2.0
_FIT_FROM_S = FAULT_AT_S + 1.0
_FIT_STEP_S = 0.1
_FIT_DEPTH_S = 3.0
_FIT_FLOOR = 1e-2
"""Singular values under this share of the largest are the wandering loads and rounding."""
_VISIBLE = 0.05
"""A fitted mode counts if its rms is this share of the strongest one's."""


class FittedMode(NamedTuple):
    frequency_hz: float
    damping_ratio: float


@dataclass(frozen=True)
class RingDown:
    description: str
    time_s: Floats
    open_hz: Floats
    """What a bolted fault adds to each site's frequency, less the mean of all, with no control."""
    closed_hz: Floats
    power_pu: Floats
    """Each converter's output during the same fault."""
    events: list[Event]
    """What the controller had to say about it."""
    open_fit: list[FittedMode]
    """The modes seen after a fault so weak that the grid and the converters stay linear."""
    closed_fit: list[FittedMode]


class _Trace(NamedTuple):
    frequency_hz: Floats
    power_pu: Floats
    events: list[Event]


def ring_down(run: VirtualRun, bus: int) -> RingDown:
    """The run itself is left as it is."""
    bolted = BusFault(at_s=run.time_s + FAULT_AT_S, bus=bus, duration_s=FAULT_S)
    weak = bolted.model_copy(update={"reactance_pu": _WEAK_REACTANCE_PU})
    step_s = run.rig.setup.step_s
    responses, fits = [], []
    for controlled in (False, True):
        calm, small, large = (_trace(run, fault, controlled) for fault in (None, weak, bolted))
        responses.append(large.frequency_hz - calm.frequency_hz)
        free = (small.frequency_hz - calm.frequency_hz)[round(_FIT_FROM_S / step_s) :]
        fits.append(fit_modes(free, step_s))
    return RingDown(
        f"a {FAULT_S * 1000:.0f} ms three-phase fault at bus {bus}",
        np.linspace(step_s, DURATION_S, len(large.power_pu), dtype=np.float64),
        responses[0],
        responses[1],
        large.power_pu,
        large.events,
        *fits,
    )


def _trace(run: VirtualRun, fault: BusFault | None, controlled: bool) -> _Trace:
    branch = run.branch()
    branch.tampering, branch.events = NoJobs(), []
    if not controlled:
        branch.signs[:] = 0
        branch.kill_controller()
    elif branch.controller.state == State.PROBING:
        # The probe gives way to a swing, so it would not be the same in the twins.
        branch.order("stop")
    if fault:
        branch.plant.schedule(fault)
    frequencies, powers = [], []

    def keep(branch: VirtualRun) -> None:
        frequencies.append(branch.measurement.frequency_hz[branch.simulation.sites])
        powers.append(branch.power_pu)

    branch.run(DURATION_S, keep)
    return _Trace(centred(np.array(frequencies)), np.array(powers), branch.events)


def fit_modes(signals: Floats, step_s: float) -> list[FittedMode]:
    """The visible modes of a free response, a column a signal, by the matrix pencil method."""
    stride = max(1, round(_FIT_STEP_S / step_s))
    signals, step_s = signals[::stride], step_s * stride
    windows = sliding_window_view(signals, round(_FIT_DEPTH_S / step_s), axis=0)
    states, sizes, _ = np.linalg.svd(windows.reshape(len(windows), -1), full_matrices=False)
    states = states[:, sizes > _FIT_FLOOR * sizes[0]]
    multipliers = np.linalg.eigvals(np.linalg.lstsq(states[:-1], states[1:])[0]).astype(complex)
    waves = multipliers ** np.arange(len(signals))[:, None]
    amplitudes = np.linalg.lstsq(waves / np.linalg.norm(waves, axis=0), signals)[0]
    poles = np.log(multipliers) / step_s
    hz = poles.imag / math.tau
    strengths = np.linalg.norm(amplitudes, axis=1) * ((hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1]))
    return sorted(
        FittedMode(float(frequency), float(-pole.real / abs(pole)))
        for frequency, pole, size in zip(hz, poles, strengths, strict=True)
        if size > _VISIBLE * strengths.max()
    )
