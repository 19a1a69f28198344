"""The wheel that users install, built from the sdist, with no network."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGED = {"hil": "hil", "firmware_bridge": "firmware_bridge", "rigs": "hil/rigs"}
BUILD_INPUTS = ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE")
NATIVE = ("hil/kernel", "hil/plant", "firmware_bridge")


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def built(tmp_path_factory):
    """A copy of the source, and its wheel unpacked."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in (*PACKAGED, "csrc"):
        leftovers = shutil.ignore_patterns("__pycache__", "*.so", ".*")
        shutil.copytree(ROOT / name, source / name, ignore=leftovers)
    for name in BUILD_INPUTS:
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--no-isolation", cwd=source)
    (wheel,) = source.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    return source, site


@pytest.mark.slow
def test_the_wheel_holds_just_the_packages_and_runs_the_demo_elsewhere(built, tmp_path):
    source, site = built
    wanted = {f"{to}/{name}" for folder, to in PACKAGED.items() for name in files(source / folder)}
    wanted |= {f"{package}/_native.abi3.so" for package in NATIVE}
    assert {name for name in files(site) if ".dist-info/" not in name} == wanted

    # With -S no .pth file is read, so an editable install cannot stand in for the wheel.
    places = [str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(places)}
    printed = python("-S", "-m", "hil", "demo", "kundur", "--json", cwd=tmp_path, env=environment)
    assert json.loads(printed)["least_damping_closed"] >= 0.1
    assert (tmp_path / "out" / "report.html").is_file()
