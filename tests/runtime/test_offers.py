"""Stored gains are offered only to the devices and sites on which they were learnt."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from support.release1 import STORED

from firmware_bridge.health import Health
from hil.control.messages import Verified
from hil.journal import JournalReader, codec, last_verified
from hil.loop.loop import ControlLoop, Noted
from hil.rig.rig import parse_rig
from hil.runtime.offers import journal_offer, wiring


def devices(*serial_numbers, reachable=True):
    return [
        Health(name, reachable, 0, 0, 0, 0, None, None, 0, 0, False, False, serial_number=number)
        for name, number in zip(("VSC7", "VSC9"), serial_numbers, strict=True)
    ]


@pytest.fixture
def rig(tmp_path):
    """The rig of release 1's journal, which holds verified gains."""
    path = shutil.copy(STORED / "journal.sqlite", tmp_path / "journal")
    with JournalReader(path) as journal:
        text = journal.run().rig_text
    return parse_rig(text, folder=tmp_path).changed({"runtime": {"journal": "journal"}})


def bind(rig, fleet_health):
    verified = replace(last_verified(rig.journal_path), wiring=wiring(rig, fleet_health))
    with closing(sqlite3.connect(rig.journal_path)) as database, database:
        database.execute("UPDATE verified SET json = ?", [codec.to_json(Verified, verified)])


def swapped(rig):
    first, second = (each.url for each in rig.converters.values())
    return rig.changed({"converters": {"VSC7": {"url": second}, "VSC9": {"url": first}}})


def test_gains_follow_the_serial_numbers_and_not_the_addresses(rig):
    bind(rig, devices("A", "B"))
    assert journal_offer(rig, devices("A", "B")).verified
    assert journal_offer(swapped(rig), devices("A", "B")).verified
    why = "the serial number of converter VSC7 was A, and is "
    assert journal_offer(rig, devices("B", "A")) == (None, why + "B")
    assert journal_offer(rig, devices(None, "B")) == (None, why + "unknown")


def test_a_converter_that_has_not_answered_must_prove_itself_later(rig):
    bind(rig, devices("A", "B"))
    assert journal_offer(rig, devices(None, None, reachable=False)).serial_number("VSC9") == "B"


@pytest.mark.parametrize("stored_by_release_1", [True, False])
def test_without_serial_numbers_gains_are_bound_to_the_addresses(rig, stored_by_release_1):
    nameless = devices(None, None)
    if not stored_by_release_1:
        bind(rig, nameless)
    assert journal_offer(rig, nameless).verified
    offer = journal_offer(swapped(rig), nameless)
    assert offer.verified is None and offer.dropped.startswith("the address of converter VSC7 was")
    moved = rig.changed({"converters": {"VSC7": {"url": "modbus-tcp://127.0.0.1:1"}}})
    assert (journal_offer(moved, nameless).dropped is None) == stored_by_release_1


@pytest.mark.parametrize(
    ("sites", "why"),
    [
        ([{"name": "G1", "station": "G2"}, {"name": "G2", "station": "G1"}], "site G1 was station"),
        (["G2", "G1"], "the sites were G1, G2, G3, G4, and are G2, G1, G3, G4"),
    ],
)
def test_gains_are_bound_to_their_sites(rig, sites, why):
    bind(rig, devices("A", "B"))
    changed = rig.changed({"sources": {next(iter(rig.sources)): {"sites": [*sites, "G3", "G4"]}}})
    assert journal_offer(changed, devices("A", "B")).dropped.startswith(why)


def test_the_loop_binds_what_the_controller_verifies(rig):
    loop = ControlLoop(rig)
    loop.wiring = lambda: wiring(rig, devices("A", "B"))
    loop.controller.outbox.append(last_verified(rig.journal_path))
    (verified,) = [each for each in loop.take(Noted("gains", "")) if isinstance(each, Verified)]
    assert verified.wiring["the serial number of converter VSC9"] == "B"
