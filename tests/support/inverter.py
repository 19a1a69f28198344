"""A SunSpec inverter with models 1, 701 and 704, and ways for it to misbehave."""

import struct

from support.converters import Registers

COMMON, METER, CONTROLS = 40002, 40070, 40225
ENABLE, MODE, SETPOINT, REVERTS_AFTER = (CONTROLS + at for at in (22, 23, 24, 31))
WATTS_PER_PU = 100e6


class Inverter(Registers):
    """It keeps time by `clock`. `quirk` sees each request first, and may answer in its place."""

    def __init__(self, clock, serial_number=b"SN-1", reverts=True, latches=False, gain=1.0):
        words = [0x5375, 0x6E53, 1, 66, *[0] * 66, 701, 153, *[0] * 153, 704, 65, *[0] * 65]
        super().__init__(enumerate([*words, 0xFFFF, 0], start=40000))
        self.words.update(
            enumerate(struct.unpack(">16H", serial_number.ljust(32, b"\0")), COMMON + 50)
        )
        self.words[METER + 116] = 4
        self.quirk = lambda request: None
        self._clock, self._reverts, self._latches, self._gain = clock, reverts, latches, gain
        self._written_s = self._latched_pu = 0.0

    @property
    def setpoint_pu(self):
        data = struct.pack(">2H", self.words[SETPOINT], self.words[SETPOINT + 1])
        return int.from_bytes(data, signed=True) / WATTS_PER_PU

    @property
    def enabled(self):
        reverts_after_s = self.words[REVERTS_AFTER + 1]
        if self._reverts and 0 < reverts_after_s < self._clock() - self._written_s:
            self.words.update({ENABLE: 0, SETPOINT: 0, SETPOINT + 1: 0})
        return self.words[ENABLE] == 1

    @property
    def power_pu(self):
        return self._gain * self.enabled * (self._latched_pu if self._latches else self.setpoint_pu)

    def reboot(self):
        self.words.update(dict.fromkeys(range(ENABLE, REVERTS_AFTER + 2), 0))

    def handle(self, request):
        was_enabled = self.enabled
        self.words[METER + 10] = round(self.power_pu * WATTS_PER_PU / 1e4) & 0xFFFF
        if reply := self.quirk(request):
            return reply
        reply = super().handle(request)
        if written(request) == SETPOINT:
            self._written_s = self._clock()
        if self.words[ENABLE] and not was_enabled:
            self._latched_pu = self.setpoint_pu
        return reply


def written(request):
    """The address that a request writes to, if it does."""
    return int.from_bytes(request[1:3]) if request[0] in (6, 16) else None


def exception(request, code):
    return bytes([request[0] | 0x80, code])
