"""Tell a limit cycle from forcing by how it began. Once they are steady, the two look alike.

Forcing that is switched on raises a swing fastest at first. An unstable mode grows by the same
factor in each cycle, until something saturates.
"""

from hil.arrays import Floats
from hil.identify.meter.envelopes import Burst
from hil.identify.meter.line import Line
from hil.identify.meter.remarks import UNDAMPED
from hil.identify.mode import BAND_HZ, ForcedOscillation, Mode

# `Burst.hesitation` is 0.4 for forcing that is switched on, 0.7 for forcing that is ramped up and
# 1.2 for an unstable mode. Random load scatters the last far more than the others.
MOST_FOR_A_SWITCH = 0.55
LEAST_FOR_GROWTH = 0.9
SAME_CYCLE = 0.02


def without_limit_cycles(
    step_s: float, signals: Floats, lines: list[Line]
) -> tuple[list[Line], list[float], list[float]]:
    """The lines less each limit cycle and its harmonics; the cycles; and the lines in doubt."""
    cycles_hz: list[float] = []
    doubtful_hz = []
    # The largest come first, and those found later at their frequencies are their remainders.
    judged_hz: list[float] = []
    for line in lines:
        if line.frequency_hz > BAND_HZ[1] or _is_multiple(line.frequency_hz, judged_hz):
            continue
        judged_hz.append(line.frequency_hz)
        burst = Burst(step_s, signals, line.frequency_hz, line.start + len(line.carrier) // 2)
        hesitation = burst.hesitation()
        # A sinusoid that was switched on explains a line that need not follow its envelope.
        if hesitation >= LEAST_FOR_GROWTH and line.wander_hz:
            cycles_hz.append(line.frequency_hz)
        elif hesitation > MOST_FOR_A_SWITCH:
            doubtful_hz.append(line.frequency_hz)
    kept = [line for line in lines if not _is_multiple(line.frequency_hz, cycles_hz)]
    return kept, cycles_hz, doubtful_hz


def without_harmonics(modes: list[Mode], cycles_hz: list[float]) -> list[Mode]:
    """A limit cycle's harmonics look like modes with no damping."""
    return [
        mode
        for mode in modes
        if mode.damping_interval[0] > UNDAMPED
        or not _is_multiple(
            mode.frequency_hz, [hz for hz in cycles_hz if 1.5 * hz < mode.frequency_hz]
        )
    ]


def _is_multiple(frequency_hz: float, bases_hz: list[float]) -> bool:
    orders = (frequency_hz / base_hz for base_hz in bases_hz)
    return any(abs(order / max(round(order), 1) - 1) < SAME_CYCLE for order in orders)


def onset_notes(
    cycles_hz: list[float],
    doubtful_hz: list[float],
    forced: list[ForcedOscillation],
    start_s: float,
) -> list[str]:
    notes = [
        f"The swing at {each_hz:.3f} Hz grew as an unstable mode does, and levelled off. It is "
        "taken for a limit cycle, though forcing that swelled in just that way would look the same."
        for each_hz in cycles_hz
    ]
    notes += [
        f"The forced oscillation at {each_hz:.3f} Hz rose gradually, "
        "so the data cannot tell it from a limit cycle."
        for each_hz in doubtful_hz
    ]
    harmonics_hz = {each_hz for line in forced for each_hz in line.harmonics_hz}
    return notes + [
        f"The forced oscillation at {line.frequency_hz:.3f} Hz began before the data, "
        "so they cannot tell it from a limit cycle."
        for line in forced
        if line.start_s == start_s
        and line.frequency_hz <= BAND_HZ[1]
        and line.frequency_hz not in harmonics_hz
    ]
