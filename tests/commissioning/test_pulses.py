import numpy as np
import pytest

from hil.commissioning.pulses import PulseTest
from hil.plant import Emulator, Pmus, Settings, load_case


def response(case, converter, wiring, delay_s, kind="terminal"):
    """With 8 ms of jitter on the link, and one frame in fifty lost."""
    plant = Emulator(load_case(case), Settings(pmus=Pmus(rate=30, kind=kind)), seed=converter)
    random, test = np.random.default_rng(1), PulseTest(0.2, 30)
    share = wiring * np.eye(len(plant.converter_names))[converter]
    while (train := test.next_train()) is not None:
        assert train.sum() == pytest.approx(0)
        angles_rad, seen = [], plant.measure()
        for command_pu in train:
            angles_rad.append(seen.angle_rad + (np.nan if random.random() < 0.02 else 0))
            plant.link_delay_s = delay_s + random.exponential(0.008)
            seen = plant.step(command_pu * share)
        test.add(train, np.array(angles_rad))
    return test.response


@pytest.mark.parametrize(
    ("case", "converter", "kind"),
    [
        ("kundur", 0, "terminal"),
        ("kundur", 1, "terminal"),
        ("kundur", 0, "rotor"),
        ("ieee68", 0, "terminal"),
    ],
)
@pytest.mark.parametrize(("wiring", "delay_s"), [(1, 0.1), (-1, 0.45)])
def test_pulses_give_the_sign_and_the_delay(case, converter, kind, wiring, delay_s):
    found = response(case, converter, wiring, delay_s, kind)
    assert found.sign == wiring
    # The converter's lag and the PMU's filter are 20 ms each.
    assert found.delay_s == pytest.approx(delay_s + 0.008 + 0.04, abs=0.05)


def test_a_converter_that_does_nothing_shows_no_response():
    assert response("kundur", 0, wiring=0, delay_s=0.1) is None
