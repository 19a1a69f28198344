"""Shipped rigs on free ports, and `hil` commands as processes that a test can signal."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import count

from support.waiting import PATIENCE_S, wait_for

from hil.errors import InputError
from hil.rig.rig import load_rig
from hil.runtime.orders import FOLDER_VARIABLE, send_order

# A test machine stalls for far longer than a rig's host may.
FORGIVING = {"runtime": {"converter_timeout_s": 2.0}, "control": {"max_extra_delay_s": 0.5}}

_numbers = count()


def write_rig(folder, name="kundur", *changes):
    """A shipped rig with changes, with each of its ports exchanged for a free one."""
    rig = load_rig(name).changed(FORGIVING)
    for change in changes:
        rig = rig.changed(change)
    with ExitStack() as held:

        @cache
        def free_port(_):
            return str(held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1])

        text = re.sub(
            r"(?<=127\.0\.0\.1:)\d+|(?<=data_port=)\d+", lambda old: free_port(old[0]), rig.text
        )
    path = folder / f"{rig.name}.toml"
    path.write_text(text)
    return path


@contextmanager
def private_sockets():
    """Keep a test's controllers apart from all others. pytest's own paths are too long."""
    before = os.environ.get(FOLDER_VARIABLE, "")
    with tempfile.TemporaryDirectory(prefix="hil") as folder:
        os.environ[FOLDER_VARIABLE] = folder
        try:
            yield folder
        finally:
            os.environ[FOLDER_VARIABLE] = before


class Running:
    """A program that runs in a folder until the block ends.

    It has a session of its own, as in a terminal of its own: Linux shares out the CPU by session.
    """

    rig = None

    def __init__(self, arguments, folder):
        stem = folder / f"process{next(_numbers)}"
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                list(map(str, arguments)),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                cwd=folder,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        print(self.log)
        assert "Traceback" not in self.log

    @property
    def output(self):
        return self._out.read_text()

    @property
    def log(self):
        return self._err.read_text()

    def until(self, condition, patience_s=PATIENCE_S):
        def met():
            running = self.process.poll() is None
            result = condition()
            assert result or running, "the process has ended"
            return result

        return wait_for(met, patience_s)

    def until_logged(self, text):
        self.until(lambda: text in self.log)

    def until_status(self, condition, patience_s=PATIENCE_S):
        def status():
            try:
                status = send_order("status", self.rig and str(self.rig))
            except InputError:
                return None
            return condition(status) and status

        return self.until(status, patience_s)

    def finish(self):
        """SIGTERM. Gives what it printed with --json."""
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0
        return json.loads(self.output)


class Started(Running):
    """`hil COMMAND RIG ...` in the rig's folder."""

    def __init__(self, command, rig, *options, prelude=""):
        self.rig = rig
        program = f"{prelude}\nfrom hil.cli.main import main\nmain()"
        super().__init__([sys.executable, "-c", program, command, rig, *options], rig.parent)


@contextmanager
def emulating(rig, *options):
    with Started("emulate", rig, "--json", *options) as plant:
        plant.until_logged("true least damping")
        yield plant
