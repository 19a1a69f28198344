"""Modbus requests as dialogues, with no I/O, and with every reply checked against its request.

A dialogue is a generator that yields request PDUs and is sent their replies. The same dialogue
runs over a socket, a serial line or a call into the firmware module.
"""

import struct
from collections.abc import Callable, Generator
from typing import TypeVar

from firmware_bridge.errors import BusyError, LinkError, RefusedError

T = TypeVar("T")
Dialogue = Generator[bytes, bytes, T]

READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY, WRITE_READ = 3, 4, 6, 16, 23
EXCEPTION = 0x80

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still at work",
    6: "device busy",
    10: "gateway has no path",
    11: "no answer behind the gateway",
}
_PASSING = 5, 6, 10, 11
_WRITE_READ_HEADER = struct.Struct(">BHHHHB")


def read_request(address: int, count: int, function: int = READ_HOLDING) -> bytes:
    return struct.pack(">BHH", function, address, count)


def write_request(address: int, data: bytes) -> bytes:
    return struct.pack(">BHHB", WRITE_MANY, address, len(data) // 2, len(data)) + data


def write_one_request(address: int, data: bytes) -> bytes:
    return struct.pack(">BH2s", WRITE_ONE, address, data)


def write_read_header(write_address: int, size: int, read_address: int, count: int) -> bytes:
    """What comes before the `size` bytes of data in a request that writes, then reads."""
    return _WRITE_READ_HEADER.pack(WRITE_READ, read_address, count, write_address, size // 2, size)


def reply_size(request: bytes) -> int:
    """The size of the reply that accepts a request."""
    return 5 if request[0] in (WRITE_ONE, WRITE_MANY) else 2 + 2 * request[4]


def checked(request: bytes, reply: bytes) -> bytes:
    """The registers in a reply (none for a write), if it is the reply to this request."""
    function = request[0]
    if function in (WRITE_ONE, WRITE_MANY):
        if reply == request[:5]:
            return b""
    elif len(reply) == 2 + 2 * request[4] and reply[0] == function and reply[1] == len(reply) - 2:
        return reply[2:]

    if len(reply) == 2 and reply[0] == function | EXCEPTION:
        meaning = _EXCEPTIONS.get(reply[1], "unknown")
        error = BusyError if reply[1] in _PASSING else RefusedError
        raise error(f"refused {_describe(request)} (exception {reply[1]}, {meaning})")
    raise LinkError(
        f"answered {_describe(request)} with the reply to something else ({reply[:5].hex(' ')})"
    )


def _describe(request: bytes) -> str:
    action = "a read" if request[0] in (READ_HOLDING, READ_INPUT) else "a write"
    (address,) = struct.unpack_from(">H", request, 5 if request[0] == WRITE_READ else 1)
    return f"{action} of register {address}"


def ask(request: bytes) -> Dialogue[bytes]:
    return checked(request, (yield request))


def read(address: int, count: int) -> Dialogue[bytes]:
    return ask(read_request(address, count))


def write(address: int, data: bytes) -> Dialogue[bytes]:
    return ask(write_request(address, data))


def converse(dialogue: Dialogue[T], exchange: Callable[[bytes], bytes]) -> T:
    """Run a dialogue to its end over a link that answers at once."""
    try:
        request = next(dialogue)
        while True:
            request = dialogue.send(exchange(request))
    except StopIteration as end:
        return end.value
