import os
import subprocess
import sys
from pathlib import Path

import pytest

from hil.studies import study
from hil.studies.runs import edition, kept
from hil.studies.study import on_all_cores, resumable

NAME_OF_A_RUN = """
from hashlib import sha256
from hil.rig.rig import load_rig
from hil.studies.runs.parcel import Packer
print(sha256(Packer().pack((print, (load_rig("ieee68"), set("abcdefgh"))))).hexdigest())
"""


class Machine:
    """Makes runs in this process, and can be interrupted."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, runs, finished):
        for place, (work, arguments) in enumerate(runs):
            if len(self.made) == self.most:
                raise KeyboardInterrupt
            self.made.append(arguments)
            finished(place, work(*arguments))

    def study(self, work, arguments, most=None):
        self.made, self.told, self.shares, self.most = [], [], [], most
        with resumable(self.folder, self.told.append):
            return on_all_cores(work, arguments, self.shares.append)

    def interrupted(self, work, arguments, after):
        with pytest.raises(KeyboardInterrupt):
            self.study(work, arguments, after)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    monkeypatch.setattr(study, "on_this_machine", machine := Machine(tmp_path / "runs"))
    return machine


SQUARES = [(1, 2), (2, 2), (3, 2), (4, 2)]


def test_a_study_makes_only_the_runs_that_it_lacks_and_then_keeps_none(machine):
    machine.interrupted(pow, SQUARES[1:], after=2)
    assert machine.study(pow, SQUARES) == [1, 4, 9, 16]
    assert machine.made == [(1, 2), (4, 2)]
    assert machine.told == [f"Resuming with 2 of 4 runs from {machine.folder}."]
    assert machine.shares == [0.5, 0.75, 1.0]
    assert not machine.folder.exists()


def test_runs_of_other_work_are_neither_used_nor_deleted(machine):
    machine.interrupted(pow, SQUARES, after=3)
    assert machine.study(max, SQUARES) == [2, 2, 3, 4]
    (told,) = machine.told
    assert "Not using 3" in told
    machine.study(pow, SQUARES)
    assert machine.made == [(4, 2)]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("FORMAT_VERSION", 2),
        ("edition", lambda: edition.edition() | {"NumPy": "1.0"}),
        ("build", lambda: "rebuilt"),
    ],
)
def test_runs_of_another_version_are_made_again(machine, monkeypatch, name, value):
    with monkeypatch.context() as other:
        other.setattr(kept, name, value)
        machine.interrupted(pow, SQUARES, after=2)
    machine.study(pow, SQUARES)
    assert machine.made == SQUARES
    (told,) = machine.told
    assert "another version" in told


def test_an_edited_source_is_another_version(monkeypatch, tmp_path):
    monkeypatch.setattr(edition.firmware_bridge, "__file__", str(tmp_path / "__init__.py"))
    found = set()
    for text in ("LIMIT = 1", "LIMIT = 2", "LIMIT = 1"):
        (tmp_path / "limits.py").write_text(text)
        found.add(edition.edition.__wrapped__()["wadc-hil"])
    assert len(found) == 2


@pytest.mark.parametrize("spoil", [lambda _: b"", lambda _: b"[1]\n", lambda whole: whole[:-1]])
def test_a_damaged_run_is_made_again(machine, spoil):
    machine.interrupted(pow, SQUARES, after=1)
    (path,) = machine.folder.iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert machine.study(pow, SQUARES) == [1, 4, 9, 16]
    assert machine.told == [f"Not using 1 of the runs in {machine.folder}: they are damaged."]


@pytest.mark.parametrize(("edited", "made"), [("a.raw", 2), ("a.dyr", 2), ("a.txt", 1)])
def test_a_run_is_made_again_if_its_case_was_edited(machine, tmp_path, edited, made):
    for name in ("a.raw", "a.dyr", "a.txt"):
        (tmp_path / name).write_text("old")
    arguments = [(tmp_path / "a.raw", encoding) for encoding in ("ascii", "utf-8")]
    machine.interrupted(Path.read_text, arguments, after=1)
    (tmp_path / edited).write_text("new")
    machine.study(Path.read_text, arguments)
    assert len(machine.made) == made


def test_another_process_knows_a_run_again():
    def name(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output([sys.executable, "-c", NAME_OF_A_RUN], env=environment)

    assert name("1") == name("2")
