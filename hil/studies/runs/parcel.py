"""A run as bytes, with the files that its arguments name: to send it, and to know it again."""

import hashlib
import io
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

Run = tuple[Callable[..., Any], tuple[Any, ...]]
"""A function that can be imported, and its arguments."""
Files = dict[str, dict[str, bytes]]
"""Under a digest, the name and content of a file and of any that must lie beside it."""
_BESIDE = {".raw": (".dyr", ".DYR")}


class Packer:
    """Reads each file once, however many runs name it."""

    def __init__(self) -> None:
        self.files: Files = {}
        self._digests: dict[Path, str] = {}

    def pack(self, run: Run) -> bytes:
        """Equal runs give equal bytes in any process. A file counts by its name and content."""
        packed = io.BytesIO()
        pickler = _Pickler(packed, self._digest)
        pickler.fast = True  # or the bytes would tell which equal values are one object
        pickler.dump(run)
        return packed.getvalue()

    def _digest(self, path: Path) -> str:
        if path not in self._digests:
            paths = [path, *map(path.with_suffix, _BESIDE.get(path.suffix.lower(), ()))]
            contents = {each.name: each.read_bytes() for each in paths if each.is_file()}
            self._digests[path] = digest = hashlib.sha256(pickle.dumps(contents)).hexdigest()
            self.files[digest] = contents
        return self._digests[path]


def unpack(parcel: bytes, files: Files, folder: Path) -> Run:
    """Its files are written under `folder`."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: tuple[Any, ...]) -> Any:
            kind, *parts = reference
            if kind is not Path:
                return kind(parts)
            digest, name = parts
            (folder / digest).mkdir(exist_ok=True)
            for each, content in files[digest].items():
                (folder / digest / each).write_bytes(content)
            return folder / digest / name

    return Unpickler(io.BytesIO(parcel)).load()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, digest: Callable[[Path], str]) -> None:
        super().__init__(file)
        self._digest = digest

    def persistent_id(self, value: Any) -> tuple[Any, ...] | None:
        if isinstance(value, Path) and value.is_file():
            return Path, self._digest(value), value.name
        if type(value) in (set, frozenset):  # their order differs from process to process
            return type(value), *sorted(value, key=repr)
        return None
