"""Which signals the fit uses, and how many signals become few."""

import numpy as np

from hil.arrays import Bools, Floats
from hil.identify.meter.signals import Signal, complete_rows, haste, unbroken

MOST_CHANNELS = 20
ROWS_PER_CHANNEL = 75
# About the length of the stretches that the fit needs whole.
STRETCH_ROWS = 50


def choose_channels(signals: list[Signal], known: Bools) -> tuple[list[int], list[str]]:
    """The places of the signals to fit, and a note on any left out for their gaps.

    The fit needs all its signals at once, so one with long gaps costs the others their data. Few
    sites give all their quantities; many give one each.
    """
    whole = np.array([unbroken(column, STRETCH_ROWS) for column in known.T])
    order = np.argsort(-whole.sum(axis=1), kind="stable")
    shared = np.logical_and.accumulate(whole[order]).sum(axis=1)
    # Twice the signals are taken to be worth 40 % more data.
    count = int(np.argmax(shared * np.sqrt(np.arange(1, len(order) + 1)))) + 1
    kept = sorted(order[:count].tolist())
    left_out = [signals[place].column for place in sorted(order[count:])]
    notes = []
    if left_out:
        more = f" and {len(left_out) - 8} more" if left_out[8:] else ""
        notes.append(f"Left out of the fit for gaps or spikes: {', '.join(left_out[:8])}{more}.")
    if len(kept) > _room(int(shared[count - 1])):
        first: dict[str, int] = {}
        for place in kept:
            first.setdefault(signals[place].site, place)
        kept = list(first.values())
    return kept, notes


def _room(rows: int) -> int:
    return min(MOST_CHANNELS, max(5, rows // ROWS_PER_CHANNEL))


def condense(signals: Floats, step_s: float = 0.1) -> Floats:
    """Principal components, ranked by what they hold in the band of the modes.

    The signals are first scaled to unit size in that band.
    """
    from scipy.signal import lfilter  # slow to import, and the frame path never needs it

    known = complete_rows(signals)
    centred = signals - signals[known].mean(axis=0)
    # At about 10 samples/s this passes 0.2 to 1.5 Hz. In slow data the modes reach half the rate.
    zeros = np.array([1, 1, -1, -1]) / 3 if haste(step_s) == 1 else np.array([1.0, -1.0])
    in_band = np.empty((known.sum(), signals.shape[1]), order="F")
    for filtered, values in zip(in_band.T, centred.T, strict=True):
        filtered[:] = lfilter(zeros, [1, -0.8], np.nan_to_num(values))[known]
        scale = max(filtered.std(), 1e-300)
        filtered /= scale
        values /= scale
    energy, mixes = np.linalg.eigh(in_band.T @ in_band)
    kept = np.flatnonzero(energy > 1e-9 * energy[-1])[-_room(int(known.sum())) :]
    return centred @ mixes[:, kept]
