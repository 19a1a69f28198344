"""Every C37.118 frame in a file, decoded as the file is read."""

import gzip
import ipaddress
import os
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from hil.errors import InputError
from hil.pmu.capture.backlog import Backlog
from hil.pmu.capture.containers import is_container, read_packets
from hil.pmu.capture.layers import LINK_LAYERS, Dissector, Flow, Segment
from hil.pmu.capture.reassembly import TcpStream
from hil.pmu.decoder import Drops, Message, StreamDecoder
from hil.pmu.frame import Frame, FrameType
from hil.pmu.splitter import FrameSplitter

MAX_FLOWS = 1024  # at one time; the one longest quiet is closed to make room
FOREIGN_AFTER_BYTES = 128 << 10  # a flow with no frame in this much is another protocol
MAX_LEADING_NOISE_BYTES = 4 << 20  # in a raw file
_CHUNK_BYTES = 1 << 16
_PACKETS_PER_REPORT = 256

Progress = Callable[[float], None]


class Captured(NamedTuple):
    stream: str  # the sender's address and port; empty in a raw file
    time_s: float | None  # by the capturing machine's clock
    message: Message


class _Conversation:
    def __init__(self, flow: Flow) -> None:
        host = ipaddress.ip_address(flow.sender)
        self.name = (f"[{host}]" if host.version == 6 else f"{host}") + f":{flow.sender_port}"
        self.host = flow.sender
        self.splitter = FrameSplitter()
        self.decoder = StreamDecoder()
        self.is_tcp = flow.is_tcp
        self.data_idcodes: set[int] = set()
        self.has_frames = False
        self._tcp = TcpStream() if flow.is_tcp else None

    def add(self, segment: Segment) -> list[Frame]:
        if not self.has_frames and self.splitter.dropped_bytes > FOREIGN_AFTER_BYTES:
            return []
        return self.splitter.feed(self._tcp.add(segment) if self._tcp else segment.payload)

    def finish(self) -> list[Frame]:
        return self.splitter.feed(self._tcp.finish() if self._tcp else b"") + self.splitter.finish()


