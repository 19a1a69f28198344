import shlex

import pytest
import typer
from typer.testing import CliRunner

from hil.cli.main import app

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_gives_examples_that_the_command_accepts(name):
    shown = CliRunner().invoke(app, [name, "--help"]).output
    examples = shown.partition("Example:\n")[2].partition("\n\n")[0]
    calls = [shlex.split(call) for line in examples.splitlines() for call in line.split("&&")]
    assert ["hil", name] in [call[:2] for call in calls]
    for _, command, *arguments in calls:
        COMMANDS[command].make_context(command, arguments)
