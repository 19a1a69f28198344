"""What `hil run` will arm on, and what it hands back."""

import asyncio
import contextlib
import shutil
import socket
import sqlite3
from time import monotonic

import numpy as np
import pytest
from support.converters import TCP, RecordingConverter
from support.inverter import ENABLE, MODE, Inverter, exception, written
from support.release1 import STORED
from support.rigs import Started, private_sockets, write_rig
from support.waiting import asynchronous, until

from firmware_bridge.server import serve
from hil.bench.emulation import Emulation
from hil.bench.virtual import Tampering, VirtualRun
from hil.commissioning.check import Check, check_rig
from hil.errors import InputError
from hil.rig.rig import load_rig
from hil.runtime.live import LiveRun
from hil.runtime.offers import place
from hil.runtime.orders import send_order
from hil.runtime.proofs import Proof, failed_proof, keep_proofs, proofs_path

SHADOW = {"control": {"armed": False}, "runtime": {"journal": False}}


@pytest.fixture(autouse=True)
def sockets():
    with private_sockets() as folder:
        yield folder


@contextlib.asynccontextmanager
async def controlling(rig, arm):
    events = []
    live = LiveRun(rig, lambda event: events.append(event.text))
    task = asyncio.create_task(live.run(arm=arm))
    await until(lambda: events or task.done())
    try:
        yield live, events
    finally:
        live.stop.request("the test is over")
        await task


@contextlib.asynccontextmanager
async def running(rig, arm=False):
    async with controlling(rig, arm) as (_, events):
        yield events


@contextlib.asynccontextmanager
async def emulated(rig):
    emulation, ready = Emulation(rig), asyncio.Event()
    task = asyncio.create_task(emulation.run(on_ready=ready.set))
    await until(lambda: ready.is_set() or task.done())
    try:
        yield
    finally:
        emulation.stop.request("the test is over")
        await task


def order(word, rig):
    return asyncio.to_thread(send_order, word, str(rig.folder / "kundur.toml"))


@asynchronous
async def test_it_does_not_arm_with_megawatts_typed_for_per_unit(tmp_path):
    converter, complaint = (
        RecordingConverter(),
        "enforces 1 pu, but converters.VSC7.limit_pu is 100",
    )
    async with serve(converter, TCP) as url:
        rig = load_rig(write_rig(tmp_path, "kundur", SHADOW))
        rig = rig.changed({"converters": {"VSC7": {"url": url, "limit_pu": 100}}})
        with pytest.raises(InputError, match=complaint):
            await LiveRun(rig).run(1, arm=True)
        with pytest.raises(InputError, match=complaint):
            await LiveRun(rig.changed({"control": {"armed": True}})).run(1)
        async with running(rig):
            with pytest.raises(InputError, match=complaint):
                await order("arm", rig)
    assert not converter.commands


@pytest.mark.slow
@asynchronous
async def test_it_disarms_when_a_source_shows_the_rig_to_be_wrong(tmp_path):
    rig = load_rig(write_rig(tmp_path, "kundur", SHADOW))
    async with emulated(rig), running(rig.changed({"grid": {"nominal_hz": 50}}), True) as events:
        await until(lambda: any(text.startswith("disarming: source pdc") for text in events))
        assert (await order("status", rig))["state"] == "shadow"


@contextlib.asynccontextmanager
async def commanding_an_inverter(folder):
    """It has no reversion timer that could release it in the controller's place."""
    rig, device = load_rig(write_rig(folder, "kundur", SHADOW)), Inverter(monotonic, reverts=False)
    async with emulated(rig), serve(device, TCP) as url:
        inverter = {"url": url, "mode": "power", "profile": "sunspec-704"}
        rig = rig.changed({"converters": {"VSC9": inverter}})
        async with controlling(rig, True) as (live, events):
            await until(lambda: device.enabled)
            yield live, events, device


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "state"), [("disarm", "shadow"), ("trip", "tripped")])
@asynchronous
async def test_a_disarm_or_a_trip_releases_a_profiles_converter(tmp_path, ending, state):
    async with commanding_an_inverter(tmp_path) as (live, _, device):
        if ending == "trip":
            live._loop.controller._guard.cue("danger", "a test")
        else:
            await order("disarm", live.rig)
        await until(lambda: live.snapshot().status.state == state)
        await until(lambda: not device.enabled)


