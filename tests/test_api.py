import doctest
from pathlib import Path

import pytest

from hil import api

PAGE = Path(__file__).parents[1] / "docs" / "python.md"


def test_the_manuals_examples_work_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert attempted > 10
    assert not failed


def test_every_public_name_is_in_the_manual():
    text = PAGE.read_text(encoding="utf-8")
    assert [name for name in api.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("seconds", [0, -5, 1e9, float("nan")])
def test_a_test_of_absurd_length_is_refused(seconds):
    with pytest.raises(api.InputError, match="from 1 s to a day"):
        api.emulate_test("kundur", seconds)
