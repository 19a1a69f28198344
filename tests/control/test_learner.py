import pytest
from support.control import make_setup

from hil.control.adaptation import Adaptation
from hil.control.learner import Learner
from hil.control.messages import Finding
from hil.control.outbox import Outbox
from hil.identify.mode import ForcedOscillation, Mode

LINE = ForcedOscillation(0.63, "C.delta", 0.02)
UNDAMPED = Mode(0.631, 0.0, (-0.002, 0.002), {})


@pytest.mark.parametrize(
    ("mode", "later_s", "believed"),
    [
        (UNDAMPED, 240, False),
        (UNDAMPED, 720, True),
        (Mode(0.7, 0.0, (-0.002, 0.002), {}), 240, True),
        (Mode(0.631, 0.02, (0.01, 0.03), {}), 240, True),
        (Mode(0.631, -0.02, (-0.03, -0.01), {}), 240, True),
    ],
)
def test_a_line_that_was_named_as_forced_is_not_taken_for_a_mode_later(mode, later_s, believed):
    outbox = Outbox()
    learner = Learner(Adaptation(make_setup(), None), outbox)
    learner.schedule.tick(0.0, True, True)

    def answer(time_s, **found):
        learner.ask_for_work(time_s)
        return learner.take(Finding(outbox.pop().number, **found), time_s)

    answer(1000.0, modes=[], forced=[LINE])
    assert answer(1000.0 + later_s, modes=[mode]).modes == [mode] * believed
