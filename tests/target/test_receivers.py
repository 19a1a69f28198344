"""The firmware's two serial receivers."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.converters import demand_pu

from firmware_bridge import modbus
from firmware_bridge.links.framed import cobs_decode, cobs_encode, shorten
from firmware_bridge.links.serial import with_crc
from firmware_bridge.software import SoftwareConverter, SoftwareUart

IDENTIFY = modbus.read_request(0, 2)
SET_POWER = modbus.write_request(40, struct.pack(">f", 0.5))


def rtu(pdu, unit=1):
    return with_crc(bytes([unit]) + pdu)


def framed(pdu, tag=1):
    return cobs_encode(with_crc(bytes([tag]) + pdu, 0xFFFF)) + b"\0"


def test_rtu_answers_its_own_unit_only():
    converter = SoftwareConverter()
    uart = SoftwareUart(converter, framed=False, unit=7)
    assert uart.receive(rtu(SET_POWER, 1) + rtu(SET_POWER, 0)) == b""
    assert demand_pu(converter) == 0
    assert uart.receive(rtu(IDENTIFY, 7)) == rtu(b"\x03\x04WADC", 7)


def test_rtu_refuses_an_unknown_function_once_the_line_is_silent():
    uart = SoftwareUart(SoftwareConverter(), framed=False)
    assert uart.receive(rtu(b"\x11")) == b""
    refusal = uart.silence()
    assert refusal == rtu(b"\x91\x01")
    assert uart.receive(refusal) + uart.silence() == b""


@pytest.mark.parametrize("envelope", [rtu, framed])
def test_no_flipped_bit_is_obeyed_and_the_next_request_is(envelope):
    converter = SoftwareConverter()
    uart = SoftwareUart(converter, framed=envelope is framed)
    message = envelope(SET_POWER)
    for bit in range(8 * len(message)):
        damaged = (int.from_bytes(message) ^ 1 << bit).to_bytes(len(message))
        assert uart.receive(damaged + b"\0" * (envelope is framed)) + uart.silence() == b""
        assert b"WADC" in uart.receive(envelope(IDENTIFY))
    assert demand_pu(converter) == 0


def test_the_crcs_have_their_catalogued_check_values():
    assert with_crc(b"123456789")[-2:] == (0x4B37).to_bytes(2, "little")  # CRC-16/MODBUS
    assert with_crc(b"123456789", 0xFFFF)[-2:] == (0xB4C8).to_bytes(2, "little")  # CRC-16/USB


def test_framed_ignores_the_echo_of_its_own_reply():
    uart = SoftwareUart(SoftwareConverter(), framed=True)
    reply = uart.receive(framed(IDENTIFY, 5))
    assert reply == framed(b"\x03\x04WADC", 0x85)
    assert uart.receive(reply) == b""


def test_the_longest_messages_pass_through_the_stuffing():
    uart = SoftwareUart(SoftwareConverter(), framed=True)
    data = bytes(range(1, 251))
    uart.receive(framed(modbus.write_request(512, data[:246])))
    uart.receive(framed(modbus.write_request(635, data[246:])))
    reply = uart.receive(framed(modbus.read_request(512, 125)))
    assert reply == framed(b"\x03\xfa" + data, 0x81)


@given(st.lists(st.sampled_from([b"\0", b"\x07", b"\x09" * 253, b"\xff" * 254])).map(b"".join))
def test_stuffing_removes_every_zero_and_loses_nothing(message):
    stuffed = cobs_encode(message)
    assert 0 not in stuffed and cobs_decode(stuffed) == message


@given(st.integers(0, 2**32), st.floats(-20, 10), st.integers(1, 27))
def test_a_short_frame_keeps_each_signal_to_15_bits_of_the_largest(seed, decades, sites):
    signals = np.random.default_rng(seed).normal(size=(sites, 2)) * [10**decades, 1.0]
    signals = signals.astype(">f4")
    frame = struct.pack(">q3fH", 1, 1.0, 0.0, 0.0, 0) + signals.tobytes()
    short = shorten(modbus.write_read_header(256, len(frame), 16, 8) + frame)
    steps = np.frombuffer(short[25:], ">i2").reshape(sites, 2)
    restored = steps * 2.0 ** np.frombuffer(short[23:25], "i1").astype(float)
    assert (np.abs(restored - signals) <= np.abs(signals).max(axis=0) / 32767).all()
