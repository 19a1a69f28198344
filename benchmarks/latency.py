"""From a PMU frame's last byte to the last converter's Modbus request, seen from outside.

This process plays the concentrator and three converters, over loopback TCP, for two others: the
controller on the ieee68 rig, with its journal on and a real design running all the while, and a
bare asyncio relay. They get the same frames, half a period apart. A request's time is the
kernel's stamp on its arrival, so this needs Linux.
"""

import asyncio
import multiprocessing
import selectors
import socket
import struct
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from firmware_bridge.software import SoftwareConverter
from hil.bench.simulation import Report, Simulation
from hil.bench.virtual import Tampering, VirtualRun
from hil.control.jobs import Review
from hil.control.schedule import Job
from hil.rig.rig import Rig, load_rig, parse_rig
from hil.runtime.live import LiveRun

WARM_UP_FRAMES, FRAMES = 180, 900
_SO_TIMESTAMPNS = 35
_WRITE_AND_READ = 23
_HEADER = struct.Struct(">HHHB")
# As long as the request that carries 16 sites' signals.
_RELAYED = _HEADER.pack(1, 0, 161, 1) + bytes([_WRITE_AND_READ]) + bytes(159)


class _Bench:
    """The far ends of one subject's four connections."""

    def __init__(self, selector: selectors.BaseSelector, greeting: bytes, stack: ExitStack) -> None:
        self._selector, self._greeting, self._stack = selector, greeting, stack
        self.pmu: socket.socket | None = None
        self.ports = []
        self.latencies_s: list[float] = []
        self._sent_ns = 0
        self._requests_ns: list[int] = []
        for converter in (None, SoftwareConverter(), SoftwareConverter(), SoftwareConverter()):
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            self.ports.append(listener.getsockname()[1])
            selector.register(listener, selectors.EVENT_READ, partial(self._accept, converter))

    def send(self, frame: bytes) -> None:
        """A frame that drew no three requests counts as a whole period late."""
        if self._sent_ns:
            answered = len(self._requests_ns) >= 3
            end_ns = self._requests_ns[2] if answered else time.time_ns()
            self.latencies_s.append((end_ns - self._sent_ns) / 1e9)
        if self.pmu:
            self._requests_ns, self._sent_ns = [], time.time_ns()
            self.pmu.send(frame)

    def _accept(self, converter: SoftwareConverter | None, listener: socket.socket) -> None:
        link = self._stack.enter_context(listener.accept()[0])
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if converter:
            link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            self._selector.register(link, selectors.EVENT_READ, partial(self._answer, converter))
        else:
            self.pmu = link
            link.send(self._greeting)

    def _answer(self, converter: SoftwareConverter, link: socket.socket) -> None:
        message, stamps, *_ = link.recvmsg(4096, 64)
        if not message:
            self._selector.unregister(link)
            return
        transaction, _, size, unit = _HEADER.unpack_from(message)
        request = message[_HEADER.size : _HEADER.size + size - 1]
        if request[0] == _WRITE_AND_READ and stamps:
            seconds, nanoseconds = struct.unpack("ll", stamps[0][2])
            self._requests_ns.append(seconds * 10**9 + nanoseconds)
        reply = converter.handle(request)
        link.send(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)


def _controller(text: str, folder: Path, design: Job) -> None:
    def keep_designing(_: object) -> None:
        live.worker.submit(design)

    live = LiveRun(parse_rig(text, "latency", folder), watchers=[keep_designing])
    asyncio.run(live.run())


def _relay(ports: list[int]) -> None:
    class Forward(asyncio.Protocol):
        def data_received(self, data: bytes) -> None:
            for converter in converters:
                converter.write(_RELAYED)

    async def run() -> None:
        connect = asyncio.get_running_loop().create_connection
        for port in ports[1:]:
            converters.append((await connect(asyncio.Protocol, "127.0.0.1", port))[0])
        await connect(Forward, "127.0.0.1", ports[0])
        await asyncio.Event().wait()

    converters: list[asyncio.Transport] = []
    asyncio.run(run())


def _first_design(rig: Rig) -> Job:
    designs = []

    class Keeps(Tampering):
        def job(self, run, job):
            return designs.append(job) if isinstance(job, Review) else job.run()

    run = VirtualRun(rig, seed=1)
    run.tampering = Keeps()
    while not designs:
        run.run(1.0)
    return designs[0]


def _on_ports(rig: Rig, ports: list[int]) -> Rig:
    urls = [{"url": f"modbus-tcp://127.0.0.1:{port}"} for port in ports[1:]]
    return rig.changed(
        {
            "sources": {"pdc": {"url": f"tcp://127.0.0.1:{ports[0]}"}},
            "converters": dict(zip(rig.converters, urls, strict=True)),
            "runtime": {"journal": "latency.journal"},
        }
    )


def _drive(simulation: Simulation, selector: selectors.BaseSelector, benches: list[_Bench]) -> None:
    step_s, due_s = simulation.rig.setup.step_s, time.monotonic()
    index = round(time.time() / step_s)
    give_up = index + 3 * (WARM_UP_FRAMES + FRAMES)
    while min(len(bench.latencies_s) for bench in benches) < WARM_UP_FRAMES + FRAMES:
        index += 1
        if index > give_up:
            raise RuntimeError("a subject did not connect")
        simulation.plant.advance(step_s)
        frame = simulation.streams["pdc"].frame(Report(index, simulation.plant.measure()))
        for bench in benches:
            bench.send(frame)
            due_s += step_s / len(benches)
            while (left_s := due_s - time.monotonic()) > 0:
                for key, _ in selector.select(left_s):
                    key.data(key.fileobj)


def rows() -> Iterator[Row]:
    rig = load_rig("ieee68")
    design, simulation = _first_design(rig), Simulation(rig, seed=1)
    (greeting,) = simulation.streams["pdc"].encoder.configuration_frames()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        selector = stack.enter_context(selectors.DefaultSelector())
        ours, peer = benches = [_Bench(selector, greeting, stack) for _ in range(2)]
        subjects = {
            _controller: (_on_ports(rig, ours.ports).text, folder, design),
            _relay: (peer.ports,),
        }
        for subject, arguments in subjects.items():
            process = multiprocessing.get_context("spawn").Process(target=subject, args=arguments)
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        _drive(simulation, selector, benches)
    medians_s, p99s_s, maxima_s = np.percentile(
        [bench.latencies_s[-FRAMES:] for bench in benches], [50, 99, 100], axis=1
    )
    work, relay = "Last PMU byte in to Modbus request out", "bare asyncio relay"
    note = "16 PMUs, 3 converters, while a design runs"
    yield Row(f"{work}, median", relay, *medians_s, 1 / 2, note)
    note = "maximum {:.2f} ms against {:.2f}".format(*maxima_s * 1e3)
    yield Row(f"{work}, 99th percentile", relay, *p99s_s, 1 / 3, note)
