import pytest
from support.pmu import cfg2, decode, steady, stream

from hil.pmu import FrameType, Stat, StreamDecoder
from hil.pmu.decoder import MAX_STREAMS

OLD, SWAPPED, LONGER = stream("A", "B"), stream("B", "A"), stream("A", "B", "C")
CHANGING = {"stat": Stat.CONFIGURATION_CHANGE}


def layouts(*frames):
    """For each data frame, its stations' names, or "?" if it is not to be trusted."""
    return [
        "?" if each.problem else "".join(station.name for station in each.configuration.stations)
        for each in decode(*frames)
        if each.frame.type is FrameType.DATA
    ]


def test_data_before_the_configuration_are_counted_and_not_guessed_at():
    decoder = StreamDecoder()
    (early,) = decoder.feed(steady(OLD))
    assert early.measurements is None
    assert decoder.wants_configuration
    assert decoder.feed(cfg2(OLD) + steady(OLD))[1].measurements
    assert not decoder.wants_configuration
    assert str(decoder.drops) == "undecoded frames: 1"


def test_cfg1_does_not_describe_the_data():
    (capability,) = SWAPPED.configuration_frames(FrameType.CFG1)
    assert decode(capability)[0].configuration == SWAPPED.configuration
    assert layouts(capability, steady(OLD), cfg2(OLD), capability, steady(OLD)) == ["?", "AB"]


def test_a_configuration_sent_unannounced_applies_at_once():
    assert layouts(cfg2(OLD), steady(OLD), cfg2(SWAPPED), steady(SWAPPED)) == ["AB", "BA"]


def test_an_announced_layout_starts_when_the_bit_clears():
    announcing = steady(OLD, **CHANGING)
    frames = cfg2(OLD), announcing, cfg2(SWAPPED), announcing, steady(SWAPPED), steady(SWAPPED)
    assert layouts(*frames) == ["AB", "AB", "BA", "BA"]


@pytest.mark.parametrize("new", [OLD, SWAPPED])
def test_when_the_bit_clears_data_are_in_doubt_until_a_configuration_comes(new):
    frames = cfg2(OLD), steady(OLD, **CHANGING), steady(new), steady(new), cfg2(new), steady(new)
    assert layouts(*frames) == ["AB", "?", "?", "AB" if new is OLD else "BA"]


def test_a_device_that_raises_the_bit_after_the_change_loses_no_data():
    frames = cfg2(OLD), steady(OLD), cfg2(SWAPPED), steady(SWAPPED, **CHANGING), steady(SWAPPED)
    assert layouts(*frames) == ["AB", "BA", "BA"]


def test_a_waiting_configuration_is_used_as_soon_as_only_it_fits():
    frames = cfg2(OLD), steady(OLD, **CHANGING), cfg2(LONGER), steady(LONGER, **CHANGING)
    assert layouts(*frames) == ["AB", "ABC"]


def test_data_of_another_size_ask_for_a_new_configuration():
    decoder = StreamDecoder()
    assert "54 bytes" in decoder.feed(cfg2(OLD) + steady(LONGER))[1].problem
    assert decoder.wants_configuration


def test_streams_on_one_link_are_told_apart_by_id_code():
    other = stream("X", "Y", idcode=2)
    assert layouts(cfg2(OLD), cfg2(other), steady(OLD), steady(other)) == ["AB", "XY"]


def test_the_number_of_id_codes_is_bounded():
    messages = decode(*(cfg2(stream("A", idcode=code)) for code in range(MAX_STREAMS + 1)))
    assert [bool(each.problem) for each in messages] == [False] * MAX_STREAMS + [True]
