from contextlib import ExitStack

import numpy as np
import pytest
from support.pmu import SOC, cfg2, decode, steady, stream

from hil.pmu import TimeQuality
from hil.recordings.recorder import Recorder


def record(path, *frames):
    with ExitStack() as files:
        recorder = Recorder(path, files, replace=False, on_notice=print)
        for message in decode(*frames):
            recorder.add(message)
    return {
        each.name: np.loadtxt(each, delimiter=",", skiprows=1, ndmin=2) for each in recorder.paths
    }


def test_new_stations_go_to_a_new_file_and_replace_nothing(tmp_path):
    (tmp_path / "run-2.csv").write_text("precious")
    one, two = stream("A"), stream("A", "B")
    frames = cfg2(one), steady(one), cfg2(two), steady(two, 1), cfg2(one), steady(one, 2)
    shapes = {name: rows.shape for name, rows in record(tmp_path / "run.csv", *frames).items()}
    assert shapes == {"run.csv": (2, 4), "run-3.csv": (1, 7)}
    assert (tmp_path / "run-2.csv").read_text() == "precious"


def test_time_runs_on_through_a_leap_second(tmp_path):
    encoder = stream("A")
    before = steady(encoder, 49, time_quality=TimeQuality.LEAP_PENDING)
    after = steady(encoder, 0, time_quality=TimeQuality.LEAP_OCCURRED)
    rows = record(tmp_path / "leap.csv", cfg2(encoder), before, after)["leap.csv"]
    assert rows[:, 0] - SOC == pytest.approx([0.98, 1.0])
