"""The probing signal: a multisine for each converter, whose phase is a function of GPS time."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from hil.arrays import Complexes, Floats
from hil.design.outcome import Reach
from hil.identify.mode import Mode

PERIOD_S = 100
BAND_HZ = (0.1, 4.5)
MAIN_BAND_HZ = (0.3, 1.2)
"""Inter-area modes get most of the power. The skirts show the rest of the loop."""
CALM_DAMPING = 0.08
"""A weaker mode is probed so much less that it answers as if it had this damping."""
_NARROWEST_NOTCH = 0.005
FOCUS = 0.15
"""Once the modes are known, the power goes within about this share of their frequencies."""
ELSEWHERE = 0.15
AMPLE = 1.5
"""A mode with this many times the target damping draws no power."""
ALONE = 0.2
"""A converter holds a mode alone if no other has this share of its effect."""


class Peak(NamedTuple):
    frequency_hz: float
    heights: Sequence[float]
    """For each converter, up to 1."""


class Shape(NamedTuple):
    weak: Sequence[Mode] = ()
    """The modes as they are now. Each weak one gets a notch."""
    wanted: Sequence[Peak] = ()
    """Where the converters' effect must be learnt. Other frequencies get less."""


def peaks(modes: Sequence[Mode], reach: Sequence[Reach], target: float) -> list[Peak]:
    """A mode draws power by the damping that it lacks, and most from converters that move it least.

    Their effect on it is the hardest to see, and a reserve law has no other to work with.
    """
    shares = {each.frequency_hz: np.array(list(each.shares.values())) for each in reach}
    lacks = [min(1.0, AMPLE - mode.damping_ratio / target) for mode in modes]
    most = max(lacks, default=0.0)
    return [
        Peak(mode.frequency_hz, (lack / most * (1 - shares[mode.frequency_hz] / 2)).tolist())
        for mode, lack in zip(modes, lacks, strict=True)
        if lack > 0 and mode.frequency_hz in shares
    ]


def reserve_peaks(modes: Sequence[Mode], reach: Sequence[Reach], target: float) -> list[Peak]:
    """For each weak mode that one converter holds alone, the others. That one stays silent."""
    weak_hz = [mode.frequency_hz for mode in modes if mode.damping_interval[1] < target]
    found = []
    for each in reach:
        others = [float(share < ALONE) for share in each.shares.values()]
        if each.frequency_hz in weak_hz and 0 < sum(others) == len(others) - 1:
            found.append(Peak(each.frequency_hz, others))
    return found


def multisine(channels: int, frames_per_s: int, shape: Shape | None = None) -> Floats:
    """One period at unit rms, shape (frames, channels). Frame `index` takes row `index % frames`.

    The channels take turns on the frequency lines, so all can probe at once and still be told
    apart. One that is wanted nowhere is silent.
    """
    lines = _lines(channels, frames_per_s)
    frames = 2 * (len(lines) - 1)
    line_hz = np.fft.rfftfreq(frames, 1 / frames_per_s)
    weak, wanted = shape or Shape()
    height, focus = np.ones(len(lines)), np.zeros(lines.shape)
    for peak in wanted:
        bell = np.exp(-(((line_hz / peak.frequency_hz - 1) / FOCUS) ** 2) / 2)
        focus = np.maximum(focus, np.outer(bell, np.resize(peak.heights, channels)))
    focus = np.maximum(focus, ELSEWHERE * focus.max(axis=0)) if wanted else focus + 1
    for mode in weak:
        detuning = line_hz / mode.frequency_hz - 1
        damping = np.clip(mode.damping_ratio, _NARROWEST_NOTCH, CALM_DAMPING)
        height = np.minimum(height, np.hypot(detuning, damping) / np.hypot(detuning, CALM_DAMPING))
    wave = np.fft.irfft(lines * height[:, None] * focus, frames, axis=0)
    return wave / np.where(wave.any(axis=0), wave.std(axis=0), 1.0)


@cache
def _lines(channels: int, frames_per_s: int) -> Complexes:
    """Phases start random, which excites every mode all the time, as a sweep would not.

    Repeated clipping then lowers the peaks without touching the spectrum.
    """
    frames = PERIOD_S * frames_per_s * max(1, -(-channels // 4))
    line_hz = np.fft.rfftfreq(frames, 1 / frames_per_s)
    lines = np.flatnonzero((line_hz >= BAND_HZ[0]) & (line_hz <= BAND_HZ[1]))
    low, high = MAIN_BAND_HZ
    height = np.zeros((len(line_hz), channels))
    height[lines, lines % channels] = np.minimum.reduce(
        [line_hz[lines] / low, np.ones(len(lines)), np.maximum(high / line_hz[lines], 0.5) ** 2]
    )
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, height.shape)
    for _ in range(100):
        wave = np.fft.irfft(height * np.exp(1j * phase), frames, axis=0)
        phase = np.angle(np.fft.rfft((wave / wave.std(axis=0)).clip(-1.4, 1.4), axis=0))
    return height * np.exp(1j * phase)
