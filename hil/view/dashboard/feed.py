"""The controller's end of the dashboard: it hands snapshots to another process, or drops them."""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from typing import Self
from urllib.parse import urlsplit

from hil.errors import InputError
from hil.loop.snapshot import Snapshot

_WAITING_SNAPSHOTS = 8


class Dashboard:
    """Serves the page during a `with` block. `address` is HOST:PORT, and port 0 is any free one."""

    def __init__(self, address: str) -> None:
        self._host, self._port = _parse(address)
        self._snapshots: deque[Snapshot] = deque(maxlen=_WAITING_SNAPSHOTS)
        self._news = threading.Event()
        self._closing = False
        self._feeder = threading.Thread(target=self._feed, name="dashboard", daemon=True)

    @property
    def url(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"http://{host}:{self._port}/"

    def __enter__(self) -> Self:
        with self._listen() as listener:
            self._port, handle = listener.getsockname()[1], listener.fileno()
            # In a session of its own, Ctrl-C does not reach it. It ends when its input does.
            self.process = subprocess.Popen(
                [sys.executable, "-Pm", "hil.view.dashboard.server", str(handle), self._host],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[handle],
                start_new_session=True,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        self._feeder.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._news.set()
        self.process.kill()
        self.process.wait()
        self._feeder.join()

    def publish(self, snapshot: Snapshot) -> None:
        """Never waits. If the server is stuck or gone, the oldest snapshots are dropped."""
        self._snapshots.append(snapshot)
        self._news.set()

    def _listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        try:
            return socket.create_server((self._host, self._port), family=family)
        except OSError as error:
            raise InputError(
                f"the dashboard cannot listen at {self.url}: {error.strerror}"
            ) from None

    def _feed(self) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError), self.process.stdin as pipe:
            while self._news.wait() and not self._closing:
                self._news.clear()
                while self._snapshots:
                    pickle.dump(self._snapshots.popleft(), pipe)
                    pipe.flush()
                if self._closing:
                    return


def _parse(address: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port is not None and parts.netloc == address:
            return parts.hostname, parts.port
    raise InputError(f"the dashboard's address must be HOST:PORT, not {address!r}")
