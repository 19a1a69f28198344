"""Writes the journal from a thread of its own, so that the frame path only appends to a queue."""

import errno
import fcntl
import os
import sqlite3
import threading
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from hil.control.messages import Command, Verified
from hil.errors import InputError
from hil.journal import schema
from hil.journal.batch import Batch, Packer, Take
from hil.journal.store import Store
from hil.loop.loop import Input, Output
from hil.pmu.sample import Sample
from hil.rig.rig import Rig

SAVE_EVERY_S = 0.25
MAX_QUEUED_TAKES = 10_000
"""Fills only while the disk hangs. Beyond it frames are dropped, and beyond twice it events."""
MAX_UNSAVED_BYTES = 16_000_000
"""Frames wait in memory while the disk is full. Beyond this the oldest are dropped."""
MAX_UNSAVED_ROWS = 2000
MAX_UNSAVED_INCIDENTS = 8
TAKES_PER_BLOCK = 250
CLOSE_WAIT_S = 30.0


class Journal:
    """Adds one run to the file. Use it in a `with` block, and give `tap` to the control loop.

    Trouble with the disk never raises: it shows in `alarm`, and writing goes on when it can.
    `lossless` is for virtual time, where the loop can afford to wait for the disk.
    """

    def __init__(
        self, path: str | Path, rig: Rig, offered: Verified | None = None, lossless: bool = False
    ) -> None:
        self.path = Path(path).resolve()
        self._store = Store(self.path, rig, offered)
        self._packer = Packer(rig.setup)
        self._lossless = lossless
        self._queue: deque[Take] = deque()
        self._takes = self._unqueued = self._shed = 0
        self._unsaved = Batch()
        self._failure: str | None = None
        self._closing = threading.Event()
        self._drained = threading.Event()
        self._lull = threading.Event()
        """A frame's commands have just left."""
        self._step_s = rig.setup.step_s
        self._thread = threading.Thread(target=self._keep_saving, name="journal", daemon=True)
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if not schema.is_unwritten(self.path):
            with suppress(schema.DiskTrouble):
                schema.open_to_read(self.path).close()
        try:
            self._lock()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise InputError(f"{self.path} cannot be written: {error.strerror}") from None
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(None if self._lossless else CLOSE_WAIT_S)
        self._cleanup.close()

    @property
    def alarm(self) -> str | None:
        if len(self._queue) >= MAX_QUEUED_TAKES and not self._lossless and not self._failure:
            return "the journal's disk does not keep up, so frames go unrecorded; control goes on"
        return self._failure

    @property
    def loss(self) -> str | None:
        """Once it is closed: what of the run is not in the file, rotation aside."""
        unsaved = sum(block.takes for block in self._unsaved.blocks) + len(self._queue)
        lost = self._unqueued + self._shed + unsaved
        if not lost:
            return None
        return f"the journal lacks {lost} of the run's {self._takes} inputs, as its disk failed"

    def tap(self, news: Input, outputs: list[Output]) -> None:
        self._takes += 1
        if outputs and not self._lull.is_set() and type(outputs[0]) is Sample:
            self._lull.set()
        if len(self._queue) < MAX_QUEUED_TAKES or self._finds_room(outputs):
            self._queue.append((self._takes - 1, news, outputs))
        else:
            self._unqueued += 1

    def _finds_room(self, outputs: list[Output]) -> bool:
        if self._lossless:
            while len(self._queue) >= MAX_QUEUED_TAKES and self._thread.is_alive():
                self._drained.clear()
                self._drained.wait(SAVE_EVERY_S)
            return self._thread.is_alive()
        notable = any(type(output) not in (Sample, Command) for output in outputs)
        return notable and len(self._queue) < 2 * MAX_QUEUED_TAKES

    def _lock(self) -> None:
        """On a file of its own: on some systems a lock on the database clashes with SQLite's."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.exists() and not os.access(self.path, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        path = self.path.with_name(f"{self.path.name}-lock")
        lock = self._cleanup.enter_context(path.open("a"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._cleanup.close()
            raise InputError(f"{self.path} is being written by another run") from None
        self._cleanup.callback(path.unlink, missing_ok=True)

    def _keep_saving(self) -> None:
        try:
            while not self._closing.is_set():
                self._save(last=False)
                self._wait_for_a_lull()
            self._save(last=True)
        except Exception as error:
            self._failure = f"the journal has stopped ({error!r}); control goes on"
            raise
        finally:
            self._store.close()

    def _wait_for_a_lull(self) -> None:
        """A save holds the interpreter, so it starts when the next frame is furthest off."""
        if not self._closing.wait(SAVE_EVERY_S - self._step_s) and not self._lossless:
            self._lull.clear()
            self._lull.wait(2 * self._step_s)

    def _save(self, last: bool) -> None:
        self._pack_queue()
        if last:
            self._unsaved.incidents += self._packer.catcher.close()
        try:
            self._store.save(self._unsaved, last)
        except (sqlite3.Error, OSError, InputError) as error:
            self._failure = f"the journal cannot be written ({error}); control goes on"
            self._shed += _shed(self._unsaved)
        else:
            self._unsaved, self._failure = Batch(), None

    def _pack_queue(self) -> None:
        takes: list[Take] = []
        for _ in range(len(self._queue)):
            take = self._queue.popleft()
            if takes and (len(takes) == TAKES_PER_BLOCK or take[0] != takes[-1][0] + 1):
                self._packer.pack(takes, self._unsaved)
                takes = []
            takes.append(take)
        if takes:
            self._packer.pack(takes, self._unsaved)
        self._drained.set()


def _shed(batch: Batch) -> int:
    """Gives the number of takes that were dropped."""
    sizes = [len(b.inputs) + len(b.samples) + len(b.commands) for b in batch.blocks]
    excess = sum(sizes) - MAX_UNSAVED_BYTES
    takes = 0
    while excess > 0:
        excess -= sizes.pop(0)
        takes += batch.blocks.pop(0).takes
    del batch.events[:-MAX_UNSAVED_ROWS], batch.records[:-MAX_UNSAVED_ROWS]
    del batch.incidents[:-MAX_UNSAVED_INCIDENTS]
    return takes
