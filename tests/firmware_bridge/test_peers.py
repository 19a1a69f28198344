"""Against programs that are not ours: mbpoll, pymodbus's client and server, pysunspec2, OpenSSL."""

import asyncio
import contextlib
import itertools
import re
import struct
import subprocess
import sys

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.framer import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import Model
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from support.converters import (
    SLOW_HZ,
    RecordingConverter,
    Wire,
    endpoints,
    null_modem,
    output_of,
    send_power,
)
from support.waiting import asynchronous, until

from firmware_bridge.errors import SetupError
from firmware_bridge.fleet import Fleet
from firmware_bridge.plan import Endpoint
from firmware_bridge.server import serve


@contextlib.asynccontextmanager
async def hil_converter(address):
    command = sys.executable, "-m", "hil", "converter", "--listen", address, "--power-limit", "0.75"
    process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
    try:
        yield (await process.stdout.readline()).decode().split()[-1]
    finally:
        process.terminate()
        assert await process.wait() == 0


async def exercise_with_mbpoll(mbpoll, options, target):
    async def poll(address, kind, count=None, write=()):
        counted = ["-c", count] if count else []
        common = "-1", "-0", "-B", "-o", 10, "-r", address, "-t", kind
        text = await output_of(mbpoll, *options, *common, *counted, target, "--", *write)
        return re.findall(r"^\[\d+\]:\s+(\S+)", text, re.MULTILINE) or text

    assert await poll(0, "4:hex", 4) == ["0x5741", "0x4443", "0x0001", "0x001B"]
    assert await poll(4, "4:float", 1) == ["0.75"]
    assert "Written 1" in await poll(32, "4", write=[2000])
    assert "Illegal data address" in await poll(4, "4:float", write=[9])
    outputs = None
    while outputs != ["0.75", "-0.25"]:
        assert "Written 2" in await poll(40, "4:float", write=[1.5, -0.25])
        outputs = await poll(20, "4:float", 2)
    assert await poll(40, "4:float", 2) == ["1.5", "-0.25"]


@asynchronous
async def test_mbpoll_reads_and_writes_the_converter_over_tcp(program):
    async with hil_converter("127.0.0.1:0") as url:
        port = url.rpartition(":")[2]
        await exercise_with_mbpoll(program("mbpoll"), ["-m", "tcp", "-p", port], "127.0.0.1")


@asynchronous
async def test_mbpoll_reads_and_writes_the_converter_over_rtu(program, tmp_path):
    ours, theirs = tmp_path / "ttyA", tmp_path / "ttyB"
    async with (
        null_modem(program("socat"), ours, theirs),
        hil_converter(f"modbus-rtu://{ours}?baud=115200&unit=9"),
    ):
        options = ["-m", "rtu", "-b", 115200, "-P", "none", "-a", 9]
        await exercise_with_mbpoll(program("mbpoll"), options, theirs)


@asynchronous
async def test_pymodbus_writes_and_reads_in_one_request():
    def use(port):
        with ModbusTcpClient("127.0.0.1", port=port, timeout=60) as client:
            return client.readwrite_registers(
                read_address=24, read_count=2, write_address=40, values=[0x3F00, 0]
            ).registers

    async with serve(RecordingConverter()) as url:
        assert await asyncio.to_thread(use, int(url.rpartition(":")[2])) == [0x3F00, 0]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--listen", "127.0.0.1:port"], "is not HOST:PORT"),
        (["--listen", "modbus-rtu://no-such-port"], "no such file or directory"),
        (["--listen", "0", "--rate-limit", "0"], "rate_pu_per_s must be above 0"),
    ],
)
def test_the_command_explains_bad_input(hil, tmp_path, arguments, complaint):
    done = hil("converter", *arguments, cwd=tmp_path)
    assert done.returncode == 2 and complaint in done.stderr


@contextlib.asynccontextmanager
async def sunspec_device(framer):
    """pymodbus's server, holding models as pysunspec2 lays them out. Yields its port."""
    common, controls = Model(1), Model(704)
    controls.WSet_SF.value = 2
    for model in (common, controls):
        model.L.value = len(model.get_mb()) // 2 - 2
    image = b"SunS" + common.get_mb() + controls.get_mb() + b"\xff\xff\0\0"
    words = list(struct.unpack(f">{len(image) // 2}H", image))
    device = SimDevice(1, [SimData(40000, values=words, datatype=DataType.REGISTERS)])
    server = ModbusTcpServer(device, address=("127.0.0.1", 0), framer=framer)
    await server.serve_forever(background=True)
    try:
        yield server.transport.sockets[0].getsockname()[1]
    finally:
        await server.shutdown()


