"""The study's verdicts can fail, each for its own cause."""

import json
from dataclasses import replace
from math import inf, tau

import numpy as np
import pytest

from hil.plant import Modes
from hil.studies.adaptive import Found, judged
from hil.studies.adaptive.changes import BASE, CHANGES, TIE_60_61
from hil.studies.adaptive.course import Outcome
from hil.studies.adaptive.transfer import Held, Way


def modes(damping):
    return Modes(np.array([tau * 0.6 * complex(-damping, np.sqrt(1 - damping**2))]))


def outcome(*course, probe_pu2_s=10.0):
    return Outcome(
        modes(0.03), modes(0.05), modes(course[-1][1]), list(course), True, False, probe_pu2_s
    )


QUICK = outcome((0, 0.03), (40, 0.12))
OUTCOMES = dict.fromkeys((BASE, *CHANGES[54]), QUICK)
HELD = Held(-0.03, Way(0.02, 0.0), Way(0.01, 0.0))
GOOD = Found(OUTCOMES, {"PMU": [0.08] * 16, "converter": [0.06] * 3}, 1.0, [0.0] * 80, HELD)


def test_damping_counts_from_when_it_is_reached_for_good():
    wavering = outcome((0, 0.03), (20, 0.11), (50, 0.09), (70, 0.12))
    assert [wavering.reached_s(each) for each in (0.08, 0.1, 0.13)] == [20, 70, inf]


@pytest.mark.parametrize(
    ("changed", "missed"),
    [
        ({}, []),
        (
            {"outcomes": OUTCOMES | {TIE_60_61: outcome((0, 0.05), (90, 0.12))}},
            ["60-61 out, 8.0\xa0% within 60 s"],
        ),
        (
            {"outcomes": OUTCOMES | {BASE: replace(QUICK, probe_pu2_s=30.0)}},
            ["from nothing, the probe"],
        ),
        (
            {"without": GOOD.without | {"PMU": [0.08] * 15 + [0.02]}},
            ["2 s after losing a PMU"],
        ),
        ({"acting": 0.98}, ["PMUs out in bursts"]),
        ({"unstable_s": [0.0] * 80 + [inf]}, ["every single outage"]),
        ({"unstable_s": [0.0] * 80 + [5.0, 5.0]}, ["every single outage"]),
        ({"unstable_without_stabiliser_s": [60.0, inf]}, ["every single stabiliser"]),
        ({"held": HELD._replace(with_dead_pmu=Way(-0.01, 9))}, ["more export, then a dead PMU"]),
        ({"held": HELD._replace(open_loop=0.01)}, ["more export", "more export, then a dead PMU"]),
    ],
)
def test_a_shortfall_fails_its_own_case_and_no_other(changed, missed):
    study = judged({54: [replace(GOOD, **changed)]})
    told = json.loads(json.dumps(study.as_json(), allow_nan=False))
    assert [case["name"] for case in told["cases"] if not case["passed"]] == missed
