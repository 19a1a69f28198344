from dataclasses import replace
from types import SimpleNamespace

import pytest
from support.control import GAINS, HEALTHY, Desk, make_setup

from hil.control.damping import DampingBook, claim_of
from hil.control.messages import Event, Finding, Link
from hil.design.claims import UNTRIED
from hil.design.outcome import Claim, Reserve
from hil.identify.mode import Mode

CONTROL = make_setup().control
OWN, DAMPED = Mode(0.6, 0.03, (0.02, 0.04), {}), Mode(0.6, 0.116, (0.105, 0.13), {})
TESTED = Finding(1, modes=[DAMPED], open_modes=[OWN])


def shown(book):
    return book.now.basis, book.now.claim.least_damping


@pytest.fixture
def book():
    book = DampingBook(CONTROL)
    book.follow(None, True, 1000.0)
    book.follow(GAINS, True, 1100.0)
    book.read(TESTED, GAINS, 1200.0)
    return book


def test_it_follows_the_output_through_the_loss_and_return_of_a_converter():
    desk = Desk()
    desk.run(8)
    book = desk.controller.damping
    book.read(TESTED, GAINS, desk.controller.status().time_s)
    seen = [shown(book)]
    for links, span_s in (((Link("did not answer"), HEALTHY[1]), 2), (HEALTHY, 6)):
        for _ in range(30 * span_s):
            level = desk.step(links=links).level
            assert book.now.basis == {0: "without control", 1: "with control"}.get(level, "unknown")
            seen += [shown(book)] * (shown(book) != seen[-1])
    known = [each for each in seen if each[1]]
    assert known == [("with control", 0.116), ("without control", 0.03), ("with control", 0.116)]


def test_an_estimate_says_nothing_of_another_law(book):
    book.follow(replace(GAINS), True, 1300.0)
    assert book.now.why == "it has not been measured with these gains"


@pytest.mark.parametrize("event", [("change", "an angle has moved"), ("state", "tripped: growth")])
def test_a_change_or_a_lockout_ends_every_estimate(book, event):
    book.hear(Claim(), GAINS, [Event(1300.0, *event)], 1300.0)
    assert (shown(book), book.without_control) == (("unknown", None), None)


def test_a_reading_of_the_first_seconds_of_a_run_is_not_shown():
    book, reading = DampingBook(CONTROL), Finding(1, modes=[OWN])
    book.follow(None, True, 1000.0)
    book.read(reading, GAINS, 1023.0)
    assert shown(book) == ("unknown", None)
    book.read(reading, GAINS, 1060.0)
    assert shown(book) == ("without control", 0.03)


def test_ambient_data_from_under_two_laws_is_not_shown_for_either(book):
    low = Finding(2, modes=[Mode(0.6, 0.06, (0.05, 0.07), {})])
    book.follow(None, True, 2000.0)
    book.read(low, GAINS, 2300.0)
    assert shown(book) == ("without control", 0.03)
    book.read(low, GAINS, 2601.0)
    assert shown(book) == ("without control", 0.06)


def test_a_test_stands_while_ambient_readings_agree(book):
    book.read(Finding(2, modes=[Mode(0.6, 0.075, (0.05, 0.1), {})]), GAINS, 2000.0)
    told = book.now.as_json(2010.0)
    assert (told["least"], told["age_s"], told["checked_age_s"]) == (0.116, 810, 10)


def test_the_methods_own_claim_has_the_last_word(book):
    claim = Claim(True, 0.11, (0.1, 0.12), remarks=["no PMU is near G4"])
    for time_s in (1200.0, 1250.0):
        book.hear(claim, GAINS, [], time_s)
    assert (book.now.claim, book.now.measured_s) == (claim, 1200.0)


def test_a_law_that_is_about_to_be_replaced_shows_no_more_than_the_method_claims(book):
    claim, predicted = Claim(False, 0.1, (0.08, 0.13)), Claim(False, 0.17, (0.15, 0.3))
    design = SimpleNamespace(gains=replace(GAINS), claim=predicted)
    book.read(replace(TESTED, claim=claim, design=design), GAINS, 1260.0)
    book.hear(predicted, design.gains, [], 1260.0)
    assert book.now.claim == claim


def test_a_new_laws_prediction_vouches_for_half_its_gain_until_it_is_measured(book):
    law, predicted = replace(GAINS), Claim(False, 0.17, (0.15, 0.3))
    book.read(replace(TESTED, design=SimpleNamespace(gains=law, claim=predicted)), GAINS, 1260.0)
    book.hear(replace(predicted), law, [], 1260.0)
    book.follow(law, True, 1270.0)
    assert book.now.claim.interval == pytest.approx((0.085, 0.3))
    assert book.now.claim.remarks == [UNTRIED]
    book.read(TESTED, law, 1320.0)
    assert (book.now.claim.interval, book.now.claim.remarks) == ((0.105, 0.13), [])


def test_only_the_band_counts_and_the_interval_is_that_of_the_least():
    vague, local = Mode(0.9, 0.12, (0.01, 0.2), {}), Mode(1.5, 0.0, (0.0, 0.01), {})
    claim = claim_of([local, vague, DAMPED], make_setup(band_hz=(0.1, 1.0)).control)
    assert (claim.least_damping, claim.interval) == (0.116, (0.01, 0.13))
    assert [each.verdict for each in claim.modes] == ["met", "uncertain"]


def test_a_reserve_laws_prediction_is_as_old_as_its_test_and_ends_with_a_change(book):
    reserve = Reserve(("A",), (), replace(GAINS), 0.08, (0.07, 0.09))
    book.read(Finding(2, reserves=[reserve]), GAINS, 1230.0)
    for news, expected in (([], 1200.0), ([Event(5000.0, "change", "an angle moved")], None)):
        book.hear(Claim(), GAINS, news, 5000.0)
        book.hear_of(Claim(False, 0.08, (0.07, 0.09)), reserve)
        book.follow(reserve.gains, True, 5000.0)
        assert book.now.measured_s == expected


def test_what_leans_on_data_from_before_a_change_is_not_shown(book):
    book.hear(Claim(), GAINS, [Event(1300.0, "change", "an angle has moved")], 1300.0)
    for provisional, least in ((True, None), (False, 0.116)):
        claim = claim_of([DAMPED], CONTROL)
        book.read(replace(TESTED, claim=claim, provisional=provisional), GAINS, 1310.0)
        book.hear(claim, GAINS, [], 1310.0)
        assert book.now.claim.least_damping == least


def test_a_short_fit_of_a_grid_that_was_still_moving_is_shown_only_if_it_verifies(book):
    book.hear(Claim(), GAINS, [Event(1300.0, "change", "an angle has moved")], 1300.0)
    for verdict, least in (("short", None), ("holds", 0.116)):
        claim = claim_of([DAMPED], CONTROL)
        book.read(replace(TESTED, claim=claim, early=True, verdict=verdict), GAINS, 1380.0)
        book.hear(claim, GAINS, [], 1380.0)
        assert book.now.claim.least_damping == least
