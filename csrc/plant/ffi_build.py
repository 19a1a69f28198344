"""Builds the emulator's dynamics as hil.plant._native."""

import os
import re
from pathlib import Path

from cffi import FFI

FOLDER = Path("csrc/plant")
FLAGS = ["-std=c11", "-O3", "-fno-math-errno", "-Wall", "-Wextra"]

ffi = FFI()
ffi.cdef(re.sub(r"(?m)^#.*$", "", (FOLDER / "plant.h").read_text(encoding="utf-8")))
ffi.set_source(
    "hil.plant._native",
    '#include "plant.h"',
    sources=[str(FOLDER / name) for name in ("machine.c", "network.c", "stepper.c")],
    depends=[str(header) for header in sorted(FOLDER.glob("*.h"))],
    include_dirs=[str(FOLDER)],
    libraries=["m"],
    extra_compile_args=FLAGS + (["-Werror"] if os.environ.get("CI") else []),
)
