"""Programs written against release 1 keep working."""

import asyncio
import json
from contextlib import asynccontextmanager

import numpy as np
import pytest
from support import surface
from support.converters import EPOCH_S, SLOW_HZ, TCP, endpoints, typical_gains, typical_signals
from support.release1 import STORED, Release1Converter
from support.waiting import asynchronous, until

from firmware_bridge.fleet import Fleet
from firmware_bridge.server import serve

RELEASED = {
    part: set(names) for part, names in json.loads((STORED / "surface.json").read_text()).items()
}


def test_every_name_and_argument_is_still_there():
    assert sorted(RELEASED["python"] - surface.python_names()) == []


def test_no_function_needs_an_argument_that_it_did_not():
    now = surface.python_names()
    added = [name for name in now - RELEASED["python"] if name.endswith(")") and " " not in name]
    released = [name for name in added if name.partition("(")[0] in RELEASED["python"]]
    assert [name for name in released if f"{name[:-1]} optional)" not in now] == []


def test_every_command_and_flag_is_still_there():
    assert sorted(RELEASED["flags"] - surface.flags()) == []


@pytest.mark.slow
def test_commands_on_files_print_every_key(tmp_path):
    assert sorted(RELEASED["offline"] - surface.offline_keys(tmp_path)) == []


@pytest.mark.slow
def test_commands_on_a_live_bench_print_every_key(tmp_path):
    assert sorted(RELEASED["live"] - surface.live_keys(tmp_path)) == []


@asynccontextmanager
async def served(converter, scheme):
    if scheme == "modbus-tcp":
        async with serve(converter, TCP) as url:
            yield url
        return

    async def uart(reader, writer):
        try:
            while data := await reader.read(4096):
                writer.write(converter.receive(data, framed=scheme == "framed"))
        except ConnectionError:
            pass

    async with await asyncio.start_server(uart, "127.0.0.1", 0) as server:
        yield f"{scheme}://socket://127.0.0.1:{server.sockets[0].getsockname()[1]}?timeout=10"


@pytest.mark.parametrize("scheme", ["modbus-tcp", "modbus-rtu", "framed"])
@pytest.mark.parametrize("mode", ["gains", "power"])
@asynchronous
async def test_a_host_drives_release_1s_firmware(program, scheme, mode):
    program("cc")
    converter, sites = Release1Converter(), 4
    k1, kd, _ = typical_gains(1, 1, sites)
    speeds, angles = typical_signals(1, sites)
    wanted_pu = (k1 @ speeds + kd @ angles).item()
    times_s = iter(EPOCH_S + 1 + 0.02 * np.arange(100_000))

    async with (
        served(converter, scheme) as url,
        Fleet(endpoints([url], mode), sites, SLOW_HZ) as fleet,
    ):

        def frame():
            fleet.send(next(times_s), speeds, angles, 1.0, power_pu=[wanted_pu])
            converter.tick(0.02)

        assert (await fleet.update_gains(k1, kd, activate_s=EPOCH_S)).accepted
        await until(lambda: converter.power_pu == pytest.approx(wanted_pu, rel=1e-3), frame)
    assert abs(wanted_pu) > 0.01
