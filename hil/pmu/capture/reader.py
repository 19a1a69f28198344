"""Every C37.118 frame in a file, decoded as the file is read."""

import gzip
import ipaddress
import os
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple, cast

from hil.errors import InputError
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
        self.configured_idcodes: set[int] = set()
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
        # Data by UDP are described by a configuration that went by TCP, from the same host.
        self._decoder_of_device: dict[tuple[bytes, int], StreamDecoder] = {}

    def __iter__(self) -> Iterator[Captured]:
        found = False
        try:
            with _open(self.path, self._progress) as (file, report):
                magic = file.read(4)
                read = self._read_packets if is_container(magic) else self._read_raw
                for captured in read(magic, file, report):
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
        decoder, chunk, found = StreamDecoder(), start, False
        with self._noting_early_end():
            while chunk:
                for message in decoder.feed(chunk):
                    found = True
                    yield Captured("", None, message)
                if not found and decoder.drops.noise_bytes > MAX_LEADING_NOISE_BYTES:
                    size_mib = MAX_LEADING_NOISE_BYTES >> 20
                    raise InputError(f"there is no C37.118 frame in its first {size_mib} MiB")
                report()
                chunk = cast(gzip.GzipFile, file).read1(_CHUNK_BYTES)
        for message in decoder.finish():
            yield Captured("", None, message)
        self.drops.noise_bytes = decoder.drops.noise_bytes
        self.drops.bad_checksums = decoder.drops.bad_checksums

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
            yield Captured(conversation.name, time_s, self._decode(conversation, frame))

    def _close_quietest(self, time_s: float | None) -> Iterator[Captured]:
        _, conversation = self._conversations.popitem(last=False)
        for frame in conversation.finish():
            yield Captured(conversation.name, time_s, self._decode(conversation, frame))
        if conversation.has_frames:
            self.drops.noise_bytes += conversation.splitter.dropped_bytes
            self.drops.bad_checksums += conversation.splitter.bad_checksums

    def _decode(self, conversation: _Conversation, frame: Frame) -> Message:
        conversation.has_frames = True
        device, decoders = (conversation.host, frame.idcode), self._decoder_of_device
        if frame.type is FrameType.DATA and frame.idcode not in conversation.configured_idcodes:
            return decoders.get(device, conversation.decoder).decode(frame)
        message = conversation.decoder.decode(frame)
        if message.configuration and frame.type in (FrameType.CFG2, FrameType.CFG3):
            conversation.configured_idcodes.add(frame.idcode)
            decoders[device] = conversation.decoder
            if len(decoders) > MAX_FLOWS:
                del decoders[next(iter(decoders))]
        return message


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
