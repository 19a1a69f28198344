from datetime import UTC, datetime

import pytest
from support.control import make_setup

from hil.control.hours import parse_span
from hil.control.permission import Permit
from hil.errors import InputError
from hil.rig.rig import load_rig


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def permit(**control):
    return Permit(make_setup(**control).control)


@pytest.mark.parametrize(
    ("hours", "inside", "outside"),
    [
        ("09:00-16:00", "2026-01-03 09:00", "2026-01-03 16:00"),
        ("Mon-Fri 9 – 16.30", "2026-01-02 16:29", "2026-01-03 10:00"),
        ("friday 22:00-04:00", "2026-01-03 03:00", "2026-01-02 03:00"),
        ("Sat-Mon 0:00-24:00", "2026-01-05 23:58", "2026-01-06 00:00"),
        ("09:00-16:00", "2026-01-03 15:59:55", "2026-01-03 15:59:58"),
    ],
)
def test_a_probe_and_its_fade_keep_to_the_hours(hours, inside, outside):
    allowed = permit(probe_hours=hours)
    assert allowed.obstacle(at(inside)) is None
    assert hours in allowed.obstacle(at(outside))


def test_hours_follow_the_zones_summer_time():
    oslo = permit(probe_hours=["09:00-10:00"], time_zone="Europe/Oslo")
    days = ("2026-01-05 08:30", "2026-07-06 07:30", "2026-07-06 08:30")
    assert [oslo.obstacle(at(day)) is None for day in days] == [True, True, False]


@pytest.mark.parametrize("text", ["9", "9-9", "09:60-10:00", "24:00-01:00", "Mo 9-16", "9am-4pm"])
def test_hours_that_cannot_be_read_are_refused(text):
    with pytest.raises(ValueError, match="hours are written"):
        parse_span(text)


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ({"time_zone": "Oslo"}, "no time zone 'Oslo'"),
        ({"probe_hours": ["days"]}, "control.probe_hours: hours are written"),
        ({"method": "paper", "approval": True}, "takes neither approval"),
    ],
)
def test_a_rig_with_rules_that_cannot_be_kept_is_refused(control, message):
    with pytest.raises(InputError, match=message):
        load_rig("kundur").changed({"control": control})


def test_the_budget_counts_earlier_runs_and_is_new_each_day():
    budget, noon_s = permit(probe_budget_s=600), at("2026-01-05 12:00")
    budget.recall([(noon_s - 86_400, noon_s - 86_000), (noon_s - 500, noon_s - 100)])
    assert (budget.obstacle(noon_s), budget.left_s) == (None, 197)
    budget.spend(195)
    assert "used up" in budget.obstacle(noon_s + 195)
    assert (budget.obstacle(at("2026-01-06 00:00")), budget.left_s) == (None, 600)
