"""One UDP port that several streams are sent to, each with an id code of its own."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack
from weakref import WeakKeyDictionary

from hil.pmu.frame import repack_frame
from hil.pmu.links import Address, Link, open_udp
from hil.pmu.splitter import FrameSplitter

MAX_SENDERS = 256

OnBytes = Callable[[bytes, Address | None], None]


class SharedPort:
    """Hands each frame to the listeners for its id code. The system binds a port only once."""

    def __init__(self) -> None:
        self.link = Link(self._receive)
        self.other_idcodes: set[int] = set()
        """Those that came and that no one listens for."""
        self._listeners: list[tuple[int, OnBytes]] = []
        self._splitters: dict[Address | None, FrameSplitter] = {}
        self._opening = asyncio.Lock()
        self._is_open = False

    @classmethod
    async def join(
        cls, local: Address, idcode: int, on_bytes: OnBytes, cleanup: ExitStack
    ) -> "SharedPort":
        ports = _PORTS.setdefault(asyncio.get_running_loop(), {})
        key = local[:2] if local[1] else (object(),)
        port = ports[key] = ports.get(key) or cls()

        def leave() -> None:
            port._listeners.remove((idcode, on_bytes))
            if not port._listeners:
                del ports[key]
                port.link.close()

        port._listeners.append((idcode, on_bytes))
        port.other_idcodes.discard(idcode)
        cleanup.callback(leave)
        async with port._opening:
            if not port._is_open:
                await open_udp(port.link, local)
                port._is_open = True
        return port

    def _receive(self, data: bytes, sender: Address | None) -> None:
        if data[:1] == b"\xaa" and len(data) >= 6 and int.from_bytes(data[2:4]) == len(data):
            self._hand_on(int.from_bytes(data[4:6]), data, sender)
            return
        # Several frames, or a part of one: each sender's pieces are put together apart.
        if len(self._splitters) >= MAX_SENDERS:
            self._splitters.clear()
        splitter = self._splitters.setdefault(sender, FrameSplitter())
        for frame in splitter.feed(data):
            self._hand_on(frame.idcode, repack_frame(frame), sender)

    def _hand_on(self, idcode: int, frame: bytes, sender: Address | None) -> None:
        listeners = [on_bytes for wanted, on_bytes in self._listeners if wanted == idcode]
        if not listeners:
            self.other_idcodes.add(idcode)
        for on_bytes in listeners:
            on_bytes(frame, sender)


_PORTS: WeakKeyDictionary[asyncio.AbstractEventLoop, dict[Address, SharedPort]] = (
    WeakKeyDictionary()
)
