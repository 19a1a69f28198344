"""Runs the manual's examples from its own text."""

import re
import shlex
import shutil
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

from support.rigs import FORGIVING, Running, private_sockets

from hil.rig.rig import load_rig

ROOT = Path(__file__).parents[2]
_PYTHON = f"exec {shlex.quote(sys.executable)}"
_PROGRAMS = {"hil": f"{_PYTHON} -m hil", "python": _PYTHON, "kill": "kill"}
_LONGEST_COMMAND_S = 600


def example(heading, page, language="sh"):
    """The first block of that language under the heading."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    section = re.split(rf"(?m)^#+ {re.escape(heading)}\n", text)[1]
    return re.search(rf"(?ms)^```{language}\n(.*?)^```", section)[1]


class Reader(ExitStack):
    """Types every line of the examples that it opens, in their order, in a folder of its own.

    It departs from the text only to share a machine: each port on loopback is exchanged for a
    free one, and the rig that is given to `adapt` forgives stalls.
    """

    def __init__(self, folder):
        super().__init__()
        self._folder, self._lines, self._ports = folder, [], {}
        shutil.copytree(ROOT / "examples", folder / "examples")
        self.enter_context(private_sockets())

    def __exit__(self, failure, *details):
        super().__exit__(failure, *details)
        assert failure or self._lines == [], "the manual has lines that were not run"

    def open(self, heading, page="guide.md"):
        self._lines[:0] = example(heading, page).replace("\\\n", "").splitlines()

    def port(self, written):
        while written not in self._ports:
            with socket.create_server(("127.0.0.1", 0)) as server:
                if (free := str(server.getsockname()[1])) not in self._ports.values():
                    self._ports[written] = free
        return self._ports[written]

    def adapt(self, name, *changes):
        """A shipped rig is shadowed by a file of its name."""
        path = self._folder / name
        rig = load_rig(path if path.exists() else name)
        for change in (FORGIVING, *changes):
            rig = rig.changed(change)
        path.write_text(self._on_free_ports(rig.text), encoding="utf-8")

    def skip(self, start):
        line = self._lines.pop(0)
        assert line.startswith(start), f"the manual's next line is {line}"
        return line

    def start(self, start, *more, **placeholders):
        """The next line, which must begin with `start`, in a terminal of its own."""
        program, _, rest = self._on_free_ports(self.skip(start)).partition("#")[0].partition(" ")
        for word, value in placeholders.items():
            rest = rest.replace(word, str(value))
        line = f"{_PROGRAMS.get(program, f'exec {program}')} {rest} {shlex.join(more)}"
        return self.enter_context(Running(["sh", "-c", line], self._folder))

    def run(self, start, *more, statuses=(0,), **placeholders):
        """Gives what the next line printed."""
        command = self.start(start, *more, **placeholders)
        assert command.process.wait(_LONGEST_COMMAND_S) in statuses, command.output + command.log
        return command.output

    def _on_free_ports(self, text):
        return re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda written: self.port(written[0]), text)
