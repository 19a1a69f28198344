"""The real-time emulator in this process, with real devices played by sockets on loopback."""

import asyncio
import re
import socket
import struct
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
from support.rigs import private_sockets

from firmware_bridge import modbus
from firmware_bridge.fleet import Fleet
from firmware_bridge.gateway import serve_units
from firmware_bridge.plan import Endpoint
from hil.bench.acting import response
from hil.bench.disturbing import disturb
from hil.bench.emulation import Emulation
from hil.bench.rehearsal import rehearsal_of
from hil.errors import InputError
from hil.rig.files import shipped_rigs
from hil.rig.rig import load_rig

ANY_PORT = {"url": "modbus-tcp://127.0.0.1:0"}


@pytest.fixture(autouse=True)
def _sockets():
    with private_sockets():
        yield


@asynccontextmanager
async def emulated(vsc7, **plant):
    changes = {
        "sources": {"pdc": {"url": "tcp://127.0.0.1:0"}},
        "converters": {"VSC7": ANY_PORT | vsc7, "VSC9": ANY_PORT},
        "plant": plant,
    }
    emulation, ready = Emulation(load_rig("kundur").changed(changes), 1), asyncio.Event()
    emulation.news = []
    emulation.on_news = lambda time_s, text: emulation.news.append(text)
    running = asyncio.create_task(emulation.run(on_ready=ready.set))
    running.add_done_callback(lambda _: ready.set())
    await ready.wait()
    try:
        if not running.done():
            yield emulation
    finally:
        emulation.stop.request("done")
        await running


async def until(condition, step=lambda: None):
    async with asyncio.timeout(20):
        while not condition():
            step()
            await asyncio.sleep(0.01)


def gives(emulation, power_pu):
    return lambda: abs(emulation.simulation.plant.converter_power_pu[0] - power_pu) < 0.01


def test_a_device_that_sends_packets_moves_the_grid_and_counts_as_zero_when_silent():
    async def scenario():
        output = "udp://127.0.0.1:0?format=gtnet&slot=1&unit=MW"
        async with emulated({"emulate": "external", "output": output}) as emulation:
            to = "127.0.0.1", urlsplit(emulation.devices.urls["VSC7"]).port
            await until(
                gives(emulation, 0.3), lambda: device.sendto(struct.pack(">3f", 9, 30, 9), to)
            )
            assert 0 < (await emulation.truth()).paths["VSC7"].path_delay_s < 1
            await until(gives(emulation, 0), lambda: device.sendto(b"short", to))
            return emulation.news

    with socket.socket(type=socket.SOCK_DGRAM) as device:
        news = asyncio.run(scenario())
    assert re.match("converter VSC7 is silent and counts as zero: .* packet of 5 bytes", news[-1])


def test_a_module_is_only_read_and_is_missed_and_found_again():
    functions = set()

    def module(request):
        functions.add(request[0])
        held = b"WADC".ljust(40, b"\0") + struct.pack(">2f", -0.4, 0)
        address, count = struct.unpack(">HH", request[1:5])
        return bytes([3, 2 * count]) + held[2 * address : 2 * (address + count)]

    async def scenario():
        units = {1: module}
        async with (
            serve_units(units, "modbus-tcp://127.0.0.1:0?timeout=0.3") as url,
            emulated({"url": url, "emulate": "external"}) as emulation,
        ):
            await until(gives(emulation, -0.4))
            truth = await emulation.truth()
            assert (truth.acts, truth.closed_modes) == (True, None)
            units.clear()
            await until(gives(emulation, 0))
            assert "is silent" in emulation.news[-1]
            units[1] = module
            await until(gives(emulation, -0.4))

    asyncio.run(scenario())
    assert functions == {modbus.READ_HOLDING}


def test_a_device_is_fed_its_bus_voltage_and_frequency():
    async def scenario():
        feed = f"udp://127.0.0.1:{device.getsockname()[1]}?format=typhoon&slot=1"
        async with emulated({"feed": feed}), asyncio.timeout(20):
            return struct.unpack("<3d", await asyncio.get_running_loop().sock_recv(device, 99))

    with socket.socket(type=socket.SOCK_DGRAM) as device:
        device.bind(("127.0.0.1", 0))
        device.setblocking(False)
        # Kundur's bus 7 rests at 0.961 pu.
        assert asyncio.run(scenario()) == pytest.approx((0, 0.961, 60), abs=0.02)


