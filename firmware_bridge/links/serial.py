"""What the two serial protocols share: time on the wire."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from pymodbus.framer import FramerRTU

from firmware_bridge.errors import SetupError
from firmware_bridge.links.base import Link
from firmware_bridge.links.port import Place

_USABLE_SHARE = 0.9  # of each frame; the rest is for the converter to turn round


def with_crc(message: bytes, inversion: int = 0) -> bytes:
    return message + (FramerRTU.compute_CRC(message) ^ inversion).to_bytes(2)


def has_crc(message: bytes, inversion: int = 0) -> bool:
    return len(message) > 2 and with_crc(message[:-2], inversion) == message


@dataclass(frozen=True)
class Line:
    baud: int
    parity: str
    stop_bits: int

    @property
    def character_bits(self) -> int:
        return 1 + 8 + (self.parity != "N") + self.stop_bits

    @property
    def character_s(self) -> float:
        return self.character_bits / self.baud

    @property
    def gap_s(self) -> float:
        """The silence between RTU messages, which the standard fixes above 19200 baud."""
        return 1.75e-3 if self.baud > 19200 else 3.5 * self.character_s


class SerialLink(Link):
    remedy = "set commands_per_s, or lower the latency timer of a USB adapter"

    def __init__(self, place: Place, timeout_s: float, line: Line) -> None:
        super().__init__(place, timeout_s)
        self._line = line

    @abstractmethod
    def _cost(self, pdu: bytes) -> tuple[int, float]:
        """The bytes that a request and its reply put on the wire, and the silence they need."""

    def _patience_s(self, pdu: bytes) -> float:
        size, silence_s = self._cost(pdu)
        return self._timeout_s + size * self._line.character_s + silence_s

    def check_budget(self, requests: Sequence[bytes], rate_hz: float) -> float:
        costs = [self._cost(request) for request in requests]
        size, silence_s = sum(cost[0] for cost in costs), sum(cost[1] for cost in costs)
        silence_s += len(requests) * self.trunk.gap_s
        line = self._line
        needed_s, allowed_s = size * line.character_s + silence_s, _USABLE_SHARE / rate_hz
        if needed_s > allowed_s:
            silence = f" + {silence_s * 1e3:.1f} ms of silence" if silence_s else ""
            raise SetupError(
                f"the link is too slow: {size} bytes × {line.character_bits} bits ÷ {line.baud} "
                f"baud{silence} = {needed_s * 1e3:.1f} ms a frame, but {rate_hz:g} frames a second "
                f"allow {allowed_s * 1e3:.1f} ms ({_USABLE_SHARE:.0%} of the period). It would "
                f"carry {_USABLE_SHARE / needed_s:.1f} frames a second; a higher baud rate, power "
                "mode and the framed protocol each carry more, or set commands_per_s"
            )
        return needed_s / allowed_s

    def is_like(self, other: Link) -> bool:
        return super().is_like(other) and self._line == getattr(other, "_line", None)
