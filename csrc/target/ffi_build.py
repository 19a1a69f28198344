"""Build the firmware module for the host, as firmware_bridge._native."""

import os
import re
from pathlib import Path

from cffi import FFI

FOLDER = Path("csrc/target")
MAX_SITES = 27  # as many as one Modbus write holds


def declarations(header: str) -> str:
    """A header without its preprocessor lines, which cffi does not read."""
    text = (Path(__file__).parent / header).read_text(encoding="utf-8")
    text = re.sub(r"#ifdef __cplusplus.*?#endif", "", text, flags=re.DOTALL)
    return re.sub(r"^#.*", "", text, flags=re.MULTILINE)


ffi = FFI()
ffi.cdef(f"#define WADC_MAX_SITES {MAX_SITES}")
ffi.cdef(declarations("wadc.h") + declarations("wadc_serial.h"))
ffi.set_source(
    "firmware_bridge._native",
    '#include "wadc_serial.h"',
    sources=[str(FOLDER / "wadc.c"), str(FOLDER / "wadc_serial.c")],
    depends=[str(header) for header in FOLDER.glob("*.h")],
    include_dirs=[str(FOLDER)],
    define_macros=[("WADC_MAX_SITES", str(MAX_SITES))],
    extra_compile_args=[
        "-Wall",
        "-Wextra",
        "-ffp-contract=off",  # round as the target does
        *(["-Werror"] if os.environ.get("CI") else []),
    ],
)
