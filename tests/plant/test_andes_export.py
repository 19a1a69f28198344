import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hil.plant import Converter, Emulator, Pmus, Settings, load_case
from hil.plant.linear_case import load_linear_case
from hil.plant.linear_plant import LinearPlant

SCRIPT = Path(__file__).parents[2] / "examples" / "andes_export.py"
RAW = Path(__file__).parents[2] / "examples" / "two_area.raw"


def response(linear, hz):
    inputs = np.hstack([linear.b, linear.b_load])
    angles = linear.c[:4] @ np.linalg.solve(
        2j * np.pi * hz * np.eye(len(linear.a)) - linear.a, inputs
    )
    return angles - angles.mean(axis=0)


@pytest.mark.slow
def test_a_case_exported_from_andes_answers_as_our_own_import_does(tmp_path):
    """Its IEEEST has a filter of zeros, which leaves ANDES's equations singular."""
    pytest.importorskip("andes")
    out = tmp_path / "grid.npz"
    options = "--dyr", RAW.with_suffix(".dyr"), "--converters", "7", "9", "--sites", *"1234"
    subprocess.run([sys.executable, SCRIPT, RAW, out, *options], check=True)
    theirs = LinearPlant(load_linear_case(out)).linearise()
    settings = Settings(
        converters=[Converter(bus=7), Converter(bus=9)], pmus=Pmus(machines=theirs.site_names)
    )
    ours = Emulator(load_case(RAW), settings).linearise()
    for hz in (0.4, 0.7, 1.2):
        expected = response(ours, hz)
        assert abs(response(theirs, hz) - expected).max() < 0.03 * abs(expected).max()
