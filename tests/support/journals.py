"""Journals made by the product.

`python tests/support/journals.py NEW_FILE` makes a small one to store with a new format. The
stored journal of a released format is never made again: it is the proof that old files open.
"""

import atexit
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple

from hil.bench.virtual import VirtualRun
from hil.control.messages import Command
from hil.journal import Journal, last_verified
from hil.loop.loop import JobFailed, Noted
from hil.pmu.sample import Sample
from hil.rig.rig import load_rig

VERSION_1 = Path(__file__).parents[1] / "journal" / "journal_v1.sqlite"


class Recorded(NamedTuple):
    path: Path
    run: VirtualRun
    inputs: list
    samples: list[Sample]
    commands: list[Command]

    def copy(self, folder):
        return Path(shutil.copy(self.path, folder))


def record(path, drive, rig=None, offered=None, seed=1):
    """Add a virtual run to the journal, and keep aside what passed through the tap."""
    rig = rig or load_rig("kundur")
    inputs, outputs = [], []
    with Journal(path, rig, offered, lossless=True) as journal:

        def tap(news, made):
            inputs.append(news)
            outputs.extend(made)
            journal.tap(news, made)

        run = VirtualRun(rig, seed, offered, tap)
        drive(run)
    run.loop.tap = None
    samples, commands = ([o for o in outputs if type(o) is kind] for kind in (Sample, Command))
    return Recorded(path, run, inputs, samples, commands)


def to_the_end(run):
    assert run.run_until_settled(900)
    run.run(5)


@cache
def whole_job():
    """The two-area grid from listening to verified gains. Copy its journal before changing it."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return record(Path(folder, "kundur.journal"), to_the_end)


def eventful(run):
    """A few seconds with every kind of input that `to_the_end` lacks."""
    run.run(2)
    run.loop.take(Noted("alarm", "noted by the driver"))
    run.loop.take(JobFailed(99, "no such job"))
    run.order("disarm")
    run.pmu_delay_s += 0.3
    run.run(1)


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement, values).fetchall()


if __name__ == "__main__":
    target = Path(sys.argv[1])
    record(target, to_the_end)
    record(target, eventful, offered=last_verified(target))
    # To be small, it keeps of the first run's frames only the block that brought its last design.
    sql(
        target,
        "DELETE FROM blocks WHERE run = 1 AND (SELECT max(take) FROM records WHERE kind = 'design')"
        " NOT BETWEEN take AND take + takes - 1",
    )
    sql(target, "VACUUM")
