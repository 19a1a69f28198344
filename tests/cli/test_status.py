import re

import pytest
from support.snapshots import DAMPED, STATES, showing

from hil.cli.status import print_status


def printed(snapshot, capsys):
    print_status(snapshot.as_json(), with_events=True)
    return capsys.readouterr().out


@pytest.mark.parametrize("reason", ["listening", "not armed"])
def test_the_activity_is_said_once_even_if_it_is_the_states_reason(capsys, reason):
    snapshot = showing(state="shadow", reason=reason, activity="listening")
    print_status(snapshot.as_json(), with_events=False)
    assert capsys.readouterr().out.lower().count("listening") == 1


def test_each_damping_has_its_basis_age_and_verdict_and_each_power_its_megawatts(capsys):
    text = printed(showing("with control", DAMPED, verified=True, power_pu=[0.25, -0.5]), capsys)
    assert "With control the least is 11.6 % (10.4 % to 12.8 %) at 0.65 Hz, from a" in text
    assert "Without control it is 2.5 % (1.5 % to 3.5 %) at 0.62 Hz, from a" in text
    assert text.count("probing test 90 s ago") == 2
    assert re.search(r"0.650 Hz .* meets the target", text)
    assert "VSC9: -50.0 MW (-0.500 pu) of ±100.0 MW" in text


@pytest.mark.parametrize("name", STATES)
def test_no_word_is_shown_that_means_something_else_on_a_grid(capsys, name):
    assert not re.search(
        r"(?i)\b(holding|active|fault|trip(ped)?\b(?! \d))", printed(STATES[name][0](), capsys)
    )


def test_with_the_output_off_no_line_gives_the_damping_under_control(capsys):
    text = printed(STATES["converter lost"][0](), capsys)
    assert "Damping is 2.5 %" in text
    assert not re.search(r"11\.\d ?%", text)
