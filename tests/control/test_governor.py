import numpy as np
import pytest
from scipy import signal

from hil.control.governor import Governor
from hil.control.probe import multisine

RATE = 20
SHAPE = np.array([0.4, 1.0, -0.7])


def shares(governor, swing_hz, testing=True):
    found = []
    for frame in 60 + swing_hz:
        governor.add(frame, testing)
        found.append(governor.share)
    return np.array(found)


def sine(rms_hz, duration_s, frequency_hz=0.6, shape=SHAPE):
    angle = 2 * np.pi * frequency_hz * np.arange(duration_s * RATE) / RATE
    return np.sqrt(2) * rms_hz * np.outer(np.sin(angle), shape)


def worst_rms(swing_hz, span_s):
    return np.sqrt(np.convolve(np.square(swing_hz), np.ones(span_s * RATE)).max() / span_s / RATE)


def after_listening(ambient_hz=0.002, limit_hz=0.05, largest_pu=0.2):
    governor = Governor(3, RATE, limit_hz, largest_pu)
    shares(governor, sine(ambient_hz, 30), testing=False)
    return governor


@pytest.mark.parametrize("largest_pu", [0.2, 2.0])
def test_it_starts_at_a_hundredth_of_a_pu_and_grows_to_the_full_size_on_a_calm_grid(largest_pu):
    governor = after_listening(largest_pu=largest_pu)
    assert governor.share * largest_pu == pytest.approx(0.01)
    grown = shares(governor, sine(0.002, 25))
    assert (grown[2 * RATE :] <= 2 * grown[: -2 * RATE]).all()
    assert grown[-1] == 1
    governor.start_small()
    assert governor.share * largest_pu == pytest.approx(0.01)


@pytest.mark.parametrize("limit_hz", [0.05, 0.02])
@pytest.mark.parametrize("frequency_hz", [0.3, 0.63, 1.2])
def test_a_resonance_with_half_a_percent_of_damping_is_held_under_the_limit(frequency_hz, limit_hz):
    pole = np.exp(2 * np.pi * frequency_hz * (1j - 0.005) / RATE)
    below = np.poly([pole, pole.conjugate()]).real
    wave = np.tile(multisine(1, RATE)[:, 0], 3)
    wave *= 0.25 / signal.lfilter([1], below, wave).std()  # ungoverned, 250 mHz rms
    governor, swing_hz = after_listening(0.0, limit_hz), [0.0, 0.0]
    for value in wave:
        swing_hz.append(governor.share * value - below[1] * swing_hz[-1] - below[2] * swing_hz[-2])
        governor.add(60 + swing_hz[-1] * SHAPE, testing=True)
    assert worst_rms(swing_hz, 30) < limit_hz
    assert worst_rms(swing_hz, 5) < 1.2 * limit_hz
    assert np.std(swing_hz) > limit_hz / 4


@pytest.mark.parametrize("shape", [SHAPE, np.array([0.9, 1.0, 0.9])], ids=["apart", "together"])
def test_it_backs_off_within_seconds_and_returns_when_the_swing_has_died(shape):
    governor = after_listening()
    assert shares(governor, sine(0.002, 20))[-1] == 1
    assert not shares(governor, sine(0.07, 5, shape=shape))[2 * RATE :].any()
    assert governor.shut and governor.worst_site == 1
    assert shares(governor, sine(0.002, 40))[-1] == 1


def test_the_slow_drift_of_the_systems_frequency_does_not_hold_it_back():
    drift_hz = 0.3 + sine(0.15, 120, frequency_hz=0.01, shape=np.ones(3))
    assert (shares(Governor(3, RATE, 0.05, 0.2), drift_hz)[20 * RATE :] == 1).all()


@pytest.mark.parametrize(("swing_hz", "shut"), [(0.075, False), (0.12, True)])
def test_a_grid_that_swings_much_by_itself_is_allowed_up_to_twice_that(swing_hz, shut):
    governor = after_listening(ambient_hz=0.06)
    found = shares(governor, sine(swing_hz, 30))
    assert governor.shut == shut
    assert found[-1] == 0 if shut else found[-1] > found[0]


def test_a_disturbance_while_listening_is_not_taken_as_usual():
    governor = after_listening()
    shares(governor, np.vstack([sine(0.3, 5), sine(0.002, 30)]), testing=False)
    assert shares(governor, sine(0.06, 10))[-1] == 0


def test_lost_sites_and_blackouts_do_not_blind_it():
    governor, swing_hz = after_listening(), sine(0.07, 10)
    swing_hz[:, 0] = swing_hz[: 2 * RATE] = np.nan
    assert shares(governor, swing_hz)[-1] == 0


def test_a_disturbance_that_is_over_does_not_hold_the_probe_down_for_being_large():
    governor = after_listening()
    shares(governor, sine(1.0, 5))
    assert shares(governor, sine(0.002, 40))[-1] == 1
