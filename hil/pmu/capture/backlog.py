"""Data frames that came before their configuration, kept until it does."""

from collections import deque
from collections.abc import Iterator

from hil.pmu.decoder import Message, StreamDecoder
from hil.pmu.frame import Stat

# Over all streams. A configuration is due each minute; this holds one of 25 PMUs at 120 frames/s.
MAX_BYTES = 96 << 20
_BYTES_AROUND_A_BODY = 400

Held = tuple[float | None, Message]


class Backlog:
    """Each stream's frames in order, with the time of their capture."""

    def __init__(self) -> None:
        self._held: dict[tuple[str, int], deque[Held]] = {}
        self._bytes = 0

    def hold(self, stream: str, time_s: float | None, message: Message) -> list[Held]:
        """Keep an undecoded frame, and return any older one of its stream that must make room."""
        held = self._held.setdefault((stream, message.frame.idcode), deque())
        held.append((time_s, message))
        self._bytes += _size(message)
        if self._bytes <= MAX_BYTES:
            return []
        self._bytes -= _size(held[0][1])
        return [held.popleft()]

    def streams(self, idcode: int) -> list[str]:
        return [stream for stream, each in self._held if each == idcode]

    def decode(self, stream: str, idcode: int, decoder: StreamDecoder) -> Iterator[Held]:
        """Read the frames by the decoder's layout, from the last announcement of a change on."""
        held = self._held.pop((stream, idcode), ())
        self._bytes -= sum(_size(message) for _, message in held)
        first = 0
        for number, (_, message) in enumerate(held, 1):
            data = decoder.preview(message.frame).measurements
            bits = None if data is None else data.stat & (Stat.ABSENT | Stat.CONFIGURATION_CHANGE)
            if bits is None or (bits == Stat.CONFIGURATION_CHANGE).any():
                first = number
        for number, (time_s, message) in enumerate(held):
            yield time_s, message if number < first else decoder.preview(message.frame)

    def give_up(self) -> Iterator[tuple[str, float | None, Message]]:
        for (stream, _), held in self._held.items():
            yield from ((stream, *each) for each in held)
        self._held.clear()


def _size(message: Message) -> int:
    return len(message.frame.body) + _BYTES_AROUND_A_BODY
