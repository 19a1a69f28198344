"""The probing signal: a multisine for each converter, as a function of GPS time alone."""

import numpy as np

from hil.arrays import Floats

PERIOD_S = 100
BAND_HZ = (0.1, 4.5)
MAIN_BAND_HZ = (0.3, 1.2)
"""Inter-area modes get most of the power. The skirts show the rest of the loop."""


def multisine(channels: int, frames_per_s: int) -> Floats:
    """One period at unit rms, shape (frames, channels). Frame `index` takes row `index % frames`.

    The channels take turns on the frequency lines, so all can probe at once and still be told
    apart. Phases start random, which excites every mode all the time, as a sweep would not.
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
        wave /= wave.std(axis=0)
        phase = np.angle(np.fft.rfft(wave.clip(-1.4, 1.4), axis=0))
    return wave
