import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.control import GAINS, make_setup
from support.release1 import STORED

from hil.design.law import centred, exported_law
from hil.errors import InputError
from hil.rig.law import read_law
from hil.rig.rig import load_rig

RIG = load_rig("kundur").changed({"grid": {"frames_per_s": 10}})
STORED_LAW = (STORED / "law.json").read_text()
MARGINS = {"gain_factor": 2, "more_delay_s": 0.1, "less_delay_s": 0.1}


def read(tmp_path, tree, setup=RIG.setup):
    (tmp_path / "law.json").write_text(json.dumps(tree, default=np.ndarray.tolist))
    return read_law(tmp_path / "law.json", setup)


def test_release_1s_export_gives_back_the_installed_gains():
    designs = json.loads((STORED / "designs.json").read_text())["designs"]
    (stated,) = [each["gains"] for each in designs if each["installed"]]
    for path in (STORED, STORED / "designs.json"):
        gains = read_law(path, RIG.setup).gains
        for name, matrix in stated.items():
            assert getattr(gains, name) == pytest.approx(centred(np.array(matrix)), abs=1e-9)


def test_sites_and_converters_are_matched_by_name_and_may_be_left_out(tmp_path):
    law = exported_law(GAINS, "DCBA", ["south", "north"], 1 / 50, 50)
    setup = make_setup(50, 50, reactive=True)
    setup = type(setup)(**vars(setup) | {"sites": tuple("ABECD")})
    gains = read(tmp_path, {"controller": law, "margins": MARGINS}, setup).gains
    for name in ("speed", "angle", "reactive"):
        expected = np.insert(centred(getattr(GAINS, name))[::-1, ::-1], 2, 0, axis=1)
        assert getattr(gains, name) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"frames_per_s": 30}}, "designed at 10 frames/s, and the rig runs at 30"),
        (
            {"sources": {"pdc": {"sites": ["G1", "G2", "G3"]}}},
            "'G4.vang' is none of the rig's sites",
        ),
        ({"converters": {"VSC9": None}}, r"'VSC9' is none of the rig's converters \(VSC7\)"),
        ({"converters": {"VSC9": {"limit_pu": 0.01}}}, "of converter VSC9, whose limit is 0.01 pu"),
        ({"converters": {"VSC7": {"rate_limit_pu_s": 0.1}}}, "whose limit is 0.1 pu/s"),
        ({"control": {"feedback": "speeds"}}, "gains on angles"),
    ],
)
def test_a_law_that_does_not_fit_the_rig_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        read_law(STORED / "law.json", RIG.changed(changes).setup)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda law: law["controller"]["A"][0].__setitem__(0, 1.3), "not gains behind"),
        (lambda law: law["controller"]["D"][0].__setitem__(0, np.nan), "not gains behind"),
        (lambda law: law["controller"]["inputs"].__setitem__(0, "G1.delta"), "a rotor's"),
        (lambda law: law.update(version=2), "format version 2"),
        (lambda law: law.update(accepted=False), "the design was refused"),
        (lambda law: law.pop("controller"), "it has no 'controller'"),
    ],
)
def test_a_file_that_holds_no_law_of_ours_is_refused(tmp_path, spoil, message):
    spoil(law := json.loads(STORED_LAW))
    with pytest.raises(InputError, match=message):
        read(tmp_path, law)


@given(st.data(), st.sampled_from([None, [], {}, "", -1, 1e308, True, [[1]], [{}], 10**400]))
def test_any_value_gives_a_law_or_a_refusal(tmp_path_factory, data, value):
    law = json.loads(STORED_LAW)
    table = data.draw(st.sampled_from([law, law["controller"], law["margins"]]))
    table[data.draw(st.sampled_from(sorted(table)))] = value
    try:
        assert np.isfinite(read(tmp_path_factory.getbasetemp(), law).gains.speed).all()
    except InputError as refusal:
        assert "law.json" in str(refusal)
