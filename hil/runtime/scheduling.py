"""Asks the operating system and the interpreter to keep the frame path on time."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

# A thread that writes the journal holds the interpreter for at most this long.
_SWITCH_INTERVAL_S = 2e-4


class Granted(NamedTuple):
    refusals: list[str]
    """What the rig asked for and did not get. The run goes on without it."""
    other_cpus: set[int] | None
    """Where the slow path belongs, if the frame path is pinned."""


@contextmanager
def favoured(priority: int | None = None, cpu: int | None = None) -> Iterator[Granted]:
    """Favour the calling thread. Threads and processes that it starts get no priority."""
    with ExitStack() as undo:
        undo.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        # A full collection of all that has been imported would take longer than a frame.
        gc.freeze()
        undo.callback(gc.unfreeze)
        refusals, other_cpus = [], None
        if priority is not None:
            try:
                _raise_priority(priority, undo)
            except (OSError, AttributeError) as error:
                refusals.append(
                    f"real-time priority {priority} was refused ({_cause(error)}); "
                    "it needs Linux, and LimitRTPRIO or CAP_SYS_NICE"
                )
        if cpu is not None:
            try:
                other_cpus = _pin(cpu, undo)
            except (OSError, AttributeError) as error:
                refusals.append(f"pinning to CPU {cpu} was refused ({_cause(error)})")
        yield Granted(refusals, other_cpus)


def between_frames(most_s: float, since_frame_s: float, step_s: float) -> float:
    """The longest sleep that ends a quarter period after a frame, where work delays none."""
    if since_frame_s > most_s:
        return most_s
    return most_s - (since_frame_s + most_s - step_s / 4) % step_s


def _raise_priority(priority: int, undo: ExitStack) -> None:
    # Only a privileged thread may clear this flag again, so it stays.
    policy, before = os.sched_getscheduler(0) | os.SCHED_RESET_ON_FORK, os.sched_getparam(0)
    os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    undo.callback(os.sched_setscheduler, 0, policy, before)


def _pin(cpu: int, undo: ExitStack) -> set[int]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {cpu})
    undo.callback(os.sched_setaffinity, 0, allowed)
    return allowed - {cpu} or allowed


def _cause(error: Exception) -> str:
    return str(error.strerror) if isinstance(error, OSError) else "not on this system"
