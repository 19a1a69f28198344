"""Modes that may be nothing but what a forced oscillation left in the data.

A line is never taken out perfectly, and in a short record it can pass for a mode while its harmonic
is clear. Either way a fit shows a weak mode in tune with a known line.
"""

from collections.abc import Sequence
from dataclasses import replace

from hil.identify.mode import Mode

_RATIOS = (1 / 3, 1 / 2, 1, 2, 3)
_IN_TUNE, _UNDAMPED = 0.02, 0.01


def doubted(modes: list[Mode], lines_hz: Sequence[float]) -> list[Mode]:
    """A mode in tune with a line may be real, but is no proof that the damping is low."""
    return [
        replace(mode, damping_interval=(mode.damping_interval[0], 1.0))
        if _is_suspect(mode, lines_hz)
        else mode
        for mode in modes
    ]


def unforced(modes: list[Mode], lines_hz: Sequence[float]) -> list[Mode]:
    """A mode in tune with a line, and with no damping to speak of, is the forcing itself."""
    return [mode for mode in modes if not (_is_undamped(mode) and _is_suspect(mode, lines_hz))]


def _is_undamped(mode: Mode) -> bool:
    return mode.damping_ratio <= _UNDAMPED or mode.damping_interval[0] <= 0


def _is_suspect(mode: Mode, lines_hz: Sequence[float]) -> bool:
    """A swing that plainly grows is never explained away."""
    if mode.damping_ratio < -_UNDAMPED and mode.damping_interval[1] < 0:
        return False
    tuned_hz = (line_hz * ratio for line_hz in lines_hz for ratio in _RATIOS)
    return any(abs(mode.frequency_hz / each - 1) <= _IN_TUNE for each in tuned_hz)
