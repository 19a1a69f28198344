from dataclasses import replace

import pytest

from hil.control import alarms, core, danger, intake, screen, standby, stock, supervisor
from hil.studies import faults
from hil.studies.faults.cases import BENCHES, FAULTS
from hil.studies.faults.checks import try_fault, twin_of

BY_NAME = {fault.name: fault for fault in FAULTS}


@pytest.fixture(scope="module")
def attempt():
    bench = BENCHES["kundur"].prepared(1)
    twin = twin_of(bench)
    return lambda name, **changes: try_fault(replace(BY_NAME[name], **changes), bench, twin, 1)


@pytest.mark.parametrize(
    "name",
    [
        "5 % frame loss",
        "Spike",
        "Leap second",
        "Configuration change",
        "2 s blackout",
        "Dead PMU",
        "Three of four PMUs dead",
        "All PMUs frozen",
        "Time jump of −1 s",
        "Delay step to 400 ms for 5 s",
        "Dead converter",
        "Converter reboot",
        "Both converters reversed later",
        "Kill of the controller",
    ],
)
def test_the_controller_does_what_it_must(attempt, name):
    assert attempt(name).failures == []


@pytest.mark.parametrize(
    ("owner", "name", "value", "fault", "failure"),
    [
        (supervisor, "RAMP_OUT_S", 0.01, "All PMUs frozen", "bump"),
        (supervisor, "RAMP_OUT_S", 3.0, "Three of four PMUs dead", "to reach zero"),
        (standby, "AWAY_S", 0.01, "Dead converter", "bump"),
        (intake, "link_fault", lambda *_: None, "Dead converter", "no reserve law acted"),
        (stock.Stock, "reserve_for", lambda *_: None, "Dead PMU", "the output was withdrawn"),
        (screen.JumpScreen, "is_spike", lambda *_: False, "Spike", "the output moved"),
        (
            danger.DangerWatch,
            "watch",
            lambda *_: None,
            "Both converters reversed later",
            "lost sync",
        ),
        (
            core.Controller,
            "_account",
            lambda _: None,
            "Three of four PMUs dead",
            "where the truth was",
        ),
        (alarms.Alarms, "about", lambda *_: [], "NaN, two frames", "not in the journal"),
    ],
)
def test_the_study_notices_a_protection_that_is_taken_away(
    attempt, monkeypatch, owner, name, value, fault, failure
):
    monkeypatch.setattr(owner, name, value)
    assert failure in "; ".join(attempt(fault).failures)


def test_the_study_notices_a_late_withdrawal(attempt):
    def slow_to_notice(trial):
        trial.run.controller._intake._data._patience = 10
        BY_NAME["Three of four PMUs dead"].script(trial)

    assert attempt("Three of four PMUs dead", script=slow_to_notice).failures == [
        "the withdrawal started after 380 ms"
    ]


def test_one_bad_seed_fails_the_case_and_the_report_says_why(attempt, monkeypatch, tmp_path):
    good = attempt("2 s blackout")
    bad = replace(good, failures=["it tripped"], damping=0.04)
    monkeypatch.setattr(faults, "FAULTS", [BY_NAME["2 s blackout"]])
    found = [{"2 s blackout": good}, {"2 s blackout": bad}]
    monkeypatch.setattr(faults, "on_all_cores", lambda *_: found)
    study = faults.run(range(1, 3), lambda share: None)
    study.write_report(tmp_path / "faults.html", "hil study faults")
    (case,) = study.as_json()["cases"]
    assert (case["passed"], case["least_damping_after"]) == (False, 0.04)
    page = (tmp_path / "faults.html").read_text(encoding="utf-8")
    assert "it tripped" in page
    assert "holding: no PMU data is coming" in page
