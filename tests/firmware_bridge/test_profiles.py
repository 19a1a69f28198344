"""Converters that a profile describes."""

import math
import struct

import pytest
from support.converters import Registers

from firmware_bridge.drivers.base import Frame
from firmware_bridge.drivers.profiled import ProfileDriver
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.modbus import converse
from firmware_bridge.profile import load_profile

HEAD = 'version = 1\nword_order = "big"\n'
POWER = '[power]\naddress = 10\ntype = "int32"\nunit = "kW"\n'


class Bench:
    def __init__(self, profile, device):
        self.now_s = 0.0
        self.device = device
        self.driver = ProfileDriver(
            profile, base_mva=100.0, timeout_s=0.15, clock=lambda: self.now_s
        )
        self.run(self.driver.connect())

    def run(self, dialogue):
        converse(dialogue, self.device.handle)

    def command(self, power_pu, reactive_pu=0.0, frames=2):
        for _ in range(frames):
            frame = Frame(0, 1.0, 0, b"", [0.0], [0.0], [power_pu], [reactive_pu])
            self.run(self.driver.command(frame, 0))
            self.now_s += 0.125

    def value(self, address, code):
        words = [self.device.words[address + i] for i in range(struct.calcsize(code) // 2)]
        return struct.unpack(code, struct.pack(f">{len(words)}H", *words))[0]


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return load_profile("p.toml", tmp_path)

    return load


@pytest.fixture
def bench(load):
    def build(text, words=None, head=HEAD, **options):
        device = Registers(dict.fromkeys(range(40), 0) | (words or {}), **options)
        return Bench(load(head + text), device)

    return build


def sunspec(base=40000, length=65):
    """A common model, then model 704, which starts 70 registers after the base."""
    words = [0x5375, 0x6E53, 1, 66, *[0] * 66, 704, length, *[0] * length, 0xFFFF, 0]
    return Registers(enumerate(words, start=base))


def test_units_scale_and_sign_convert_per_unit_power(bench):
    reactive = '[reactive]\naddress = 12\ntype = "float32"\nunit = "Mvar"\n'
    it = bench(POWER + "scale = 0.1\nsign = -1\n" + reactive)
    it.command(0.25, -0.125)
    assert (it.value(10, ">i"), it.value(12, ">f")) == (-250_000, -12.5)


def test_swapped_words_are_written_swapped(bench):
    it = bench(POWER, head=HEAD.replace("big", "little"))
    it.command(1.0)
    assert it.device.writes[-1] == (10, 100_000 & 0xFFFF, 100_000 >> 16)


def test_addresses_may_count_from_one(bench):
    it = bench("first_address = 1\n" + POWER)
    it.command(0.01)
    assert it.device.writes[-1] == (9, 0, 1000)


@pytest.mark.parametrize(
    ("words", "hint"),
    [({2: 0x5678, 3: 0x1234}, "word_order"), ({1: 0x1234, 2: 0x5678}, "first_ad")],
)
def test_an_expected_value_catches_swapped_words_and_shifted_addresses(bench, words, hint):
    profile = POWER + '[[expect]]\naddress = 2\ntype = "uint32"\nvalue = 0x12345678\n'
    bench(profile, {2: 0x1234, 3: 0x5678})
    with pytest.raises(SetupError, match=f"at address 2.*check {hint}"):
        bench(profile, words)


def test_a_device_that_takes_only_single_writes_can_be_driven(bench):
    profile = (
        POWER.replace("int32", "int16") + '[[setup]]\naddress = 2\ntype = "int32"\nvalue = 7\n'
    )
    it = bench("single_writes = true\n" + profile, functions=(3, 6))
    it.command(-0.01)
    assert (it.value(10, ">h"), it.value(2, ">i")) == (-1000, 7)


def test_too_much_power_saturates_and_never_wraps_round(bench):
    it = bench(POWER.replace("int32", "int16"))
    it.command(1.0)
    assert it.value(10, ">h") == 32767 and it.driver.report(0).saturated
    with pytest.raises(LinkError, match="not finite"):
        it.command(math.nan)


def test_a_scale_factor_that_changes_while_running_is_followed_at_once(bench):
    it = bench(POWER + "exponent_address = 5\n")
    it.command(0.5)
    it.device.words[5] = 2
    it.command(0.5, frames=1)
    assert it.device.writes[-2:] == [(10, 0, 50_000), (10, 0, 500)]
    it.device.words[5] = 0x8000  # SunSpec's "not implemented"
    with pytest.raises(LinkError, match="no usable scale factor"):
        it.command(0.5)


def test_a_setpoint_that_goes_stale_while_its_scale_is_read_is_dropped(bench):
    it = bench(POWER + "exponent_address = 5\n")
    it.command(0.0)
    prompt = it.device.handle

    def slow(request):
        it.now_s += 0.2
        return prompt(request)

    it.device.handle = slow
    with pytest.raises(LinkError, match="went stale"):
        it.command(0.5)
    assert it.value(10, ">i") == 0


def test_stored_parameters_are_written_only_when_they_differ(bench):
    setup = "[[setup]]\naddress = 2\nvalue = 1\n[[setup]]\naddress = 3\nvalue = 4\n"
    it = bench(POWER + setup, {3: 4})
    it.command(0.1, frames=100)
    it.run(it.driver.connect())
    it.command(0.1, frames=100)
    assert [write for write in it.device.writes if write[0] != 10] == [(2, 1)]


def test_the_keep_alive_counts_while_commanding_and_not_while_polling(bench):
    it = bench(POWER + "[keep_alive]\naddress = 20\nperiod_s = 0.5\n")
    it.command(0.1, frames=11)
    it.now_s += 10
    it.run(it.driver.poll())
    assert [write[1] for write in it.device.writes if write[0] == 20] == [1, 2, 3]


def test_measured_power_is_reported(bench):
    measured = '[measured_power]\naddress = 30\ntype = "int16"\nunit = "MW"\ntable = "input"\n'
    assert bench(POWER + measured, {30: 0xFFFF}).driver.report(0).power_pu == -0.01


@pytest.mark.parametrize("base", [40000, 0, 50000])
def test_sunspec_is_found_at_each_base_and_enabled_last_from_zero(base):
    it, model = Bench(load_profile("sunspec-704"), sunspec(base)), base + 70
    it.run(it.driver.poll())
    it.run(it.driver.release())
    assert not it.device.writes
    it.command(0.001)
    offsets = [(address - model, *values) for address, *values in it.device.writes]
    assert offsets == [(24, 0, 0), (23, 1), (31, 0, 1), (22, 1), (24, 1, 34464)]


def test_a_reversion_timer_that_ended_the_command_is_noticed_and_undone():
    it = Bench(load_profile("sunspec-704"), sunspec())
    it.command(0.001)
    it.device.words[40070 + 22] = 0
    with pytest.raises(LinkError, match="has reverted or rebooted"):
        it.command(0.001, frames=5)
    it.command(0.001)
    assert (it.driver.reboots, it.value(40070 + 22, ">H")) == (1, 1)


def test_a_converter_that_drops_its_reversion_time_is_not_enabled():
    it = Bench(load_profile("sunspec-704"), sunspec())
    honest = it.device.handle
    it.device.handle = lambda pdu: pdu[:5] if pdu[:3] == b"\x10\x9c\xa5" else honest(pdu)
    with pytest.raises(LinkError, match="did not keep address 31"):
        it.command(0.001)
    assert it.value(40070 + 22, ">H") == 0


@pytest.mark.parametrize(
    ("device", "complaint"),
    [
        (Registers({}), "no SunSpec marker"),
        (Registers(sunspec().words | {40070: 703}), "no SunSpec model 704; it has 1, 703"),
        (sunspec(length=40), "too short for power.exponent_address"),
    ],
)
def test_an_unsuitable_sunspec_device_is_explained(device, complaint):
    with pytest.raises(SetupError, match=complaint):
        Bench(load_profile("sunspec-704"), device)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (POWER, "version: this key is needed; word_order: this key is needed"),
        ("version = 2\nnovelty = 1\n", "version: 2 is newer than this program"),
        ("version = 1\n[power\n", "line 2"),
        (HEAD + POWER + "scael = 2\n", "power.scael: there is no such key"),
        (HEAD + POWER + "scale = 0\n", "power.scale: "),
        (HEAD + POWER.replace("int32", "uint32"), "power: .* cannot be uint32"),
        (HEAD + POWER.replace("10", "65535"), "power.address: 65535 is outside"),
        (HEAD + "single_writes = true\n" + POWER, "single_writes: .* would be torn"),
        (f"{HEAD}{POWER}[[setup]]\naddress = 1\nvalue = -1\n", r"setup\[1\]: .* not fit"),
        (f"{HEAD}{POWER}[[setup]]\naddress = 11\nvalue = 1\n", "11 is written for two"),
        ("#" * 200_000, "at most 100000 bytes"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_profile_is_refused_by_its_key(load, text, complaint):
    with pytest.raises(SetupError, match=f"^p.toml: .*{complaint}"):
        load(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_saved_on_windows_reads_the_same(load, encoding):
    text = "# Umrichter Süd\n" + HEAD + POWER
    assert load(text.replace("\n", "\r\n"), encoding) == load(text)


def test_a_missing_profile_lists_those_shipped(tmp_path):
    with pytest.raises(SetupError, match="those shipped are sunspec-704"):
        load_profile("sunspec", tmp_path)
