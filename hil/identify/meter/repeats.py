"""Cancel a periodic probe that the recording has no column for.

Taken for random load, a multisine's sharp band edges would pass for lightly damped modes.
"""

import numpy as np
from scipy import fft

from hil.arrays import Floats
from hil.identify.meter.lines import Line, remove_lines
from hil.identify.meter.prediction import Prediction, dithered
from hil.identify.meter.signals import haste

SHORTEST_PERIOD_S = 10.0
SEARCHED_S = 1800.0
# The probe must make up this share of one signal's prediction error, and stand clear of chance.
LEAST_SHARE = 0.2
LEAST_DEVIATIONS = 8.0


def find_period(step_s: float, signals: Floats, lines: list[Line]) -> int | None:
    """The rows after which the unpredictable part of the signals repeats, lines apart."""
    signals = remove_lines(dithered(signals), lines)[: round(SEARCHED_S / step_s)]
    shortest, longest = round(SHORTEST_PERIOD_S * haste(step_s) / step_s), len(signals) // 2
    prediction = Prediction.fit(step_s, signals, signals[:, :0])
    if prediction is None or longest <= shortest:
        return None
    length = fft.next_fast_len(len(signals) + longest, real=True)
    power = np.sum(np.abs(fft.rfft(prediction.errors.T, length)) ** 2, axis=0)
    shares = fft.irfft(power, length)[shortest : longest + 1]
    deviation = np.median(np.abs(shares)) / 0.6745
    if shares.max() < max(LEAST_SHARE, LEAST_DEVIATIONS * deviation):
        return None
    return shortest + int(shares.argmax())


def cancel_period(signals: Floats, period: int) -> Floats:
    """Each row less the one a period earlier. Ambient swings keep their poles through this."""
    return signals - np.vstack([np.full_like(signals[:period], np.nan), signals[:-period]])
