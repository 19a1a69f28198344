"""The laws of the minutes after a change on a large rig, while the old record is the prior."""

import pytest
from support.probed import probed, record_from

from hil.control.jobs import Evidence, Review
from hil.design import claims, second_opinion
from hil.design.designer import Designer
from hil.design.law import Gains
from hil.design.stance import EAGER, USUAL
from hil.errors import Refusal
from hil.rig.rig import load_rig


def reviewed(since_s, redesign):
    record = record_from(probed("ieee68", 600)[1])
    evidence = Evidence(load_rig("ieee68").setup, record.last(since_s), record)
    return Review(1, evidence, Gains.zero(3, 16), since_s, redesign).run()


@pytest.mark.parametrize(("since_s", "stance"), [(60, USUAL), (160, EAGER), (350, USUAL)])
def test_only_a_settled_fit_with_a_prior_gives_an_eager_law(since_s, stance, monkeypatch):
    asked = []

    def note(designer, start, stance):
        asked.append(stance)
        raise Refusal("noted")

    monkeypatch.setattr(Designer, "design", note)
    assert reviewed(since_s, redesign=True).interim == (stance == EAGER)
    assert asked == [stance]


def test_nothing_is_verified_while_the_prior_is_in_use(monkeypatch):
    monkeypatch.setattr(claims, "all_met", lambda claim: True)
    monkeypatch.setattr(second_opinion, "objection_in_force", lambda *_: None)
    assert [reviewed(each, redesign=False).verdict for each in (160, 350)] == ["short", "holds"]
