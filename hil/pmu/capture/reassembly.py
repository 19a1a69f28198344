"""One direction of a TCP connection, put back in order."""

from heapq import heappop, heappush

from hil.pmu.capture.layers import Segment

# This much may wait behind a missing segment. Then the capture is taken to have lost it.
MAX_WAITING_BYTES = 256 << 10
_SEQUENCE_SPACE = 1 << 32
_MAX_WINDOW_BYTES = 1 << 24


class TcpStream:
    """Gives each byte once and in order, whatever was reordered, repeated or overlapped."""

    def __init__(self) -> None:
        self._next: int | None = None  # a sequence number that does not wrap
        self._opened_at: int | None = None
        self._waiting: list[tuple[int, bytes]] = []
        self._waiting_bytes = 0

    def add(self, segment: Segment) -> bytes:
        sequence, left_over = segment.sequence + segment.opens, b""
        if not (segment.payload or segment.opens):
            return b""
        if self._next is None or self._is_new_connection(segment):
            left_over, self._next = self.finish(), sequence
            self._opened_at = segment.sequence
        heappush(self._waiting, (self._next + self._distance(sequence), segment.payload))
        self._waiting_bytes += len(segment.payload)
        return left_over + self._drain(MAX_WAITING_BYTES)

    def finish(self) -> bytes:
        """Give all that waits, across any gaps."""
        return self._drain(-1)

    def _is_new_connection(self, segment: Segment) -> bool:
        if segment.opens:
            return segment.sequence != self._opened_at
        return abs(self._distance(segment.sequence)) > _MAX_WINDOW_BYTES

    def _distance(self, sequence: int) -> int:
        half = _SEQUENCE_SPACE // 2
        return (sequence - (self._next or 0) + half) % _SEQUENCE_SPACE - half

    def _drain(self, may_wait_bytes: int) -> bytes:
        parts, position = [], self._next or 0
        while self._waiting and (
            self._waiting[0][0] <= position or self._waiting_bytes > may_wait_bytes
        ):
            start, payload = heappop(self._waiting)
            self._waiting_bytes -= len(payload)
            parts.append(payload[max(position - start, 0) :])
            self._next = position = max(position, start + len(payload))
        return b"".join(parts)
