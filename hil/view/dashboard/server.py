"""The dashboard's own process: snapshots come on standard input, and nothing goes back."""

import asyncio
import ipaddress
import logging
import os
import pickle
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from hil.loop.snapshot import Snapshot
from hil.view.dashboard import panels
from hil.view.dashboard.metrics import exposition
from hil.view.dashboard.watch import Watch
from hil.view.page import asset, plotly_script

_NICENESS = 10
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


def application(watch: Watch, host: str) -> web.Application:
    names = {"localhost", host.lower(), socket.gethostname().lower()}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _is_ours(request, names):
            raise web.HTTPMisdirectedRequest(text="Use this machine's address or name.\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def view(_: web.Request) -> web.Response:
        return web.json_response(panels.view(watch, time.monotonic()))

    async def metrics(_: web.Request) -> web.Response:
        body = exposition(watch, time.monotonic())
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(_: web.Request) -> web.Response:
        # A trip is not ill health: a watchdog that restarted the controller would clear it.
        problem = watch.staleness(time.monotonic()) or watch.silence(time.monotonic())
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)

    app = web.Application(middlewares=[guard])
    app.router.add_get("/", _fixed(panels.frame(), "text/html"))
    for name in panels.SCRIPTS:
        script = plotly_script() if name == "plotly.js" else asset(name)
        app.router.add_get(f"/{name}", _fixed(script, "text/javascript"))
    app.add_routes(
        [web.get("/view", view), web.get("/metrics", metrics), web.get("/healthz", health)]
    )
    return app


def _fixed(text: str, content_type: str) -> Handler:
    body = text.encode()

    async def serve(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return serve


def _is_ours(request: web.Request, names: set[str]) -> bool:
    """A foreign name is a web page that has pointed its own domain at us. An address cannot be."""
    try:
        host = urlsplit(f"//{request.host}").hostname or ""
        return host in names or bool(ipaddress.ip_address(host))
    except ValueError:
        return False


def _read_snapshots(deliver: Callable[[Snapshot], object]) -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            deliver(pickle.load(sys.stdin.buffer))


async def _serve(listener: socket.socket, host: str) -> None:
    watch, loop = Watch(), asyncio.get_running_loop()
    runner = web.AppRunner(application(watch, host), access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    await web.SockSite(runner, listener).start()
    await asyncio.to_thread(
        _read_snapshots, lambda news: loop.call_soon_threadsafe(watch.add, news, time.monotonic())
    )
    await runner.cleanup()


class _OneLine(logging.Formatter):
    """A malformed request must not fill the operator's terminal with a traceback."""

    def format(self, record: logging.LogRecord) -> str:
        cause = f": {record.exc_info[1]!r}" if record.exc_info else ""
        return f"hil: dashboard: {record.getMessage()}{cause}"


if __name__ == "__main__":
    os.nice(_NICENESS)
    logging.basicConfig()
    logging.root.handlers[0].setFormatter(_OneLine())
    asyncio.run(_serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2]))
