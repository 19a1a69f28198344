"""What the meter left out or cannot tell, as sentences for the user."""

import numpy as np
from scipy import ndimage

from hil.arrays import Bools, Floats
from hil.identify.meter.ringdowns import RingDown
from hil.identify.meter.signals import runs
from hil.identify.mode import ForcedOscillation, Mode

UNDAMPED = 0.004
# A mode shows itself by dying away and coming back. Forcing can hold for this many time constants
# of the mode that it passes for.
FEWEST_DECAYS = 3.0
MOST_DOUBTFUL_DAMPING = 0.02
NO_MODES = "No mode stands out of the noise. A longer recording may show some."


def event_notes(step_s: float, disturbed: Bools, start_s: float) -> list[str]:
    joined = disturbed | ndimage.binary_closing(disturbed, iterations=max(1, round(2 / step_s)))
    times = [f"{start_s + start * step_s:.0f}" for start, _ in runs(joined)]
    if not times:
        return []
    listed = ", ".join(times[:8]) + " s" + (f" and {len(times) - 8} more" if times[8:] else "")
    return [f"Steps, spikes or faults were left out at {listed}."]


def slow_note(step_s: float, top_hz: float) -> str:
    return (
        f"With a sample every {step_s:.3g} s, only modes under {top_hz:.2f} Hz can be seen. "
        "Unless the data was filtered first, a faster one folds down and passes for one of them."
    )


def undecided(
    modes: list[Mode], ring_downs: list[RingDown], cycles_hz: list[float], duration_s: float
) -> list[float]:
    """The frequencies of the modes that forcing would explain as well."""
    decided_hz = cycles_hz + [
        mode.frequency_hz
        for ring_down in ring_downs
        for mode in ring_down.modes
        if mode.damping_interval[0] > UNDAMPED
    ]
    return [
        mode.frequency_hz
        for mode in modes
        if not any(abs(other_hz / mode.frequency_hz - 1) < 0.03 for other_hz in decided_hz)
        and _may_be_forced(mode, duration_s)
    ]


def _may_be_forced(mode: Mode, duration_s: float) -> bool:
    low, high = mode.damping_interval
    decays = 2 * np.pi * mode.frequency_hz * mode.damping_ratio * duration_s
    is_weak = low < UNDAMPED or decays < FEWEST_DECAYS
    return bool(is_weak and high > -UNDAMPED and mode.damping_ratio < MOST_DOUBTFUL_DAMPING)


def undecided_note(frequency_hz: float) -> str:
    return (
        f"The data cannot tell whether {frequency_hz:.3f} Hz is a mode with next to no damping: "
        "it may be a forced oscillation. Its start or its end would show which."
    )


def harmonic_notes(forced: list[ForcedOscillation]) -> list[str]:
    return [
        f"The forced oscillation at {line.frequency_hz:.3f} Hz has harmonics: "
        f"{', '.join(f'{other_hz:.3f}' for other_hz in line.harmonics_hz)} Hz."
        for line in forced
        if line.harmonics_hz
    ]


def peak_notes(peak_hz: float | None, named_hz: Floats) -> list[str]:
    """The strongest peak of the spectrum is never passed over in silence."""
    if peak_hz is None or (np.abs(named_hz - peak_hz) < max(0.03, 0.08 * peak_hz)).any():
        return []
    return [
        f"The strongest peak of the spectrum, at {peak_hz:.2f} Hz, is not in the tables: "
        "it is too well damped, too brief or too close to others to be measured."
    ]
