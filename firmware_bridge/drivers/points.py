"""Reads and writes the registers that a profile names."""

from firmware_bridge import modbus
from firmware_bridge.errors import LinkError, RefusedError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Constant, Profile, Quantity, Register

_MAX_EXPONENT = 10


def swap_words(data: bytes) -> bytes:
    return data[2:] + data[:2]


class Points:
    """`origin` is what to add to a profile's address."""

    def __init__(self, profile: Profile, base_mva: float, function: int = modbus.READ_HOLDING):
        self.origin: int = -profile.first_address
        self._profile = profile
        self._base_mva = base_mva
        self._function = function
        self._lone_by_6 = False

    def read(self, register: Register) -> Dialogue[bytes]:
        """High word first."""
        return self._in_order((yield from self.words(register.address, register.count)))

    def words(self, address: int, count: int) -> Dialogue[bytes]:
        return modbus.ask(modbus.read_request(self.origin + address, count, self._function))

    def holds(self, constant: Constant) -> Dialogue[bool]:
        return (yield from self.read(constant)) == constant.pack(constant.value)

    def step_pu(self, quantity: Quantity) -> Dialogue[float]:
        """The exponent is read for every use, since some devices change it while running."""
        exponent = 0
        if (address := quantity.exponent_address) is not None:
            exponent = int.from_bytes((yield from self.words(address, 1)), signed=True)
            if abs(exponent) > _MAX_EXPONENT:
                place = f"register {self.origin + address}"
                raise LinkError(f"has no usable scale factor at {place}: {exponent}")
        return quantity.step_pu(self._base_mva, exponent)

    def write(self, register: Register, value: float) -> Dialogue[None]:
        """Some devices take a lone register only by function 6, and others only by 16."""
        for request in self.write_requests(register, value):
            try:
                yield from modbus.ask(request)
            except RefusedError as refusal:
                if request[0] != modbus.WRITE_MANY or register.count > 1:
                    raise
                lone = modbus.write_one_request(self.origin + register.address, request[-2:])
                try:
                    yield from modbus.ask(lone)
                except RefusedError:
                    raise refusal from None
                self._lone_by_6 = True

    def write_requests(self, register: Register, value: float) -> list[bytes]:
        address, data = self.origin + register.address, self._in_order(register.pack(value))
        if self._profile.single_writes or (self._lone_by_6 and register.count == 1):
            return [
                modbus.write_one_request(address + word, data[2 * word : 2 * word + 2])
                for word in range(register.count)
            ]
        return [modbus.write_request(address, data)]

    def _in_order(self, data: bytes) -> bytes:
        return swap_words(data) if self._profile.word_order == "little" else data
