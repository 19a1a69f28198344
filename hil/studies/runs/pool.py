"""Makes runs on this machine's cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing.connection import Connection
from typing import Any

from hil.studies.runs.parcel import Run


def on_this_machine(runs: Sequence[Run], finished: Callable[[int, Any], None]) -> None:
    """`finished` gets each run's place and result as it ends."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(mp_context=context, initializer=_end_with, initargs=(lifeline,))
    # `held` closes first, so an error or Ctrl-C does not wait for the runs under way.
    with lifeline, pool, held:
        # The workers inherit the mask, and so leave Ctrl-C to this process.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            places = {pool.submit(work, *each): place for place, (work, each) in enumerate(runs)}
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for future in as_completed(places):
            finished(places[future], future.result())


def _end_with(lifeline: Connection) -> None:
    """End this worker when the pipe's other end closes, as it does too if the study is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
