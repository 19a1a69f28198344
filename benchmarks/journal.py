"""What the journal costs, against the control loop that it records."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, best_times
from hil.bench.virtual import VirtualRun
from hil.journal import Journal
from hil.journal.batch import Batch, Packer, Take
from hil.journal.store import Store
from hil.journal.writer import SAVE_EVERY_S
from hil.loop.loop import ControlLoop
from hil.rig.rig import load_rig

GRID_S = 30.0


def rows() -> Iterator[Row]:
    rig = load_rig("ieee68")
    takes: list[Take] = []
    VirtualRun(rig, tap=lambda news, made: takes.append((len(takes), news, made))).run(GRID_S)
    per_save = round(SAVE_EVERY_S * len(takes) / GRID_S)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bench.journal")

        def control() -> None:
            loop = ControlLoop(rig)
            for _, news, _ in takes:
                loop.take(news)

        def tap() -> None:
            journal = Journal(path, rig)
            for _, news, outputs in takes:
                journal.tap(news, outputs)

        def write() -> None:
            path.unlink(missing_ok=True)
            store, packer = Store(path, rig, None), Packer(rig.setup)
            for start in range(0, len(takes), per_save):
                packer.pack(takes[start : start + per_save], batch := Batch())
                store.save(batch, last=False)
            store.close()

        times = best_times(tap, control, rounds=5, clock=time.process_time)
        yield Row("the journal's tap, 30 s of ieee68", "the control loop", *times, target=None)
        times = best_times(write, control, rounds=5, clock=time.process_time)
        size = f"{path.stat().st_size / GRID_S / 1000:.0f} kB a second"
        yield Row("the journal's thread", "the control loop", *times, target=None, note=size)
