"""Builds hil.kernel._native. Paths are relative to the repository's root."""

import os
from pathlib import Path

from cffi import FFI

FOLDER = Path("csrc/kernel")
HEADER_LINES = (FOLDER / "kernel.h").read_text(encoding="utf-8").splitlines()
WARNINGS = ["-Wall", "-Wextra", *(["-Werror"] if os.environ.get("CI") else [])]

ffi = FFI()
ffi.cdef("\n".join(line for line in HEADER_LINES if not line.startswith("#")))
ffi.set_source(
    "hil.kernel._native",
    '#include "kernel.h"',
    sources=sorted(map(str, FOLDER.glob("*.c"))),
    depends=sorted(map(str, FOLDER.glob("*.h"))),
    include_dirs=[str(FOLDER)],
    libraries=["m"],
    extra_compile_args=["-std=c11", "-O3", "-ffp-contract=fast", "-fno-math-errno", *WARNINGS],
)
