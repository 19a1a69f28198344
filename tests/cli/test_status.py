import pytest

from hil.bench.virtual import VirtualRun
from hil.cli.operate import print_status
from hil.rig.rig import load_rig


@pytest.mark.parametrize("reason", ["listening", "not armed"])
def test_the_activity_is_said_once_even_if_it_is_the_states_reason(capsys, reason):
    status = VirtualRun(load_rig("kundur"), seed=1).snapshot().as_json()
    print_status(status | {"reason": reason, "activity": "listening"}, with_events=False)
    assert capsys.readouterr().out.count("listening") == 1