class Capture:
    """Iterate over it once. `drops` and `notes` then tell what could not be read."""

    def __init__(self, path: str | Path, progress: Progress | None = None) -> None:
        self.path = Path(path)
        self.drops = Drops()
        self.notes: list[str] = []
        self._progress = progress
        self._conversations: OrderedDict[Flow, _Conversation] = OrderedDict()
        self._configured: dict[tuple[bytes, int], dict[tuple[str, bool], _Conversation]] = {}
        self._waiting: dict[str, _Conversation] = {}
        self._backlog = Backlog()

    def __iter__(self) -> Iterator[Captured]:
        found = False
        try:
            with _open(self.path, self._progress) as (file, report):
                magic = file.read(4)
                read = self._read_packets if is_container(magic) else self._read_raw
                for captured in chain(read(magic, file, report), self._never_decoded()):
                    found = True
                    self.drops.undecoded_frames += captured.message.problem is not None
                    yield captured
        except (InputError, EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self.path}: {error}") from None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if not found:
            raise InputError("; ".join([f"{self.path} holds no C37.118 frames", *self.notes]))

    def _read_raw(
        self, start: bytes, file: IO[bytes], report: Callable[[], None]
    ) -> Iterator[Captured]:
        splitter, decoder, chunk, found = FrameSplitter(), StreamDecoder(), start, False
        with self._noting_early_end():
            while chunk:
                for message in map(decoder.decode, splitter.feed(chunk)):
                    found = True
                    yield from self._in_turn("", None, message, decoder)
                if not found and splitter.dropped_bytes > MAX_LEADING_NOISE_BYTES:
                    size_mib = MAX_LEADING_NOISE_BYTES >> 20
                    raise InputError(f"there is no C37.118 frame in its first {size_mib} MiB")
                report()
                chunk = cast(gzip.GzipFile, file).read1(_CHUNK_BYTES)
        for message in map(decoder.decode, splitter.finish()):
            yield from self._in_turn("", None, message, decoder)
        self.drops.noise_bytes = splitter.dropped_bytes
        self.drops.bad_checksums = splitter.bad_checksums

    def _read_packets(
        self, magic: bytes, file: IO[bytes], report: Callable[[], None]
    ) -> Iterator[Captured]:
        dissector, time_s, unknown_links = Dissector(), None, set()
        with self._noting_early_end():
            for number, packet in enumerate(read_packets(magic, file)):
                time_s = packet.time_s
                if packet.link_type not in LINK_LAYERS:
                    unknown_links.add(packet.link_type)
                elif segment := dissector.segment(packet):
                    yield from self._follow(segment, time_s)
                if number % _PACKETS_PER_REPORT == 0:
                    report()
        while self._conversations:
            yield from self._close_quietest(time_s)
        self.notes += [f"link type {each} is not supported" for each in sorted(unknown_links)]

    @contextmanager
    def _noting_early_end(self) -> Iterator[None]:
        try:
            yield
        except EOFError:
            self.notes.append("the file is cut short")

    def _follow(self, segment: Segment, time_s: float | None) -> Iterator[Captured]:
        if (conversation := self._conversations.get(segment.flow)) is None:
            if len(self._conversations) >= MAX_FLOWS:
                yield from self._close_quietest(time_s)
            conversation = self._conversations[segment.flow] = _Conversation(segment.flow)
        self._conversations.move_to_end(segment.flow)
        for frame in conversation.add(segment):
            yield from self._decode(conversation, time_s, frame)

    def _close_quietest(self, time_s: float | None) -> Iterator[Captured]:
        _, conversation = self._conversations.popitem(last=False)
        for frame in conversation.finish():
            yield from self._decode(conversation, time_s, frame)
        if conversation.has_frames:
            self.drops.noise_bytes += conversation.splitter.dropped_bytes
            self.drops.bad_checksums += conversation.splitter.bad_checksums

    def _decode(self, own: _Conversation, time_s: float | None, frame: Frame) -> Iterator[Captured]:
        own.has_frames, idcode = True, frame.idcode
        decoder = own.decoder
        if frame.type is FrameType.DATA:
            own.data_idcodes.add(idcode)
            if not decoder.knows(idcode):
                decoder = self._lender(own, idcode) or decoder
            if not decoder.knows(idcode):
                _put(self._waiting, own.name, own)
        message = decoder.decode(frame)
        if message.configuration and frame.type in (FrameType.CFG2, FrameType.CFG3):
            device = self._configured.get((own.host, idcode), {})
            _put(device, (own.name, own.is_tcp), own)
            _put(self._configured, (own.host, idcode), device)
            for stream in self._backlog.streams(idcode):
                other = self._waiting.get(stream)
                if other and stream != own.name and self._lender(other, idcode) is decoder:
                    yield from self._caught_up(stream, idcode, decoder)
        yield from self._in_turn(own.name, time_s, message, decoder)

    def _lender(self, own: _Conversation, idcode: int) -> StreamDecoder | None:
        """The decoder for data whose configuration went by another conversation.

        That is one from the same port, or for data by UDP the host's only one that carries none
        itself. Another port with data of its own is another stream, whatever its id code.
        """
        known = self._configured.get((own.host, idcode), {})
        if same_port := known.get((own.name, own.is_tcp)):
            return same_port.decoder
        idle = [each for each in known.values() if each.is_tcp and idcode not in each.data_idcodes]
        return idle[0].decoder if len(idle) == 1 and not own.is_tcp else None

    def _in_turn(
        self, stream: str, time_s: float | None, message: Message, decoder: StreamDecoder
    ) -> Iterator[Captured]:
        """Hold back data that has no configuration yet, and let it go just ahead of one."""
        frame = message.frame
        if frame.type is FrameType.DATA and not decoder.knows(frame.idcode):
            held = self._backlog.hold(stream, time_s, message)
            yield from (Captured(stream, *each) for each in held)
            return
        if frame.type is not FrameType.DATA and decoder.knows(frame.idcode):
            yield from self._caught_up(stream, frame.idcode, decoder)
        yield Captured(stream, time_s, message)

    def _caught_up(self, stream: str, idcode: int, decoder: StreamDecoder) -> Iterator[Captured]:
        return (Captured(stream, *each) for each in self._backlog.decode(stream, idcode, decoder))

    def _never_decoded(self) -> Iterator[Captured]:
        yield from map(Captured._make, self._backlog.give_up())


def _put(table: dict[Any, Any], key: object, value: object) -> None:
    """Forget the oldest entry if there are too many."""
    table[key] = value
    if len(table) > MAX_FLOWS:
        del table[next(iter(table))]


def read_capture(path: str | Path, progress: Progress | None = None) -> Capture:
    """Read pcap, pcapng or raw bytes, gzipped or not. `progress` gets the share read, 0 to 1."""
    return Capture(path, progress)


def is_capture(path: str | Path) -> bool:
    """Tell by its first bytes whether a file is a packet capture or holds raw frames."""
    try:
        with _open(Path(path), None) as (file, _):
            start = file.read(2 * _CHUNK_BYTES)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        return False
    return is_container(start) or bool(FrameSplitter().feed(start))


@contextmanager
def _open(path: Path, progress: Progress | None) -> Iterator[tuple[IO[bytes], Callable[[], None]]]:
    """Yield the file's content, and a function that reports how far it has been read."""
    with path.open("rb") as stored:
        size = os.fstat(stored.fileno()).st_size

        def report() -> None:
            if progress and size and stored.seekable():
                progress(min(stored.tell() / size, 1.0))

        is_gzip = stored.peek(3).startswith(b"\x1f\x8b\x08")
        yield cast(IO[bytes], gzip.GzipFile(fileobj=stored)) if is_gzip else stored, report
        report()
