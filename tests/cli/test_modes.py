import json

import numpy as np
import pytest
from support.swings import Ring

from hil.recordings import Recording, write_recording


def write(path, duration_s):
    step_s, columns = Ring().record(1, duration_s, push=lambda time_s: 0.1 * np.sin(8 * time_s))
    columns = {name.replace("G1", "[bold]G1"): values for name, values in columns.items()}
    write_recording(path, Recording(step_s * np.arange(10 * duration_s), columns))
    return path


def test_a_field_recording_shows_its_mode_in_spite_of_gaps_and_an_event(hil, reference_data):
    done = hil("modes", reference_data / "field" / "oge_2010-10-30_term1.csv", "--json")
    reading = json.loads(done.stdout)
    mode = reading["modes"][0]
    assert set(mode) == {"frequency_hz", "damping_ratio", "damping_interval", "shape"}
    assert mode["frequency_hz"] == pytest.approx(0.41, abs=0.01)
    forced_hz = [line["frequency_hz"] for line in reading["forced"]]
    assert forced_hz[:2] == pytest.approx([4.62, 5.0], abs=0.01)
    assert any("120 s" in note for note in reading["notes"])


def test_the_table_and_the_report_show_modes_and_forced_oscillations(hil, tmp_path):
    done = hil("modes", write(tmp_path / "ring.csv", 300), "--report", tmp_path / "modes.html")
    assert done.returncode == 0
    assert done.stdout.count(" against ") == 3
    assert "[bold]G1" in done.stdout
    assert "1.273 Hz" in done.stdout
    assert "ring.csv" in (tmp_path / "modes.html").read_text(encoding="utf-8")


def test_too_short_a_recording_is_bad_input(hil, tmp_path):
    done = hil("modes", write(tmp_path / "ring.csv", 20), "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "at least 30 s" in done.stderr
