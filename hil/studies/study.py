"""What every study returns, and how its runs are spread over the cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from hil.view.blocks import Html, table, verdict
from hil.view.page import write_report

Progress = Callable[[float], None]
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Case:
    name: str
    passed: bool
    figures: dict[str, Any]
    """Plain JSON values. Damping is a ratio."""


@dataclass(frozen=True)
class Study:
    title: str
    cases: list[Case]
    header: list[str]
    rows: list[list[str]]
    """A table of the cases for people, one row each."""
    sections: list[Html]
    """What the report shows below that table."""

    @property
    def passed(self) -> bool:
        return all(case.passed for case in self.cases)

    @property
    def headline(self) -> str:
        return f"{sum(case.passed for case in self.cases)} of {len(self.cases)} cases passed"

    def table(self) -> tuple[list[str], list[list[str]]]:
        passed = ["yes" if case.passed else "no" for case in self.cases]
        rows = [[*row, word] for row, word in zip(self.rows, passed, strict=True)]
        return [*self.header, "Passed"], rows

    def write_report(self, path: Path, command: str) -> None:
        summary = verdict("good" if self.passed else "bad", self.headline, "In emulation only.")
        write_report(path, self.title, command, [summary, table(*self.table()), *self.sections])

    def as_json(self) -> dict[str, Any]:
        cases = [{"name": c.name, "passed": c.passed, **c.figures} for c in self.cases]
        return {"title": self.title, "passed": self.passed, "cases": cases}


def on_all_cores(
    work: Callable[..., _Result], arguments: Sequence[tuple[Any, ...]], progress: Progress
) -> list[_Result]:
    """`work(*each)` for each of the arguments, in their order."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(mp_context=context, initializer=_end_with, initargs=(lifeline,))
    # `held` closes first, so an error or Ctrl-C does not wait for the runs under way.
    with lifeline, pool, held:
        # The workers inherit the mask, and so leave Ctrl-C to this process.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            futures = [pool.submit(work, *each) for each in arguments]
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for done, future in enumerate(as_completed(futures), 1):
            future.result()
            progress(done / len(futures))
        return [future.result() for future in futures]


def _end_with(lifeline: Connection) -> None:
    """End this worker when the pipe's other end closes, as it does too if the study is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
