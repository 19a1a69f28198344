"""Find whole frames in a stream of bytes, whatever lies between them."""

import re
from binascii import crc_hqx
from bisect import insort

from hil.pmu.frame import CRC_SEED, ENVELOPE_BYTES, SYNC, Frame, FrameType, unpack_frame

_TYPE_BYTES = bytes(
    kind << 4 | version for kind in (*range(6), *range(8, 16)) for version in range(4)
)
_HEADER = re.compile(b"%c[%s].." % (SYNC, re.escape(_TYPE_BYTES)), re.DOTALL)
_HEADER_BYTES = 4
_SIGNATURE_BYTES = 6  # sync, type, size and id code: the same in every data frame of a stream

# Bounds the CRC work on noise that is dense with headers. The longest claims are dropped first.
_MAX_CANDIDATES = 64


class FrameSplitter:
    """Bytes in, frames with a good CRC out. Any split of the same bytes gives the same frames.

    Everything that looks like a header is a candidate, and the first candidate to *end* with a
    good CRC wins. So a false header that claims 65535 bytes holds up nothing behind it.

    One header is trusted until its CRC fails: one that follows a frame directly and equals that
    of the last data frame. Measurements that happen to spell a frame then stay measurements.
    """

    def __init__(self) -> None:
        self.dropped_bytes = 0
        self.bad_checksums = 0
        self._buffer = bytearray()
        self._signature = b""
        self._data_size = 0
        self._hunting = True
        self._at_boundary = True  # the buffer starts where a frame should
        self._scanned = 0
        self._candidates: list[tuple[int, int]] = []  # (end, start) in the buffer, sorted

    def feed(self, data: bytes) -> list[Frame]:
        if (
            len(data) == self._data_size
            and not (self._buffer or self._hunting)
            and data.startswith(self._signature)
            and crc_hqx(data, CRC_SEED) == 0
        ):
            return [unpack_frame(data)]
        self._buffer += data
        frames = []
        while span := self._next_span():
            frames.append(self._take(*span))
        return frames

    def finish(self) -> list[Frame]:
        """The stream has ended: give up on a frame that was cut short."""
        self._hunting = True
        frames = self.feed(b"")
        self.dropped_bytes += len(self._buffer)
        self._restart_at(len(self._buffer))
        return frames

    def _next_span(self) -> tuple[int, int] | None:
        if not self._hunting:
            if len(self._buffer) < _SIGNATURE_BYTES:
                return None
            if self._buffer.startswith(self._signature):
                if len(self._buffer) < self._data_size:
                    return None
                if self._is_intact(0, self._data_size):
                    return 0, self._data_size
                self._scanned = 1
            self._hunting = True
        return self._hunt()

    def _hunt(self) -> tuple[int, int] | None:
        """Meet headers and candidates' ends in the order of the stream."""
        candidates = self._candidates
        while True:
            header = _HEADER.search(self._buffer, self._scanned)
            horizon = header.end() if header else len(self._buffer)
            while candidates and candidates[0][0] <= horizon:
                end, start = candidates.pop(0)
                if self._is_intact(start, end):
                    return start, end
            if header is None:
                self._drop_noise()
                return None
            self._scanned = header.start() + 1
            size = int.from_bytes(header[0][2:])
            if size >= ENVELOPE_BYTES:
                insort(candidates, (header.start() + size, header.start()))
                del candidates[_MAX_CANDIDATES:]

    def _is_intact(self, start: int, end: int) -> bool:
        # The CRC of a frame together with its own CRC is zero.
        intact = crc_hqx(self._buffer[start:end], CRC_SEED) == 0
        # Headers met by chance inside other frames or in noise are not damaged frames.
        if not intact:
            is_familiar = bool(self._signature) and self._buffer.startswith(self._signature, start)
            self.bad_checksums += is_familiar or (start == 0 and self._at_boundary)
        return intact

    def _drop_noise(self) -> None:
        self._scanned = max(self._scanned, len(self._buffer) - _HEADER_BYTES + 1)
        noise = min((start for _, start in self._candidates), default=self._scanned)
        del self._buffer[:noise]
        self.dropped_bytes += noise
        self._at_boundary = self._at_boundary and not noise
        self._scanned -= noise
        self._candidates[:] = [(end - noise, start - noise) for end, start in self._candidates]

    def _take(self, start: int, end: int) -> Frame:
        raw = bytes(self._buffer[start:end])
        frame = unpack_frame(raw)
        if frame.type is FrameType.DATA:
            self._signature, self._data_size = raw[:_SIGNATURE_BYTES], len(raw)
        self.dropped_bytes += start
        self._restart_at(end)
        self._hunting = not self._signature
        return frame

    def _restart_at(self, position: int) -> None:
        del self._buffer[:position]
        self._at_boundary, self._scanned = True, 0
        self._candidates.clear()
