import pytest
from support.control import GAINS, make_setup

from hil.control.jobs import Evidence
from hil.control.stock import Stock
from hil.design.law import Gains
from hil.design.outcome import Reserve
from hil.design.reserves import Lost, likely_losses

SETUP = make_setup()
EVIDENCE = Evidence(SETUP, record=None)
ONE, THREE = Lost(("A",)), Lost(("A", "B"), ("north",))


def work_off(stock, gains=GAINS, failing=()):
    while job := stock.job_for_later(1):
        stock.take(
            [Reserve(*lost, gains, 0.08, None) for lost in job.losses if lost not in failing]
        )


@pytest.fixture
def stock():
    stock = Stock(SETUP)
    stock.start(GAINS, EVIDENCE)
    work_off(stock)
    return stock


def test_every_likely_loss_gets_its_reserve(stock):
    for lost in likely_losses(SETUP.goal):
        found = stock.reserve_for(lost)
        assert (found.sites, found.converters) == lost
    assert stock.job_for_now(2) is None


def test_a_further_loss_is_designed_for_at_once_and_only_once(stock):
    assert stock.reserve_for(THREE) is None
    job = stock.job_for_now(2)
    assert (job.losses, job.needed_now) == ((THREE,), True)
    stock.take([])
    assert stock.reserve_for(THREE) is None
    assert stock.job_for_now(3) is None


def test_a_reserve_stays_until_the_next_laws_is_made_or_found_unsafe(stock):
    newer, other = Gains(2 * GAINS.speed, GAINS.angle, GAINS.reactive), Lost(("B",))
    stock.start(newer, EVIDENCE)
    assert stock.reserve_for(ONE).gains is GAINS
    work_off(stock, newer, failing=[other])
    assert stock.reserve_for(ONE).gains is newer
    assert stock.reserve_for(other) is None


def test_the_work_on_a_new_laws_reserves_is_given_those_of_the_last(stock):
    stock.start(Gains(2 * GAINS.speed, GAINS.angle, GAINS.reactive), EVIDENCE)
    assert stock.job_for_later(2).standing[ONE] is GAINS


def test_reserves_go_with_a_law_that_is_dropped(stock):
    stock.start(Gains.zero(2, 4), EVIDENCE)
    assert stock.reserve_for(ONE) is None
    assert stock.job_for_now(2) is stock.job_for_later(2) is None


def test_a_change_of_the_grid_stops_the_work_and_keeps_what_is_made(stock):
    stock.start(GAINS, EVIDENCE)
    stock.stop()
    assert stock.job_for_later(2) is None
    assert stock.reserve_for(ONE)


def test_a_bold_reserve_gives_way_to_its_careful_one_when_the_grid_changes(stock):
    def bold(lost):
        return Reserve(*lost, GAINS, 0.08, None, careful=Reserve(*lost, GAINS, 0.04, None))

    stock.start(GAINS, EVIDENCE)
    stock.job_for_later(2)
    stock.take([bold(ONE)])
    assert stock.reserve_for(ONE).careful
    stock.stop()
    assert stock.reserve_for(ONE).least_damping == 0.04
    assert stock.reserve_for(THREE) is None and stock.job_for_now(3)
    stock.take([bold(THREE)])
    assert stock.reserve_for(THREE).least_damping == 0.04
