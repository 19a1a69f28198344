from typing import get_args

import pytest

from hil.control.messages import State
from hil.control.supervisor import Cue, Supervisor

CUES = ("arm", "disarm", "reset", "fault", "danger", "probe", "run")
TABLE = """
shadow   holding  -       -       -        -        -        -
probing  -        shadow  -       holding  tripped  -        active
active   -        shadow  -       holding  tripped  probing  -
holding  -        shadow  -       -        tripped  probing  active
tripped  -        -       shadow  -        -        -        -
"""


def supervisor_in(state, level=0.0):
    supervisor = Supervisor(armed=False)
    supervisor.state, supervisor.level = State(state), level
    return supervisor


@pytest.mark.parametrize("row", TABLE.strip().splitlines())
def test_each_cue_leads_where_the_table_says_and_gives_its_reason(row):
    state, *targets = row.split()
    assert set(CUES) == set(get_args(Cue))
    for cue, target in zip(CUES, targets, strict=True):
        supervisor = supervisor_in(state)
        event = supervisor.cue(cue, "why", 7.0)
        if target == "-":
            assert (supervisor.state, event) == (state, None)
        else:
            assert (supervisor.state, event.text, event.time_s) == (target, f"{target}: why", 7.0)


def test_a_rig_starts_in_shadow_unless_armed_and_never_with_an_output():
    unarmed, armed = Supervisor(armed=False), Supervisor(armed=True)
    assert (unarmed.state, armed.state) == (State.SHADOW, State.HOLDING)
    assert unarmed.level == armed.level == 0


def test_a_trip_keeps_its_reason_through_later_faults():
    supervisor = supervisor_in("active")
    supervisor.cue("danger", "it grew", 0.0)
    supervisor.cue("fault", "no data", 1.0)
    assert supervisor.reason == "it grew"


@pytest.mark.parametrize(
    ("state", "start", "takes_s"),
    [
        ("active", 0.0, 3.0),
        ("probing", 0.0, 3.0),
        ("holding", 1.0, 0.5),
        ("shadow", 1.0, 0.5),
        ("tripped", 1.0, 0.5),
    ],
)
def test_the_level_rises_slowly_and_falls_quickly(state, start, takes_s):
    supervisor = supervisor_in(state, start)
    supervisor.ramp(takes_s / 2)
    assert supervisor.level == pytest.approx(0.5)
    supervisor.ramp(takes_s)
    assert supervisor.level == 1 - start
