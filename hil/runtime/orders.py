"""An operator's line to a running controller: a Unix socket that only its user can open.

A request is one line of JSON, {"version": 1, "order": "arm", "by": "NAME"}. So is the reply,
which holds the `status` after the order, or an `error`. The client reads no rig file, so
`hil disarm` is quick and still works after the file has been edited or removed.
"""

import asyncio
import base64
import fcntl
import getpass
import hashlib
import json
import os
import socket
import stat
from array import array
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from hil.errors import InputError
from hil.rig.files import shipped_rigs

VERSION = 1
ORDERS = (
    *("status", "law", "arm", "disarm", "reset"),
    *("approve", "reject", "revert", "probe", "record", "stop"),
)
FOLDER_VARIABLE = "WADC_HIL_SOCKETS"
_TIMEOUT_S = 10.0
_LONGEST_NAME = 80


class Request(NamedTuple):
    order: str
    by: str
    """As the client says. The socket admits only the controller's user, whoever is behind it."""
    value: float | None = None
    """The number of the design that is meant, or the seconds to record."""


Obey = Callable[[Request], dict[str, Any]]


def operator(name: str | None = None) -> str:
    """Who is at this terminal: the login behind any sudo, and the name that they give."""
    try:
        login = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        login = f"user {os.getuid()}"
    return f"{name} ({login})" if name else login


def _folder() -> Path:
    # Not under XDG_RUNTIME_DIR or TMPDIR, which differ between a service and its user's shell.
    folder = Path(os.environ.get(FOLDER_VARIABLE) or f"/tmp/wadc-hil-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise InputError(
            f"{folder} must be a folder that only you can open; "
            f"change its mode to 700, or set {FOLDER_VARIABLE}"
        )
    return folder


def _label(name: str) -> str:
    """A socket's path has room for about 100 bytes."""
    return name.encode()[:24].decode(errors="ignore")


def socket_path(rig_folder: Path, rig_name: str) -> Path:
    digest = hashlib.sha256(os.fsencode(rig_folder.resolve() / rig_name)).hexdigest()
    return _folder() / f"{_label(rig_name)}.{digest[:8]}.sock"


@contextmanager
def claim(rig_folder: Path, rig_name: str) -> Iterator[Path]:
    """Be the only one to speak to the rig's converters. Yields the socket's path."""
    path = socket_path(rig_folder, rig_name)
    with path.with_suffix(".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"rig {rig_name} is in use by another hil run or hil check") from None
        yield path


@asynccontextmanager
async def serve_orders(path: Path, obey: Obey) -> AsyncIterator[None]:
    """`obey` gives the status after an order, or raises InputError."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            # A client may leave, dawdle or never end its line.
            with suppress(OSError, ValueError):
                async with asyncio.timeout(_TIMEOUT_S):
                    reply = _reply(await reader.readline(), obey)
                    writer.write(json.dumps({"version": VERSION} | reply).encode() + b"\n")
                    await writer.drain()
        finally:
            writer.close()

    server = await asyncio.start_unix_server(converse, path)
    try:
        path.chmod(0o600)
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)


def _reply(line: bytes, obey: Obey) -> dict[str, Any]:
    try:
        request = json.loads(line)
        version, order = request["version"], request["order"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return {"error": "a request is a line of JSON with a version and an order"}
    if version != VERSION or order not in ORDERS:
        return {"error": f"this controller takes version {VERSION}: {', '.join(ORDERS)}"}
    by = "".join(filter(str.isprintable, str(request.get("by") or "")))[:_LONGEST_NAME]
    value = request.get("value")
    if value is not None and not (type(value) in (int, float) and abs(value) < 1e9):
        return {"error": "an order's value must be a finite number"}
    try:
        return {"status": obey(Request(order, by or "the operator", value))}
    except InputError as error:
        return {"error": str(error)}


def send_order(
    order: str, rig: str | None = None, by: str | None = None, value: float | None = None
) -> dict[str, Any]:
    """Give an order to the controller of a rig, or to the only one. Returns its status."""
    with socket.socket(socket.AF_UNIX) as line:
        line.settimeout(_TIMEOUT_S)
        line.connect(str(_find(rig)))
        request = {"version": VERSION, "order": order, "by": operator(by), "value": value}
        try:
            line.sendall(json.dumps(request).encode() + b"\n")
            with line.makefile("rb") as replies:
                reply = json.loads(replies.readline())
        except (TimeoutError, ConnectionError, ValueError):
            raise InputError(f"the controller did not answer the order to {order}") from None
    if "error" in reply:
        raise InputError(reply["error"])
    status = reply["status"]
    if (model := status.get("single_lag")) and model["matrix"]:
        model["matrix"] = _unpack_matrix(model["matrix"], len(model["states"]))
    return status


def pack_matrix(doubles: bytes) -> str:
    """Writing out a large matrix in decimals would stall the frame path. The client does that."""
    return base64.b64encode(doubles).decode()


def _unpack_matrix(packed: str, size: int) -> list[list[float]]:
    values = array("d", base64.b64decode(packed)).tolist()
    return [values[start : start + size] for start in range(0, len(values), size)]


def _find(rig: str | None) -> Path:
    running = [path for path in sorted(_folder().glob("*.sock")) if _listens(path)]
    if not running:
        raise InputError("no controller is running as this user; start one with hil run")
    matches = running if rig is None else _sockets_of(rig, running)
    if len(matches) == 1:
        return matches[0]
    names = ", ".join(_label_of(path) for path in running)
    if matches:
        raise InputError(f"more than one controller is running ({names}); give the rig's path")
    raise InputError(f"no controller is running rig {rig}; running: {names}")


def _sockets_of(rig: str, running: list[Path]) -> list[Path]:
    """By the rig's file, or else by its bare name."""
    path = Path(rig).expanduser()
    path = path if path.is_file() else shipped_rigs().get(rig, path)
    exact = socket_path(path.absolute().parent, path.stem)
    if exact in running:
        return [exact]
    return [each for each in running if _label_of(each) == _label(rig)]


def _label_of(path: Path) -> str:
    return path.name.rsplit(".", 2)[0]


def _listens(path: Path) -> bool:
    """A controller that was killed leaves its socket behind."""
    with socket.socket(socket.AF_UNIX) as line:
        line.settimeout(_TIMEOUT_S)
        return line.connect_ex(str(path)) == 0