@pytest.mark.slow
@asynchronous
async def test_a_reversion_reaches_the_supervisor(tmp_path):
    async with commanding_an_inverter(tmp_path) as (_, events, device):
        device.words[MODE] = 0
        await until(lambda: any("VSC9 has reverted or rebooted" in text for text in events))


def test_a_reboot_in_power_mode_reaches_the_supervisor():
    run = VirtualRun(load_rig("kundur").changed({"converters": {"VSC7": {"mode": "power"}}}))
    run.run(5)
    before = len(run.events)
    run.fleet.converters["VSC7"].reboot()
    run.run(1)
    events = [(event.kind, event.text) for event in run.events[before:]]
    assert ("alarm", "converter VSC7 has rebooted") in events


def test_a_probe_setting_that_is_cut_down_is_reported_once():
    run = VirtualRun(load_rig("kundur").changed({"control": {"probe_rms_pu": 20}}), seed=1)
    while run.controller.state != "probing" and run.time_s < 60:
        run.run(1)
    run.run(5)
    assert run.command.probe_pu.any()
    texts = [event.text for event in run.events]
    assert sum("probe_rms_pu = 20 is cut to" in text for text in texts) == 1


@pytest.mark.slow
@asynchronous
async def test_it_does_not_arm_after_a_missed_dead_man_and_warns_of_an_untried_one(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("hil.commissioning.check._CONNECT_S", 0.0)
    device = Inverter(monotonic, reverts=False)
    async with serve(device, TCP) as url:
        inverter = {"url": url, "mode": "power", "profile": "sunspec-704", "commands_per_s": 5}
        rig = load_rig(write_rig(tmp_path, "kundur", SHADOW))
        rig = rig.changed({"converters": {"VSC7": None, "VSC9": inverter}})
        async with running(rig, True) as events:
            warned = any("VSC9 has not been seen to withdraw" in text for text in events)

        await check_rig(rig)
        with pytest.raises(InputError, match="VSC9 missed its dead-man check: it still held"):
            await LiveRun(rig).run(1, arm=True)
        assert warned
        async with running(rig):
            with pytest.raises(InputError, match="must pass hil check first"):
                await order("arm", rig)

        device._reverts = True
        await check_rig(rig)
        async with running(rig, True) as events:
            assert not any("seen to withdraw" in text for text in events)


@asynchronous
async def test_it_does_not_arm_after_a_check_has_found_a_sign_reversed(tmp_path, monkeypatch):
    async def reversed_sign(rig, endpoint, *_):
        return [Check(f"converter {endpoint.name}", "sign", "it holds back", "reverse its sign")]

    monkeypatch.setattr("hil.commissioning.check._CONNECT_S", 0.0)
    monkeypatch.setattr("hil.commissioning.check._converter", reversed_sign)
    rig = load_rig(write_rig(tmp_path, "kundur", SHADOW))
    await check_rig(rig)
    with pytest.raises(InputError, match="VSC7 missed its sign check: it holds back"):
        await LiveRun(rig).run(1, arm=True)


def test_a_miss_holds_for_its_address_until_a_check_as_thorough_passes(tmp_path):
    rig = load_rig(write_rig(tmp_path, "kundur", SHADOW))
    sound = Proof("VSC7", place(rig.converters["VSC7"].url), "dead-man", None, False)
    keep_proofs(rig, [sound])
    assert not proofs_path(rig).exists()
    keep_proofs(rig, [sound._replace(miss="it held", pulsed=True)])
    keep_proofs(rig, [sound])
    assert "it held; it must pass hil check --pulse" in failed_proof(rig)
    assert not failed_proof(rig.changed({"converters": {"VSC7": {"url": TCP}}}))
    keep_proofs(rig, [sound._replace(pulsed=True)])
    assert not failed_proof(rig)
    for text, complaint in [("[", "damaged"), ("[]", "damaged"), ('{"version": 2}', "version 2")]:
        proofs_path(rig).write_text(text)
        assert complaint in failed_proof(rig)


@pytest.mark.slow
@asynchronous
async def test_a_converter_that_is_not_handed_back_shows_in_the_exit_status(tmp_path):
    rig, device = load_rig(write_rig(tmp_path, "kundur", SHADOW)), Inverter(monotonic)
    async with emulated(rig), serve(device, TCP) as url:
        inverter = {"url": url, "mode": "power", "profile": "sunspec-704", "commands_per_s": 5}
        path = tmp_path / "inverter.toml"
        path.write_text(rig.changed({"converters": {"VSC9": inverter}}).text)
        with Started("run", path, "--arm") as run:
            await until(lambda: device.enabled, period_s=0.05)
            device.quirk = lambda pdu: written(pdu) == ENABLE and exception(pdu, 4)
            run.process.terminate()
            assert await asyncio.to_thread(run.process.wait, 120) == 5
            assert "VSC9 was not handed back" in run.log


def test_virtual_time_says_that_a_real_run_would_not_arm():
    run = VirtualRun(load_rig("kundur").changed({"converters": {"VSC7": {"limit_pu": 100}}}))
    run.run(0.1)
    assert any("would not arm this rig: converter VSC7 enforces" in e.text for e in run.events)


class Blackout(Tampering):
    def frame(self, run, source, data):
        return b""


@pytest.mark.parametrize("ending", ["disarm", "disarm without data", "trip"])
def test_a_controller_that_is_not_armed_gives_up_its_leases(ending):
    run = VirtualRun(load_rig("kundur"), seed=1)

    def leased():
        return [
            each.handle(b"\x03\x00\x10\x00\x01")[3] & 32 for each in run.fleet.converters.values()
        ]

    run.run(2)
    assert all(leased())
    if ending == "trip":
        run.controller._guard.cue("danger", "a test")
    else:
        run.tampering = Blackout() if ending != "disarm" else run.tampering
        run.run(0.5)
        run.order("disarm")
    run.run(2)
    assert not any(leased())


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ("none", None),
        ("base", "the system base was 100 MVA"),
        ("addresses", "the address of converter VSC7 was"),
        ("stations", "site G1 was station G1"),
    ],
    ids=["none", "base", "addresses", "stations"],
)
@asynchronous
async def test_it_says_why_the_journals_gains_are_not_used(tmp_path, change, why):
    rig = load_rig(write_rig(tmp_path, "kundur", SHADOW, {"runtime": {"journal": "old"}}))
    shutil.copy(STORED / "journal.sqlite", rig.journal_path)
    with contextlib.closing(sqlite3.connect(rig.journal_path)) as database, database:
        database.execute("UPDATE runs SET rig_text = ?", [rig.text])  # for this test's ports
    first, second = (each.url for each in rig.converters.values())
    crossed = [{"name": "G1", "station": "G2"}, {"name": "G2", "station": "G1"}, "G3", "G4"]
    changes = {
        "none": {},
        "base": {"grid": {"base_mva": 50}},
        "addresses": {"converters": {"VSC7": {"url": second}, "VSC9": {"url": first}}},
        "stations": {"sources": {"pdc": {"sites": crossed}}},
    }
    async with running(rig.changed(changes[change])) as events:
        pass
    assert any("verified gains" in text for text in events) == (why is None)
    assert any(f"gains are not used: {why or ''}" in text for text in events) == (why is not None)


@asynchronous
async def test_it_tells_systemd_that_it_is_ready_alive_and_stopping(tmp_path, sockets, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"{sockets}/notify")
        manager.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{sockets}/notify")
        loop = asyncio.get_running_loop()
        async with running(load_rig(write_rig(tmp_path, "kundur", SHADOW))):
            assert await loop.sock_recv(manager, 99) == b"READY=1"
            assert await loop.sock_recv(manager, 99) == b"WATCHDOG=1\nSTATUS=shadow"
        while await loop.sock_recv(manager, 99) != b"STOPPING=1":
            pass


def test_the_emulator_leaves_it_to_the_host_to_lower_the_plants_limits():
    rig = load_rig("kundur").changed({"converters": {"VSC7": {"limit_pu": 0.2}}})
    run = VirtualRun(rig, seed=1)
    run.fleet.update_gains(np.ones((2, 4)), np.zeros((2, 4)), activate_s=0)
    for frame in range(30):
        run.fleet.send(frame / 30, np.ones(4), np.zeros(4), 1.0)
        power_pu, _ = run.fleet.tick(1 / 30)
    assert run.fleet.converters["VSC7"].limits.power_pu == 1
    assert power_pu == pytest.approx([0.2, 1.0])