def read_with_pysunspec2(port):
    device = SunSpecModbusClientDeviceTCP(ipaddr="127.0.0.1", ipport=port, timeout=60)
    device.scan()
    device.close()
    points = device.models[704][0].points
    return [points[name].cvalue for name in ("WSetEna", "WSetMod", "WSet", "WSetRvrtTms")]


def sunspec_fleet(url):
    return Fleet([Endpoint("A", url, "power", "sunspec-704")], 0, SLOW_HZ, base_mva=100)


@asynchronous
async def test_pysunspec2_reads_back_what_the_sunspec_driver_wrote():
    async with sunspec_device(FramerType.SOCKET) as port:
        async with sunspec_fleet(f"modbus-tcp://127.0.0.1:{port}?timeout=10") as fleet:
            read = None
            while read != [1, 1, -12_500_000, 1]:
                assert fleet.health()[0].error is None
                send_power(fleet, -0.125)
                read = await asyncio.to_thread(read_with_pysunspec2, port)
        assert await asyncio.to_thread(read_with_pysunspec2, port) == [0, 1, 0, 1]


@asynchronous
async def test_the_rtu_link_works_with_pymodbus_as_the_device():
    async with (
        sunspec_device(FramerType.RTU) as port,
        sunspec_fleet(f"modbus-rtu://socket://127.0.0.1:{port}?timeout=10") as fleet,
    ):
        opened = fleet.health()[0]
        assert opened.reachable
        send_power(fleet, 0.125)
        await until(lambda: fleet.health()[0].round_trip_s != opened.round_trip_s)
        assert fleet.health()[0].error is None


@pytest.fixture(scope="module")
def certificates(program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")

    def issue(name, address, signer=None):
        command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        command += f" -subj /CN={name} -keyout {name}.key -out {name}.pem"
        command += f" -addext subjectAltName=IP:{address}"
        command += f" -CA {signer}.pem -CAkey {signer}.key" if signer else ""
        subprocess.run(
            [program("openssl"), *command.split()], cwd=folder, check=True, capture_output=True
        )

    issue("ca", "127.0.0.1")
    issue("stranger", "127.0.0.1")
    issue("host", "127.0.0.1", "ca")
    issue("converter", "127.0.0.1", "ca")
    issue("neighbour", "127.0.0.2", "ca")
    return folder


def tls_url(folder, name, place="127.0.0.1:0"):
    files = f"ca={folder}/ca.pem&cert={folder}/{name}.pem&key={folder}/{name}.key"
    return f"modbus-tls://{place}?{files}&timeout=10"


@pytest.mark.parametrize(
    ("ours", "theirs", "complaint"),
    [
        ("host", "converter", None),
        ("stranger", "converter", "may not trust our certificate"),
        ("host", "stranger", "its certificate is not trusted: self-signed"),
        ("host", "neighbour", "its certificate is not trusted: IP address mismatch"),
    ],
)
@asynchronous
async def test_tls_carries_commands_only_when_each_side_trusts_the_other(
    certificates, ours, theirs, complaint
):
    converter = RecordingConverter()
    async with serve(converter, tls_url(certificates, theirs)) as url:
        url = tls_url(certificates, ours, re.search(r"127.0.0.1:\d+", url)[0])
        async with Fleet(endpoints([url], "power"), 0, SLOW_HZ) as fleet:
            await until(
                lambda: converter.commands or (complaint or "?") in str(fleet.health()[0].error),
                lambda: send_power(fleet, 0.5),
            )
    assert set(converter.commands) == (set() if complaint else {0.5})


@pytest.mark.slow
@asynchronous
async def test_a_tls_handshake_may_take_seconds(certificates):
    first = itertools.count()

    async def ponder(data):
        await asyncio.sleep(0 if next(first) else 2.5)
        yield data

    url = tls_url(certificates, "converter")
    async with serve(RecordingConverter(), url) as bound, Wire(bound) as wire:
        wire.replies = ponder
        url = wire.url.replace("converter.", "host.")
        async with Fleet(endpoints([url], "power"), 0, SLOW_HZ) as fleet:
            assert fleet.health()[0].reachable and wire.connections == 1


def test_a_key_that_is_not_the_certificates_is_refused(certificates):
    url = tls_url(certificates, "host").replace("host.key", "stranger.key")
    with pytest.raises(SetupError, match="not a PEM certificate and its key"):
        Fleet(endpoints([url]), 1, SLOW_HZ)
