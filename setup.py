"""What pyproject.toml cannot say: the C modules, and that rigs/ ships as hil.rigs."""

from setuptools import find_namespace_packages, setup

setup(
    packages=[
        *find_namespace_packages(include=["hil*", "firmware_bridge*"], exclude=["*.__pycache__"]),
        "hil.rigs",
    ],
    package_dir={"hil.rigs": "rigs"},
    cffi_modules=[f"csrc/{part}/ffi_build.py:ffi" for part in ("kernel", "plant", "target")],
)
