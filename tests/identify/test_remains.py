from hil.identify.mode import Mode
from hil.identify.remains import doubted, unforced


def mode(frequency_hz, damping, half=0.004):
    return Mode(frequency_hz, damping, (damping - half, damping + half), {})


def test_only_an_undamped_mode_in_tune_with_a_line_or_its_harmonic_is_taken_for_forcing():
    undamped, weak, elsewhere = mode(0.63, 0), mode(0.63, 0.02), mode(0.8, 0)
    assert unforced([undamped, weak, elsewhere], [1.26]) == [weak, elsewhere]
    assert unforced([undamped], []) == [undamped]
    assert unforced([mode(1.24, 0.004, 0.003), mode(1.25, 0.025, 0.03)], [1.26]) == []


def test_a_weak_mode_in_tune_keeps_its_lower_end_but_caps_nothing():
    weak, elsewhere = mode(1.25, 0.018), mode(1.1, 0.018)
    in_tune, other = doubted([weak, elsewhere], [0.63])
    assert in_tune.damping_interval == (weak.damping_interval[0], 1.0)
    assert other == elsewhere


def test_a_growing_mode_is_never_explained_away():
    growing = mode(0.63, -0.02)
    assert unforced([growing], [0.63]) == doubted([growing], [0.63]) == [growing]
