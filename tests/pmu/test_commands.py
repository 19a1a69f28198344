"""hil frames and hil record, run as a user runs them."""

import json
import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from support.pmu import SOC, cfg2, steady, stream, with_crc
from support.pmu_live import free_port, streaming_in_background
from support.tshark import dissect

from hil.pmu import FrameType, Stat
from hil.recordings import read_recording

ENCODER = stream("Nord", "Süd")
ANY_PORT = "tcp://127.0.0.1:0"
CAPTURES = ["C37.118_1PMU_TCP", "C37.118_1PMU_UDP", "C37.118_2PMUsInSync_TCP", "c37_1100_clean_tcp"]


def lines(done):
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "hil", *arguments], **pipes | options)


@pytest.fixture
def raw_file(tmp_path):
    def write(*frames):
        (tmp_path / "frames.bin").write_bytes(b"".join(frames))
        return tmp_path / "frames.bin"

    return write


@pytest.mark.parametrize("name", CAPTURES)
def test_every_frame_of_real_devices_agrees_with_tshark(hil, program, reference_data, name):
    path = reference_data / "captures" / f"{name}.pcap"
    ours, theirs = lines(hil("frames", path, "--json")), dissect(program("tshark"), path)
    assert len(theirs) > 250
    for our, their in zip(ours, theirs, strict=True):
        envelope = FrameType[our["type"].upper()], our["idcode"], our["soc"], our["fracsec"]
        assert envelope == (their.type, their.idcode, their.soc, their.fracsec)
        if our["type"] == "data":
            (station,) = our["stations"]
            assert station["stat"] == int(their.values("data")[0][:5].replace(":", ""), 16)
            assert [station["frequency_hz"]] == pytest.approx(their.frequencies_hz, abs=6e-5)
            assert [each["name"] for each in station["phasors"]] == their.values("phasor")
            phasors = [(each["magnitude"], each["angle_deg"]) for each in station["phasors"]]
            np.testing.assert_allclose(phasors, their.phasors, rtol=1e-7, atol=6e-4)


def test_missing_values_are_null_and_drops_go_to_standard_error(hil, raw_file):
    absent = steady(ENCODER, 1, magnitude=[np.nan, 2], frequency_hz=[np.inf, 60])
    path = raw_file(steady(stream("Ost", idcode=9)), b"junk", cfg2(ENCODER), absent)
    done = hil("frames", path, "--json")
    _, data, never_configured = lines(done)
    assert never_configured["stations"] == []
    assert [each["frequency_hz"] for each in data["stations"]] == [None, 60]
    assert [each["phasors"][0]["magnitude"] for each in data["stations"]] == [None, 2]
    assert "noise bytes: 4, undecoded frames: 1" in done.stderr


@pytest.mark.parametrize("limit", [("--count", 3), ("--seconds", 0.05)])
def test_a_file_is_read_up_to_a_limit(hil, raw_file, limit):
    path = raw_file(cfg2(ENCODER), *(steady(ENCODER, number) for number in range(9)))
    assert len(lines(hil("frames", path, "--json", *limit))) == 4


def test_a_name_cannot_drive_the_terminal(hil, raw_file):
    encoder = stream("\x1b[2J[red]")
    output = hil("frames", raw_file(cfg2(encoder), steady(encoder))).stdout
    assert output.count(r"'\x1b[2J[red]'") == 2


def test_a_closed_pipe_is_no_error(raw_file):
    with start("frames", raw_file(cfg2(ENCODER), steady(ENCODER) * 5000), "--json") as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_the_progress_bar_leaves_standard_output_alone(raw_file):
    near, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with start(
        "frames", raw_file(cfg2(ENCODER)), "--json", stderr=terminal, env=environment
    ) as run:
        assert json.loads(run.stdout.read())["type"] == "cfg2"
    assert b"frames.bin" in os.read(near, 4096)
    os.close(near)
    os.close(terminal)


def test_a_source_that_cannot_be_read_is_bad_input(hil, raw_file, tmp_path):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        cases = {
            tmp_path / "absent.pcap": "No such file",
            raw_file(with_crc(b"\xaa\x83" + steady(ENCODER)[2:-2])): "2024 edition",
            f"127.0.0.1:{not_listening.getsockname()[1]}": "connection refused",
        }
        for source, words in cases.items():
            done = hil("frames", source)
            assert (done.returncode, words in done.stderr) == (2, True)


def test_a_live_stream_is_listed_with_what_a_rig_file_needs(hil):
    with streaming_in_background(ANY_PORT, ENCODER) as server:
        done = hil("frames", server.url)
    assert done.returncode == 0
    assert "id 1  50 frames/s" in done.stdout
    assert "station 'Süd' (id 2): 60 Hz, float polar phasors\n        voltages 'V'" in done.stdout


def test_a_spontaneous_stream_is_followed_for_a_while(hil):
    with streaming_in_background(f"spontaneous://127.0.0.1:{free_port()}", ENCODER) as server:
        frames = lines(hil("frames", server.url, "--json", "--seconds", 0.2))
    assert any(len(each.get("stations", ())) == 2 for each in frames)


def counting(encoder, number):
    return steady(encoder, number, magnitude=number + 1)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_recording_holds_every_row(tmp_path, number):
    path = tmp_path / "live.csv.gz"
    with (
        streaming_in_background(ANY_PORT, ENCODER, counting) as server,
        start("record", server.url, path, "--json") as process,
    ):
        assert "recording 6 columns" in process.stderr.readline()
        process.send_signal(number)
        summary = json.load(process.stdout)
    assert (process.returncode, summary["files"]) == (0, [str(path)])
    rows = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    assert len(rows) == summary["rows"] > 0
    assert rows[:, 1] == pytest.approx((rows[:, 0] - SOC) * 50 + 1, abs=1e-3)


def test_a_recording_reads_back_with_bad_data_left_out(hil, tmp_path):
    def sometimes_bad(encoder, number):
        return steady(encoder, number, stat=[0, Stat.ABSENT * (number % 20 == 0)])

    path = tmp_path / "live.csv"
    with streaming_in_background(ANY_PORT, ENCODER, sometimes_bad) as server:
        done = hil("record", server.url, path, "--count", 40)
        again = hil("record", server.url, path, "--count", 1)
    assert done.stdout == f"40 rows in {path}\n"
    assert (again.returncode, "--force" in again.stderr) == (2, True)
    recording = read_recording(path)
    assert recording.step_s == pytest.approx(0.02)
    assert recording.columns["Nord.vang"].tolist() == [0.5] * 40
    assert np.isnan(recording.columns["Süd.freq"]).sum() == 2
