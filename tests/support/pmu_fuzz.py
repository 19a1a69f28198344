"""Fuzz targets for the C37.118 parsers. Each takes any bytes, and raises if a promise is broken."""

import gzip
import json
import tempfile
from contextlib import suppress
from pathlib import Path

import dpkt
import numpy as np
from support import packets
from support.pmu import cfg2, every_format, steady, stream, with_crc

from hil.errors import InputError
from hil.pmu import FrameType, Quality, Receiver, Site, StreamDecoder, TimeQuality, listing
from hil.pmu.capture import read_capture
from hil.pmu.frame import pack_command
from hil.pmu.splitter import FrameSplitter

SEPARATOR = b"\xfe\xed"
SITES = {"A": Site("0", "A", backup=Site("1", "A")), "B": Site("0", "B"), "C": Site("1", 2)}


def stream_target(data):
    """No mutation finds a CRC, so the input is also cut into pieces that are given good ones."""
    _check_split(data)
    decoder, receiver = StreamDecoder(), Receiver(SITES, rate=50)
    samples, now_s = [], 0.0
    for piece in data.split(SEPARATOR):
        if len(piece) < 14:
            continue
        frame = with_crc(b"\xaa" + piece[1:2] + (len(piece) + 2).to_bytes(2) + piece[4:])
        for message in decoder.feed(frame):
            _check_listing(message)
        now_s += piece[2] / 200
        samples += receiver.feed(str(piece[0] % 2), frame, now_s)
    samples += receiver.poll(now_s + 2)
    assert receiver.deadline_s is None
    assert (np.diff([sample.index for sample in samples]) > 0).all()
    for sample in samples:
        usable = sample.quality & Quality.UNUSABLE == 0
        assert np.isnan(sample.angle_rad[~usable]).all()
        assert (np.abs(sample.angle_rad[usable]) <= np.pi).all()
        assert (np.abs(sample.frequency_hz[usable] - 55) <= 11).all()
        assert np.isfinite(sample.magnitude[usable]).all()


def _check_split(data):
    whole, pieces, size = FrameSplitter(), FrameSplitter(), 1 + len(data) % 97
    frames = [f for at in range(0, len(data), size) for f in pieces.feed(data[at : at + size])]
    assert frames == whole.feed(data)
    frames += whole.finish()
    assert whole.dropped_bytes + sum(16 + len(frame.body) for frame in frames) == len(data)


def _check_listing(message):
    json.dumps(listing.as_json(message, ""), allow_nan=False)
    assert listing.as_text(message, "").replace("\n", "").isprintable()


def stream_seeds():
    def seed(*frames_of_sources):
        # In a piece, the sync byte names the source and the size's first byte is a pause.
        return SEPARATOR.join(
            bytes([source, frame[1], 2, 0]) + frame[4:-2] for source, frame in frames_of_sources
        )

    first, second = stream("A", "B"), stream("A", "C", rate=30, float_frequency=False)
    start = [(0, cfg2(first)), (1, cfg2(second))]
    data = [pair for k in range(8) for pair in ((0, steady(first, k)), (1, steady(second, k)))]
    jump = [(0, steady(first, 10**6 + k)) for k in range(60)]
    leap = [(0, steady(first, k, time_quality=TimeQuality.LEAP_OCCURRED)) for k in range(3)]
    change = [(0, steady(first, 8, stat=0x400)), (0, cfg2(stream("B"))), (0, steady(first, 9))]
    fragments = first.configuration_frames(FrameType.CFG3, fragment_bytes=60)
    encoder, values = every_format()
    return [
        seed(*start, *data, *change),
        seed(*start, *data, *jump),
        seed(*start, *data, *leap),
        seed(*((0, frame) for frame in fragments), *data),
        seed((0, cfg2(encoder)), (0, encoder.data_frame(0, **values))),
        seed((0, first.header_frame()), (0, pack_command(1, 2))),
        b"".join(frame for _, frame in start + data),
    ]


def capture_target(data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        path.write_bytes(data)
        with suppress(InputError):
            for captured in read_capture(path):
                _check_listing(captured.message)


def capture_seeds():
    encoder = stream("A")
    frames = [cfg2(encoder), *(steady(encoder, k) for k in range(3))]
    raw = b"".join(frames)
    segments = [packets.tcp(raw[at : at + 60], at) for at in (0, 120, 60, 60)]
    over_tcp = [packets.ethernet(packets.ipv4(segment)) for segment in segments]
    return [
        raw,
        packets.capture(over_tcp),
        packets.capture(over_tcp, writer=dpkt.pcapng.Writer),
        gzip.compress(packets.udp_capture(frames), mtime=0),
        *(packets.capture(packets.fragments(packets.udp(raw), 64, v), 101) for v in (4, 6)),
    ]


TARGETS = {"stream": (stream_target, stream_seeds), "capture": (capture_target, capture_seeds)}
