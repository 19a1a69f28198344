"""The results of a study's finished runs, kept until the study is done.

A run has one file, named by the SHA-256 of its parcel. It holds a line of JSON, then the pickled
result. The line has the format's version, the code that made the result, and the result's SHA-256.
"""

import hashlib
import json
import os
import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hil.studies.runs.edition import build, edition
from hil.studies.runs.parcel import Packer, Run

FORMAT_VERSION = 1


class _Unusable(Exception):
    """The message completes "they are"."""


class KeptRuns:
    def __init__(self, folder: Path, tell: Callable[[str], None]) -> None:
        self._folder, self._tell = folder, tell
        self._maker = {"version": FORMAT_VERSION, "code": edition() | {"C": build()}}
        self._ours: set[Path] = set()

    def paths(self, runs: Sequence[Run]) -> list[Path]:
        packer = Packer()
        names = (hashlib.sha256(packer.pack(run)).hexdigest() for run in runs)
        paths = [self._folder / f"{name}.run" for name in names]
        self._ours.update(paths)
        return paths

    def recall(self, paths: Sequence[Path]) -> dict[int, Any]:
        """The results that can be used again, by their place among `paths`."""
        results, unusable = {}, Counter[str]()
        for place, path in enumerate(paths):
            try:
                results[place] = self._read(path)
            except FileNotFoundError:
                pass
            except _Unusable as why:
                unusable[str(why)] += 1
        if others := set(self._folder.glob("*.run")) - self._ours:
            unusable["for other seeds or cases"] = len(others)
        for reason, count in unusable.items():
            self._tell(f"Not using {count} of the runs in {self._folder}: they are {reason}.")
        if results:
            self._tell(f"Resuming with {len(results)} of {len(paths)} runs from {self._folder}.")
        return results

    def keep(self, path: Path, result: Any) -> None:
        content = pickle.dumps(result)
        header = json.dumps(self._maker | {"sha256": hashlib.sha256(content).hexdigest()})
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        try:
            partial.write_bytes(header.encode() + b"\n" + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def discard(self) -> None:
        """This study's runs. Those of other seeds or cases may yet be resumed."""
        for path in self._ours:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()

    def _read(self, path: Path) -> Any:
        line, _, content = path.read_bytes().partition(b"\n")
        try:
            header = dict(json.loads(line))
        except (ValueError, TypeError):
            raise _Unusable("damaged") from None
        if any(header.get(key) != value for key, value in self._maker.items()):
            raise _Unusable("from another version of wadc-hil or its libraries")
        if header.get("sha256") != hashlib.sha256(content).hexdigest():
            raise _Unusable("damaged")
        return pickle.loads(content)