@pytest.mark.parametrize(
    "vsc7",
    [{"profile": "sunspec-704"}, {"url": "tcp://127.0.0.1:0?format=villas&unit=kW"}],
    ids=["sunspec", "packets"],
)
def test_profiles_and_packets_are_served_and_can_be_taken_out(vsc7):
    async def scenario():
        async with emulated(vsc7 | {"mode": "power"}) as emulation:
            url = emulation.devices.urls["VSC7"]
            async with Fleet([Endpoint("c", url, "power", vsc7.get("profile"))], 2, 2) as fleet:

                def command():
                    fleet.send(0.0, [0, 0], [0, 0], 1.0, power_pu=[0.2])

                await until(gives(emulation, 0.2), command)
                await disturb({"kind": "converter_outage", "converter": "VSC7", "answers": True}, 0)
                await until(gives(emulation, 0), command)
                assert (await emulation.truth()).power_pu["VSC7"] == 0

    asyncio.run(scenario())


def test_an_ordered_event_happens_is_told_and_changes_the_truth():
    async def scenario():
        scheduled = [{"kind": "pmu_outage", "site": "G1", "at_s": 0.1, "duration_s": 0.1}]
        async with emulated({}, events=scheduled) as emulation:
            for wrong, complaint in (
                ({"kind": "earthquake"}, "no event 'earthquake'; choose from line_outage"),
                ({"kind": "bus_fault", "buss": "8"}, "did you mean bus"),
                ({"kind": "bus_fault", "bus": "80"}, "has no bus 80"),
            ):
                with pytest.raises(InputError, match=complaint):
                    await disturb(wrong, 0)
            with pytest.raises(InputError, match="no emulator is running ieee68"):
                await disturb({"kind": "stabiliser_outage"}, 0, "ieee68")
            await disturb({"kind": "stabiliser_outage"}, 0.3, "kundur")
            await until(lambda: "event: stabiliser_outage" in emulation.news)
            assert "ended: pmu_outage site=G1 duration_s=0.1" in emulation.news
            assert (await emulation.truth()).open_modes.least_damping < 0.01
        with pytest.raises(InputError, match="no emulator is running as this user"):
            await disturb({"kind": "stabiliser_outage"}, 0)

    asyncio.run(scenario())


def test_an_external_converter_on_a_serial_line_needs_an_output():
    async def scenario():
        async with emulated({"url": "modbus-rtu://socket://127.0.0.1:1", "emulate": "external"}):
            pass

    with pytest.raises(InputError, match="converter VSC7: its url is the controller's alone"):
        asyncio.run(scenario())


@pytest.mark.parametrize(("share", "delay_s"), [(1, 0.11), (-0.5, 0.234)])
def test_a_devices_share_and_delay_are_found_from_its_output(share, delay_s):
    time_s = np.arange(150) / 30
    power_pu = np.sin(4 * time_s) + 0.1 * np.random.default_rng(1).standard_normal(150)
    outputs = np.c_[time_s + delay_s, share * power_pu]
    found = response(np.c_[time_s, power_pu][::3], outputs, 1 / 30, np.arange(0.1, 0.6, 0.002))
    assert found == pytest.approx((share, delay_s), abs=0.002)
    stuck = response(np.c_[time_s, power_pu], outputs * [1, 0], 1 / 30, np.arange(0.1, 0.6, 0.002))
    assert stuck == (0, None)


@pytest.mark.parametrize("name", shipped_rigs())
def test_a_rehearsal_keeps_none_of_a_rigs_addresses(name, tmp_path):
    rig = load_rig(name)
    copy = rehearsal_of(rig, tmp_path)[0]
    places = set(re.findall(r'://(?:socket://)?([^?"]*)', copy.text))
    assert all(re.fullmatch(r"127\.0\.0\.1:\d+", place) for place in places)
    assert not any(f"{place}?" in rig.text or f'{place}"' in rig.text for place in places)
    assert copy.journal_path.parent == tmp_path
    assert (copy.site_names, copy.setup.converters) == (rig.site_names, rig.setup.converters)
