"""Stand-ins for profiles, read and driven by pysunspec2 and by our own host."""

import asyncio
from urllib.parse import urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import modbus
from firmware_bridge.errors import SetupError
from firmware_bridge.fleet import Fleet
from firmware_bridge.gateway import serve_units
from firmware_bridge.plan import Endpoint
from firmware_bridge.profile import load_profile
from firmware_bridge.readback import ProfileReadback
from firmware_bridge.standin import StandIn

OWN = """version = 1
word_order = "little"
first_address = 1
power = { address = 101, type = "int32", unit = "kW", sign = -1 }
reactive = { address = 103, type = "float32", unit = "Mvar" }
measured_power = { address = 7, type = "int16", unit = "W", table = "input", exponent_address = 9 }
keep_alive = { address = 110, period_s = 0.2 }
expect = [{ address = 1, type = "uint32", value = 70000 }]
setup = [{ address = 111, value = 3 }]
release = [{ address = 111, value = 0 }]
"""


def output(device):
    device.tick(0.0)
    return device.power_pu, device.reactive_pu


async def drive(fleet, device, power_pu, reactive_pu=0.0):
    async with asyncio.timeout(20):
        while not any(output(device)):
            fleet.send(0.0, [0, 0], [0, 0], 1.0, power_pu=[power_pu], reactive_pu=[reactive_pu])
            await asyncio.sleep(0.02)
    await asyncio.sleep(0.1)


def test_pysunspec2_finds_model_704_sets_its_power_and_sees_it_revert():
    client = pytest.importorskip("sunspec2.modbus.client")
    device = StandIn(load_profile("sunspec-704"), 100.0)

    def operate(port):
        inverter = client.SunSpecModbusClientDeviceTCP(ipaddr="127.0.0.1", ipport=port)
        inverter.scan()
        (controls,) = inverter.models[704]
        controls.WSetMod.value, controls.WSetEna.value, controls.WSetRvrtTms.value = 1, 1, 2
        controls.WSet.cvalue = -25e6
        controls.write()
        outputs = [output(device)]
        for _ in range(2):
            device.tick(1.5)
            outputs.append(output(device))
        controls.read()
        inverter.close()
        return outputs, controls.WSetEna.value

    async def scenario():
        async with serve_units({1: device.handle}, "modbus-tcp://127.0.0.1:0") as url:
            return await asyncio.to_thread(operate, urlsplit(url).port)

    assert asyncio.run(scenario()) == ([(-0.25, 0), (-0.25, 0), (0, 0)], 0)


@pytest.mark.parametrize(
    "url", ["modbus-tcp://127.0.0.1:0?unit=5", "modbus-rtu://socket://127.0.0.1:0?unit=5&timeout=2"]
)
def test_a_profile_of_ones_own_is_served_read_back_and_released(tmp_path, url):
    (tmp_path / "own.toml").write_text(OWN)
    profile = load_profile("own.toml", tmp_path)
    device, reader = StandIn(profile, 100.0), ProfileReadback(profile, 100.0)

    async def scenario():
        async with serve_units({5: device.handle}, url) as served:
            endpoint = Endpoint("c", served, "power", "own.toml", tmp_path)
            async with Fleet([endpoint], 2, 2, timeout_s=2) as fleet:
                await drive(fleet, device, 0.25, -0.5)
                assert output(device) == (0.25, -0.5)
                # -25,000 kW, low word first
                assert device.handle(modbus.read_request(100, 2))[2:].hex() == "9e58ffff"
                for dialogue in (reader.connect(), reader.read()):
                    modbus.converse(dialogue, device.handle)
                assert reader.output_pu == pytest.approx((0.25, -0.5))
        assert output(device) == (0, 0)

    asyncio.run(scenario())


def test_reactive_power_alone_never_touches_the_active_setpoint():
    device, requests = StandIn(load_profile("sunspec-704"), 100.0), []

    def handle(request):
        requests.append(request)
        return device.handle(request)

    async def scenario():
        async with serve_units({1: handle}, "modbus-tcp://127.0.0.1:0") as url:
            endpoint = Endpoint("c", url, "power", "sunspec-704-var", reactive_only=True)
            async with Fleet([endpoint], 2, 2, timeout_s=2) as fleet:
                await drive(fleet, device, 0.25)
                assert output(device) == (0, 0.25)

    asyncio.run(scenario())
    written = {int.from_bytes(each[1:3]) - 40070 for each in requests if each[0] in (6, 16)}
    assert min(written) >= 35


def test_an_active_profile_is_refused_for_reactive_power_alone():
    endpoint = Endpoint("c", "modbus-tcp://127.0.0.1:1", "power", "sunspec-704", reactive_only=True)
    with pytest.raises(SetupError, match="must name the reactive setpoint"):
        Fleet([endpoint], 2, 50)


@given(st.sampled_from([1, 3, 4, 6, 16]), st.integers(40060, 40140), st.binary(max_size=9))
def test_any_request_gets_a_reply_and_leaves_a_finite_output(function, address, rest):
    device = StandIn(load_profile("sunspec-704"), 100.0)
    assert device.handle(bytes([function]) + address.to_bytes(2) + rest)[0] & 0x7F == function
    assert output(device) == (0, 0)


@pytest.mark.parametrize("name", ["own.toml", "sunspec-704"])
def test_only_what_is_beyond_the_steady_power_counts(tmp_path, name):
    (tmp_path / "own.toml").write_text(OWN)
    profile = load_profile(name, tmp_path)
    device, reader = StandIn(profile, 100.0, 2.0, 0.5), ProfileReadback(profile, 100.0, 0.5)

    def read_back():
        for dialogue in (reader.connect(), reader.read()):
            modbus.converse(dialogue, device.handle)
        return reader.output_pu

    async def scenario():
        async with serve_units({1: device.handle}, "modbus-tcp://127.0.0.1:0") as url:
            endpoint = Endpoint("c", url, "power", name, tmp_path, steady_pu=0.5)
            async with Fleet([endpoint], 2, 2, timeout_s=2) as fleet:
                assert (*output(device), *read_back()) == pytest.approx([0] * 4)
                await drive(fleet, device, -0.25)
                assert (*output(device), *read_back()) == pytest.approx([-0.25, 0] * 2)

    asyncio.run(scenario())
