import random
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.pmu import cfg2, steady, stream

from hil.pmu import FrameType
from hil.pmu.frame import pack_command, pack_frame, unpack_frame
from hil.pmu.splitter import FrameSplitter

ENCODER = stream("A", "B")
DATA = [steady(ENCODER, number) for number in range(4)]
FRAMES = [*DATA, cfg2(ENCODER), ENCODER.header_frame(), pack_command(1, 2)]
FALSE_HEADER = b"\xaa\x01\xff\xff"

frames = st.sampled_from(FRAMES)
noise = st.one_of(
    st.binary(max_size=30),
    st.sampled_from([FALSE_HEADER, b"\xaa", b"\xaa\x31\x00\x20", b"\xaa\x01\x00\x00"]),
    st.builds(lambda frame, size: frame[: size % (len(frame) - 2)], frames, st.integers(0, 200)),
)
nested = st.builds(lambda frame: pack_frame(FrameType.DATA, 1, frame), frames)


def split(chunks):
    splitter = FrameSplitter()
    found = [frame for chunk in chunks for frame in splitter.feed(chunk)]
    return found, splitter.finish(), splitter.dropped_bytes, splitter.bad_checksums


@given(st.lists(frames | noise | nested, max_size=20), st.lists(st.integers(0, 600)))
def test_any_split_of_a_stream_gives_the_same_frames_and_counts(parts, cuts):
    data = b"".join(parts)
    whole = split([data])
    assert split(data[a:b] for a, b in pairwise([0, *sorted(cuts), None])) == whole
    assert split(data[at : at + 1] for at in range(len(data))) == whole
    assert split(parts) == whole


@given(st.lists(st.tuples(noise, frames), max_size=12))
def test_every_frame_among_noise_is_found_and_the_noise_is_counted(pairs):
    found, at_end, dropped_bytes, _ = split(part for pair in pairs for part in pair)
    assert found + at_end == [unpack_frame(frame) for _, frame in pairs]
    assert dropped_bytes == sum(len(junk) for junk, _ in pairs)


@pytest.mark.parametrize("junk", [FALSE_HEADER, FALSE_HEADER * 500, DATA[0][:20], b"\xaa"])
def test_the_frame_after_a_false_header_comes_out_with_its_own_last_byte(junk):
    splitter = FrameSplitter()
    splitter.feed(DATA[0] + junk)
    assert splitter.feed(DATA[1]) == [unpack_frame(DATA[1])]
    assert splitter.dropped_bytes == len(junk)


def test_any_flipped_bit_loses_that_frame_alone():
    for bit in range(8 * len(DATA[1])):
        damaged = (int.from_bytes(DATA[1]) ^ 1 << bit).to_bytes(len(DATA[1]))
        found, _, dropped_bytes, bad_checksums = split([DATA[0], damaged, DATA[2]])
        assert found == [unpack_frame(DATA[0]), unpack_frame(DATA[2])]
        assert dropped_bytes == len(damaged)
        assert bad_checksums == 1 or bit >= 8 * (len(damaged) - 4)


def test_measurements_that_spell_a_frame_stay_measurements():
    inner = pack_command(1, 2)
    sent = [pack_frame(FrameType.DATA, 1, body) for body in (bytes(len(inner)), inner)]
    assert split(sent)[0] == [unpack_frame(frame) for frame in sent]


def test_endless_noise_is_not_kept():
    splitter, chance = FrameSplitter(), random.Random(1)
    for _ in range(100):
        splitter.feed(FALSE_HEADER + chance.randbytes(9996))
    assert splitter.dropped_bytes >= 1_000_000 - 0xFFFF
