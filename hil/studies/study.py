"""What every study returns, and how its runs are spread over the cores or a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from hil.studies.runs.cluster import Cluster
from hil.studies.runs.kept import KeptRuns
from hil.studies.runs.pool import on_this_machine
from hil.view.blocks import Html, table, verdict
from hil.view.page import write_report

Progress = Callable[[float], None]
_Result = TypeVar("_Result")
_ARRANGED = ContextVar[tuple[KeptRuns | None, Cluster | None]]("arranged", default=(None, None))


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


@contextmanager
def resumable(
    folder: Path, tell: Callable[[str], None], cluster: str | None = None
) -> Iterator[None]:
    """Within it, `on_all_cores` keeps each result in `folder` and uses those that it finds there.

    They are deleted if the block ends well. `cluster` is the address of a Dask scheduler.
    """
    kept = KeptRuns(folder, tell)
    token = _ARRANGED.set((kept, None if cluster is None else Cluster(cluster, tell)))
    try:
        yield
    finally:
        _ARRANGED.reset(token)
    kept.discard()


def on_all_cores(
    work: Callable[..., _Result], arguments: Sequence[tuple[Any, ...]], progress: Progress
) -> list[_Result]:
    """`work(*each)` for each of the arguments, in their order.

    A result must depend on nothing but the code, the arguments, and files given as a `Path`.
    """
    kept, cluster = _ARRANGED.get()
    runs = [(work, each) for each in arguments]
    paths = kept.paths(runs) if kept else []
    results = kept.recall(paths) if kept else {}
    lacking = [place for place in range(len(runs)) if place not in results]

    def finished(number: int, result: _Result) -> None:
        results[lacking[number]] = result
        if kept:
            kept.keep(paths[lacking[number]], result)
        progress(len(results) / len(runs))

    if results:
        progress(len(results) / len(runs))
    if lacking:
        (cluster or on_this_machine)([runs[place] for place in lacking], finished)
    return [results[place] for place in range(len(runs))]
