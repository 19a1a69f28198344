"""Jobs for the design process. It must be able to import them, so they are not in a test file."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from hil.control.messages import Finding
from hil.control.schedule import Job


class TellsItsProcess(Job):
    def run(self):
        print("a stray line")
        return Finding(self.number, change=str(os.getpid()))


class Raises(Job):
    def run(self):
        raise ArithmeticError("singular")


class Crashes(Job):
    def run(self):
        os._exit(7)


@dataclass(frozen=True)
class Hangs(Job):
    begun: str = os.devnull

    def run(self):
        Path(self.begun).write_text(str(os.getpid()))
        time.sleep(3600)
