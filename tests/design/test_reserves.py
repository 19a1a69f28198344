from dataclasses import replace

import numpy as np
import pytest
from support.probed import (
    FRAME_S,
    KUNDUR,
    designed,
    designer_of,
    edited,
    probed,
    record_from,
    true_modes,
)

from hil.design.designer import Designer
from hil.design.law import Gains
from hil.design.margins import Robustness
from hil.design.reserves import Lost, _loses_much, likely_losses, reserve
from hil.design.stance import USUAL
from hil.identify.fit import Fit

SINGLE = [lost for lost in likely_losses(KUNDUR) if len(lost.sites) < 2]


def reserve_for(lost, search=True, factor=1.0):
    designer, found = designed()
    gain = factor * found.gains.matrix(reactive=False)
    return reserve(designer, gain, lost, search)


def test_every_single_loss_is_prepared_for_ahead_of_any_pair():
    assert likely_losses(KUNDUR)[:6] == SINGLE
    assert {(*lost.sites, *lost.converters) for lost in SINGLE} == {
        (name,) for name in (*KUNDUR.sites, *KUNDUR.converters)
    }


@pytest.mark.parametrize("lost", SINGLE, ids=lambda lost: (*lost.sites, *lost.converters)[0])
def test_a_reserve_does_without_its_part_and_damps_the_true_grid_as_it_says(lost):
    found = reserve_for(lost)
    assert lost.that_matter(found.gains, KUNDUR) == Lost()
    # Else the lost site would still act, through the mean of all.
    assert found.gains.angle.sum(axis=1) == pytest.approx(0, abs=1e-9)
    assert found.gains.speed.sum(axis=1) == pytest.approx(0, abs=1e-9)
    true = true_modes(found.gains)
    assert true.stable
    assert true.least_damping >= (0.07 if lost.sites else 0.055)
    assert found.least_damping <= true.least_damping + 0.03


@pytest.mark.parametrize("lost", [Lost(KUNDUR.sites[:3]), Lost((), KUNDUR.converters)])
def test_there_is_no_reserve_with_one_site_or_no_converter(lost):
    assert reserve_for(lost) is None


def test_a_harmful_law_yields_no_reserve():
    assert reserve_for(Lost(("G1",)), search=False, factor=-1) is None


def test_only_the_parts_that_a_law_uses_matter():
    gains = Gains.from_matrix(np.array([[1.0, 0, 0, -1, 0, 0, 0, 0], [0] * 8]), 2)
    everything = Lost(KUNDUR.sites, KUNDUR.converters)
    assert everything.that_matter(gains, KUNDUR) == Lost(("G1", "G4"), ("VSC7",))


def test_an_idle_converter_is_no_part_of_the_margins_however_strong_it_is():
    designer, found = designed()
    gain = 3 * found.gains.matrix(reactive=False) * [[1], [0]]
    margins = (Robustness(designer.loop, np.array([1.0, rating]), None) for rating in (1, 30))
    costs = [each.cost(gain, USUAL.fineness)[0] for each in margins]
    assert costs[1] == pytest.approx(costs[0]) and costs[0] > 0


def test_a_reserve_is_bold_only_if_the_converters_that_are_left_barely_reach_a_mode():
    plant, designer = probed("ieee68", 600)[0], designer_of("ieee68", 600)
    gain = designer.design().gains.matrix(reactive=False)
    spare, alone = (
        reserve(designer, gain, Lost((), (name,)), search=True) for name in ("VSC20", "VSC42")
    )
    assert spare.careful is None
    bold, careful = (true_modes(each.gains, plant).least_damping for each in (alone, alone.careful))
    assert bold > careful + 0.005
    assert alone.interval[0] <= alone.careful.interval[0] < careful


def test_no_reserve_is_bold_on_a_hold_that_may_be_chance():
    plant, designer = probed("ieee68", 200, seed=2)[0], designer_of("ieee68", 200, seed=2)
    assert designer.lone_hz() == pytest.approx([0.78], abs=0.01)
    gain = designer.design().gains.matrix(reactive=False)
    found = reserve(designer, gain, Lost((), ("VSC42",)), search=True)
    assert _loses_much(designer, gain, found)
    assert found.careful is None
    assert true_modes(found.gains, plant).least_damping == pytest.approx(0.034, abs=0.002)


def test_a_reserve_serves_the_weakest_mode_until_a_change_and_then_the_slow_ones_too():
    plant, designer = probed("ieee68", 600)[0], designer_of("ieee68", 600)
    found = reserve(designer, designer.design().gains.matrix(reactive=False), Lost(("G15",)), True)
    usual, broad = (true_modes(each.gains, plant) for each in (found, found.careful))
    assert usual.least_damping > broad.least_damping + 0.01
    assert broad.stable

    def slow(modes):
        return modes.damping_ratio[(modes.frequency_hz > 0.2) & (modes.frequency_hz < 0.46)].min()

    assert slow(broad) > slow(usual)


def test_a_mode_is_lone_if_the_hold_of_every_other_converter_may_be_chance():
    def unconnected(columns):
        columns["VSC9.probe"] = np.random.default_rng(0).normal(0, 0.2, len(columns["VSC9.probe"]))

    fit = Fit(record_from(edited(probed()[1], unconnected)))
    assert min(Designer(fit, KUNDUR, FRAME_S).lone_hz()) == pytest.approx(0.63, abs=0.02)
    assert min(designer_of().lone_hz(), default=1.0) > 0.8


def test_a_reserve_counts_as_losing_much_by_its_claim_and_not_by_its_best_fit():
    designer, found = designed()
    gain, full = found.gains.matrix(reactive=False), reserve_for(Lost(("G1",)))
    assert not _loses_much(designer, gain, full)
    assert _loses_much(designer, gain, replace(full, least_damping=0.05))
