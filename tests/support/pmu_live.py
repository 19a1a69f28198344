"""Live streams on loopback for the tests."""

import asyncio
import itertools
import socket
import threading
from contextlib import asynccontextmanager, contextmanager

from support.pmu import steady

from hil.pmu import PmuServer


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@asynccontextmanager
async def running(work):
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])
        await asyncio.sleep(0)


@asynccontextmanager
async def streaming(url, encoder, make_frame=steady):
    """A server that sends `make_frame(encoder, number)` about 200 times a second."""

    async def send():
        for number in itertools.count():
            server.send(make_frame(server.encoder, number))
            await asyncio.sleep(0.005)

    async with PmuServer(url, encoder) as server, running(send()):
        yield server


@contextmanager
def streaming_in_background(*arguments):
    """The same, for a test that blocks."""
    loop, context = asyncio.new_event_loop(), streaming(*arguments)
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield asyncio.run_coroutine_threadsafe(context.__aenter__(), loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(context.__aexit__(None, None, None), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
