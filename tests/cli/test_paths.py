import os
from pathlib import Path

import pytest

from hil.cli.paths import check_output
from hil.errors import InputError

RECORDING = "time,A.freq\n0,60\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("north.csv", "south.csv"):
        Path(name).write_text(RECORDING)
    Path("results").mkdir()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("modes north.csv --report north.csv", "north.csv would overwrite the input"),
        ("modes --report north.csv south.csv", "north.csv exists and is no .html file"),
        ("design --out north.csv south.csv", "north.csv exists and is no .json file"),
        ("design south.csv --out results", "results: it is a folder"),
        ("demo kundur --out north.csv", "north.csv is a file, not a folder"),
        ("study faults --out north.csv/deeper", "north.csv is a file, not a folder"),
        ("init . --template kundur", "it is a folder"),
        ("record north.csv tcp://127.0.0.1:4712", "north.csv is not a stream's URL"),
    ],
)
def test_a_mistaken_output_is_refused_and_costs_no_file(hil, command, cause):
    done = hil(*command.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert Path("north.csv").read_text() == RECORDING


@pytest.mark.parametrize(
    ("name", "content"), [("old.html", "anything"), ("old", "<!doctype html>\n"), ("blank", "")]
)
def test_an_earlier_output_or_an_empty_file_may_be_replaced(name, content):
    Path(name).write_text(content)
    check_output(Path(name), ".html")
    assert Path(name).read_text() == content


def test_a_missing_folder_is_left_for_the_writer_to_make():
    check_output(Path("new/deeper/law.json"), ".json")
    assert not Path("new").exists()


@pytest.mark.parametrize("name", ["results/new/report.html", "north.csv"])
def test_a_read_only_place_is_named(monkeypatch, name):
    # Permissions do not bind root, as which CI runs.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(InputError, match=f"{Path(name).parts[0]}.* is read-only"):
        check_output(Path(name))
