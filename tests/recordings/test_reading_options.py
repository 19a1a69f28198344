"""The arguments that commands on recordings share."""

import pytest
import typer
from typer.testing import CliRunner

from hil.cli.output import JsonFlag
from hil.cli.reading import RecordingFiles, reads_recordings
from hil.errors import InputError


def test_a_command_gets_the_files_read_by_the_options_and_notes_go_to_standard_error(tmp_path):
    app = typer.Typer()

    @app.command()
    @reads_recordings
    def show(files: RecordingFiles, as_json: JsonFlag = False):
        recording = files.read()
        print(list(recording.columns), recording.step_s, as_json)

    path = tmp_path / "export.csv"
    path.write_text("n,a,[red]b\n0,1,2\n20,3,4\n40,5,6\n")
    options = ["--column", "a=Tie.power", "--time-column", "n", "--time-unit", "ms", "--json"]
    result = CliRunner().invoke(app, [str(path), *options])
    assert result.stdout == "['Tie.power'] 0.02 True\n"
    assert "not understood: '[red]b'" in result.stderr


def test_a_lack_of_memory_is_told_with_its_remedy():
    @reads_recordings
    def greedy(files: RecordingFiles):
        raise MemoryError

    options = dict.fromkeys(RecordingFiles.__dataclass_fields__) | {"paths": ["long.csv"]}
    with pytest.raises(InputError, match=r"long.csv: there is not enough memory.*--start"):
        greedy(**options)
