"""Events for a running emulator, over a Unix socket that only its user can open.

A request is one line of JSON: {"version": 1, "event": {"kind": "bus_fault", "bus": 8}, "in_s": 0}.
The reply holds `scheduled`, the event with its time, or an `error`. It imports little, to be quick.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.rig.files import find_rig
from hil.runtime.orders import socket_path

VERSION = 1
_SUFFIX = ".grid"
_TIMEOUT_S = 10.0
_LONGEST_LINE = 1 << 20

Schedule = Callable[[dict[str, Any], float], dict[str, Any]]
"""Is given an event's keys and its wait. Gives the whole event, or raises InputError."""


async def exchange(path: Path, request: dict[str, Any]) -> dict[str, Any]:
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            reader, writer = await asyncio.open_unix_connection(path, limit=_LONGEST_LINE)
            try:
                writer.write(json.dumps(request).encode() + b"\n")
                reply = json.loads(await reader.readline())
            finally:
                writer.close()
    except (OSError, ValueError):
        raise InputError(f"{path.name.rsplit('.', 2)[0]} did not answer") from None
    if "error" in reply:
        raise InputError(reply["error"])
    return reply


@asynccontextmanager
async def taking_events(folder: Path, name: str, schedule: Schedule) -> AsyncIterator[None]:
    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError):
            reply = _reply(await asyncio.wait_for(reader.readline(), _TIMEOUT_S), schedule)
            writer.write(json.dumps({"version": VERSION} | reply).encode() + b"\n")
        writer.close()

    path = socket_path(folder, name).with_suffix(_SUFFIX)
    server = await asyncio.start_unix_server(converse, path)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)


def _reply(line: bytes, schedule: Schedule) -> dict[str, Any]:
    match json.loads(line or b"{}"):
        case {"version": 1, "event": dict(event), "in_s": float(in_s) | int(in_s)} if in_s >= 0:
            try:
                return {"scheduled": schedule(event, in_s)}
            except InputError as error:
                return {"error": str(error)}
        case {"version": 1, "event": None}:
            return {}
    return {"error": f"this emulator takes version {VERSION}: an event, and in_s of 0 or more"}


async def disturb(event: dict[str, Any], in_s: float, rig: str | None = None) -> dict[str, Any]:
    """Give an event to the emulator of a rig, or to the only one."""
    running = []
    for path in sorted(socket_path(Path(), "any").parent.glob(f"*{_SUFFIX}")):
        with suppress(InputError):  # one that was killed leaves its socket behind
            await exchange(path, {"version": VERSION, "event": None})
            running.append(path)
    if not running:
        raise InputError("no emulator is running as this user; start one with hil emulate")
    labels = {path: path.name.rsplit(".", 2)[0] for path in running}
    if rig is not None:
        running = [path for path in running if labels[path] == rig]
        with suppress(InputError):
            file = find_rig(rig)
            if (
                own := socket_path(file.absolute().parent, file.stem).with_suffix(_SUFFIX)
            ) in labels:
                running = [own]
    if len(running) != 1:
        what = "more than one emulator is running" if running else f"no emulator is running {rig}"
        raise InputError(f"{what}; give --rig the file of one of: {', '.join(labels.values())}")
    request = {"version": VERSION, "event": event, "in_s": in_s}
    return (await exchange(running[0], request))["scheduled"]


def in_words(event: dict[str, Any]) -> str:
    """As `hil disturb` takes it."""
    left_out = ("kind", "at_s")
    keys = {key: value for key, value in event.items() if key not in left_out and value is not None}
    return " ".join([event["kind"], *(f"{key}={value}" for key, value in keys.items())])
