"""The sending end of a stream, with no I/O: arrays in, frames out."""

from contextlib import suppress

from numpy.typing import ArrayLike

from hil.pmu.configuration import Configuration
from hil.pmu.configuration_codec import encode_configuration
from hil.pmu.data_codec import DataCodec
from hil.pmu.frame import MAX_BODY_BYTES, Command, FrameError, FrameType, pack_frame

LAST_FRAGMENT = 0xFFFF
_REQUESTED_TYPE: dict[int, FrameType] = {
    Command.SEND_CFG1: FrameType.CFG1,
    Command.SEND_CFG2: FrameType.CFG2,
    Command.SEND_CFG3: FrameType.CFG3,
}


class StreamEncoder:
    """Makes every frame that a PMU or a concentrator with this configuration sends.

    `version` is 1 for the 2005 edition, which has no CFG-3, and 2 for that of 2011.
    """

    def __init__(self, configuration: Configuration, header: str = "", version: int = 2) -> None:
        self.configuration = configuration
        self._header = header
        self._version = version
        self._codec = DataCodec(configuration)
        self.configuration_frames()  # refuse now what no frame could describe

    def data_frame(
        self,
        index: int,
        magnitude: ArrayLike,
        angle_rad: ArrayLike,
        frequency_hz: ArrayLike,
        *,
        rocof_hz_s: ArrayLike | None = None,
        analogs: ArrayLike | None = None,
        stat: ArrayLike | None = None,
        digitals: ArrayLike | None = None,
        time_quality: int = 0,
    ) -> bytes:
        """The frame stamped `index / rate` seconds after the epoch. See `DataCodec.encode`."""
        configuration = self.configuration
        if (rate := configuration.data_rate) > 0:
            soc, count = divmod(index, rate)
            fracsec = (count * configuration.time_base + rate // 2) // rate
        else:
            soc, fracsec = index * -rate, 0
        body = self._codec.encode(
            magnitude, angle_rad, frequency_hz, rocof_hz_s, analogs, stat, digitals
        )
        return pack_frame(
            FrameType.DATA, configuration.idcode, body, soc, fracsec, time_quality, self._version
        )

    def header_frame(self, soc: int = 0) -> bytes:
        return self._pack(FrameType.HEADER, self._header.encode(), soc)

    def configuration_frames(
        self, kind: FrameType | None = None, soc: int = 0, fragment_bytes: int = MAX_BODY_BYTES - 2
    ) -> list[bytes]:
        """One frame, or the fragments of a long CFG-3. By default CFG-2 if that can say it all."""
        if kind is None:
            with suppress(FrameError):
                return self.configuration_frames(FrameType.CFG2, soc)
            kind = FrameType.CFG3 if self._version > 1 else FrameType.CFG2
        body = encode_configuration(kind, self.configuration)
        if kind is not FrameType.CFG3:
            return [self._pack(kind, body, soc)]
        if self._version == 1:
            raise FrameError("the 2005 edition has no CFG-3")
        pieces = [body[at : at + fragment_bytes] for at in range(0, len(body), fragment_bytes)]
        numbers = [*range(1, len(pieces)), LAST_FRAGMENT] if len(pieces) > 1 else [0]
        return [
            self._pack(kind, number.to_bytes(2) + piece, soc)
            for number, piece in zip(numbers, pieces, strict=True)
        ]

    def replies(self, command: int, soc: int = 0) -> list[bytes]:
        """The answer to a request. Like a device, it is silent on what it cannot serve."""
        if command == Command.SEND_HEADER:
            return [self.header_frame(soc)]
        if command in _REQUESTED_TYPE:
            with suppress(FrameError):
                return self.configuration_frames(_REQUESTED_TYPE[command], soc)
        return []

    def _pack(self, kind: FrameType, body: bytes, soc: int) -> bytes:
        return pack_frame(kind, self.configuration.idcode, body, soc, version=self._version)
