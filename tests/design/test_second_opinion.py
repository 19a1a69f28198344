from hil.design.second_opinion import unforced
from hil.identify.mode import ForcedOscillation, Mode


def mode(frequency_hz, damping):
    return Mode(
        frequency_hz=frequency_hz,
        damping_ratio=damping,
        damping_interval=(damping - 0.004, damping + 0.004),
        shape={},
    )


def test_only_an_undamped_mode_whose_harmonic_is_forced_is_taken_for_forcing():
    undamped, weak, elsewhere = mode(0.63, 0.0), mode(0.63, 0.02), mode(0.8, 0.0)
    harmonic = ForcedOscillation(1.26, "G3.delta", 0.001)
    assert unforced([undamped, weak, elsewhere], [harmonic]) == [weak, elsewhere]
    assert unforced([undamped], []) == [undamped]
