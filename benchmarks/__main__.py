"""Measure each piece of work beside its peer, and print one table.

Every module here but the harness has a function `rows()`. The exit status is 1 if a target is
missed.
"""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Iterable
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from benchmarks.harness import Row

NAMES = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if module.name != "harness" and not module.name.startswith("_")
]


def give_blas_one_thread_at_its_best() -> None:
    """Must run before numpy is imported. A pinned core type would handicap the peers."""
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    for library in ("OPENBLAS_NUM", "OMP_NUM", "MKL_NUM", "VECLIB_MAXIMUM"):
        os.environ[f"{library}_THREADS"] = "1"


def duration(seconds: float) -> str:
    for unit, length_s in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= length_s:
            return f"{_three_digits(seconds / length_s)} {unit}"
    return f"{_three_digits(seconds * 1e9)} ns"


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def comparison(ratio: float) -> str:
    return f"{_three_digits(ratio)}×" if ratio >= 1 else f"1/{_three_digits(1 / ratio)}"


def table_of(rows: Iterable[Row]) -> Table:
    table = Table("Work", "Peer", caption="Ratio: the peer's time over ours.")
    for heading in ("Ours", "Peer's", "Ratio", "Target", "Met"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Note")
    for row in rows:
        target = "" if row.target is None else comparison(row.target)
        verdict = "NO" if not row.met else "yes" if target else ""
        figures = duration(row.ours_s), duration(row.peer_s), comparison(row.ratio)
        table.add_row(*map(Text, (row.work, row.peer, *figures, target, verdict, row.note)))
    return table


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    names = parser.parse_args().names or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"no benchmark is named {unknown[0]!r}; choose from {', '.join(NAMES)}")

    give_blas_one_thread_at_its_best()
    rows: list[Row] = []
    for name in names:
        print(f"measuring {name}", file=sys.stderr)
        rows += importlib.import_module(f"benchmarks.{name}").rows()
    Console(width=None if sys.stdout.isatty() else 200).print(table_of(rows))
    return 0 if all(row.met for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
