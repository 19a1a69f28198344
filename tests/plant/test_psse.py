"""PSS/E import. The reference figures are what ANDES 2.0.0 gives for the files in data/."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.errors import InputError
from hil.plant import Emulator, load_case, open_loop_modes
from hil.plant.network import Network, power_flow

DATA = Path(__file__).parents[2] / "examples"
RAW = (DATA / "two_area.raw").read_text(encoding="utf-8")
DYR = (DATA / "two_area.dyr").read_text(encoding="utf-8")
ANDES_VOLTAGE = [1.03, 1.01, 1.03, 1.01, 1.038099, 1.015578, 1.017301, 1.021262, 0.993913]
ANDES_ANGLE = [0.344754, 0.223157, 0, -0.081322, 0.246818, 0.10586, -0.022747, -0.179613, -0.16932]
ANDES_POLES = [-0.6676 + 7.5286j, -0.4232 + 7.6196j, -0.1013 + 4.2977j]


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("psse")

    def read(raw=RAW, dyr=DYR, **options):
        (folder / "grid.raw").write_text(raw, encoding="utf-8")
        (folder / "grid.dyr").write_text(dyr, encoding="utf-8")
        return load_case(folder / "grid.raw", **options)

    return read


def edited(text, *changes):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def without(model):
    return re.sub(rf"\d '{model}'.*?/", "", DYR, flags=re.DOTALL)


def voltages(case):
    return power_flow(Network(case), ())[0][:9]


def poles(case):
    return open_loop_modes(Emulator(case).linearise()).poles


def as_version(version):
    """The sample in the layout of version 34 or 35."""
    rates = ",'NAME'" + ",0.0" * 12
    raw = re.sub(r"(?m)^( \d,\d,'. '(,[\d.]+){3})(,0.0){3}", rf"\1{rates}", RAW)
    raw = edited(
        raw,
        ("0, 100.00, 33", f"@!IC,SBASE,REV\n0, 100.00, {version}"),
        (" 1,'NORTH 1'", "GENERAL, THRSHZ=0.0001\nRATING, 1, \"A\"\n0 /\n@! I\n 1,'NORTH 1'"),
        ("0 / END OF BRANCH DATA", "0 /\n 6,8,'@1',0.0001" + ",0.0" * 12 + ",0,1,1,2,''\n0 /"),
    )
    if version == 34:
        return raw
    raw = re.sub(r"(-999.0,[\d.]+,0),", r"\1,0,", raw)
    return edited(raw, (" 8,0,0,1,1.05,0.95,0,", " 8,'1',0,0,1,1.05,0.95,0,0,"))


def test_the_power_flow_agrees_with_andes(imported):
    assert abs(voltages(imported())) == pytest.approx(ANDES_VOLTAGE, abs=2e-6)
    assert np.angle(voltages(imported())) == pytest.approx(ANDES_ANGLE, abs=2e-6)


def test_the_modes_agree_with_andes(imported):
    ours = poles(imported(dyr=without("IEEEST")))
    assert abs(ours[:, None] - ANDES_POLES).min(axis=0) == pytest.approx(0, abs=0.004)


@pytest.mark.parametrize("version", [34, 35])
def test_later_versions_read_the_same(imported, version):
    assert imported(as_version(version)) == imported()


def test_blanks_may_separate_fields_and_trailing_fields_may_be_left_out(imported):
    line = " 5,6,'1 ',0.0025,0.025,0.04,0.0,0.0,0.0,0.0,0.0,0.0,0.0,1,1,0.0,1,1.0"
    assert imported(edited(RAW, (line, "5  -6 '1' 2.5D-3 .025 0.04,,, / short"))) == imported()


@pytest.mark.parametrize(
    "changes",
    [
        [(" 5,1,0,'1 ',1,", " 5,1,0,'1 ',2,"), (" 1.025,", " 235.75,"), ("\n 1.0,0.0\n", "\n20\n")],
        [(" 5,1,0,'1 ',1,", " 5,1,0,'1 ',3,"), (" 1.025,0.0", " 1.15,205.0")],
        [(",1,2,1,0.0", ",1,3,1,0.0"), (" 0.004,0.16,", " 3.2e6,0.16004999,")],
        [(" 0,0.017,", " 0,0.00425,"), (" 1.025,", " 2.05,"), ("\n 1.0,0.0\n", "\n2\n")],
        [("  60.0,  20.0,0.0,0.0,0.0,0.0", "10.0,5.0,20.0,5.0,30.0,-10.0")],
    ],
)
def test_other_ways_to_state_a_transformer_or_load_give_the_same_flow(imported, changes):
    assert voltages(imported(edited(RAW, *changes))) == pytest.approx(voltages(imported()))


def test_magnetising_loss_in_watts_becomes_an_admittance(imported):
    raw = edited(RAW, (",1,2,1,0.0,0.0", ",1,2,2,2.4e6,0.005"))
    assert any((s.bus, s.g, s.b) == pytest.approx((6, 0.024, -0.032)) for s in imported(raw).shunts)


@pytest.mark.parametrize(
    ("model", "record"),
    [
        ("EXST1", "1 'ESST1A' 1 1 1 .02 .5 -.5 1 5 0 0 150 .03 99 -99 7 -6 .04 .002 1 0 0 /"),
        ("IEEEST", "3 'STAB1' 1 9.6 10 6.25 0.04 4 0.05 0.1 /"),
    ],
)
def test_models_that_state_the_same_block_give_the_same_poles(imported, model, record):
    ours = poles(imported(dyr=without(model) + record))
    assert np.sort(ours) == pytest.approx(np.sort(poles(imported())), abs=1e-5)


def test_dc4b_and_a_salient_pole_machine_come_to_rest(imported):
    dyr = without("ESDC2A").replace("4 'GENCLS' 1  6.0 3.0 /", "")
    dyr += "2 'DC4B' 1 0 0 .01 40 14 15 .02 10 -9 1 .03 0 .8 0 0 0 1.5 .03 3 .4 /\n"
    dyr += "4 'GENSAL' 1 6 .05 .08 4 0 1.1 .7 .3 .2 .15 .1 .3 /"
    case = imported(dyr=dyr)
    exciter = case.machines[1].exciter
    assert (exciter.kp, exciter.ki, exciter.kd, exciter.te, exciter.se2) == (40, 14, 15, 0.8, 0.4)
    assert np.isfinite(poles(case)).all()


def test_models_that_we_lack_are_named_and_skipped_only_on_request(imported):
    dyr = without("GENCLS") + "4 'REGCA1' 1 1 2 /\n2 'HYGOV' 1 1 /\n3 'USRMDL' 1 'MINE' 4 /"
    with pytest.raises(InputError, match=r"lacks: REGCA1 \(1\), HYGOV \(1\), MINE \(1\)"):
        imported(dyr=dyr)
    case = imported(dyr=dyr, skip_unknown=True)
    assert "HYGOV" in case.notes[0]
    assert "G4 has no machine model" in case.notes[1]


@pytest.mark.parametrize(
    ("raw", "dyr", "message"),
    [
        (edited(RAW, (", 33,", ", 30,")), DYR, "line 1: this is raw version 30"),
        (edited(RAW, (" 950.0", " 95O.0")), DYR, "line 14: field 6 should be a number"),
        (edited(RAW, (" 5,6,'1 '", " 5,66,'1 '")), DYR, "bus 66 is not in the bus data"),
        (edited(RAW, ("TERMINAL DC DATA\n", "TERMINAL DC DATA\n'A',1\n")), DYR, "no two-term"),
        (edited(RAW, (" 20.0,3,", " 20.0,2,")), DYR, "0 swing buses"),
        (edited(RAW, (" 5,1,0,'1 ',1,", " 5,1,0,'1 ',4,")), DYR, "field 5 should be 1 to 3"),
        (RAW[: RAW.index(" 0,0.017")], DYR, "ends in the middle"),
        (RAW, without("GENCLS"), "no machine model for unit '1' at bus 4"),
        (RAW, edited(DYR, ("6.0 3.0 /", "6.0 /")), "line 11: GENCLS takes 2 numbers, but has 1"),
        (RAW, edited(DYR, ("6.0 3.0 /", "6.0 3.0")), "line 11: the record does not end"),
        (RAW, DYR + "3 'SEXS' 1 0.2 10 100 0.1 -5 5 /", "line 12: a second exciter"),
        (RAW, edited(DYR, ("1  1 0 0.0", "1  7 0 0.0")), "IEEEST with input code 7"),
        (RAW, edited(DYR, ("0.04 0.3", "0.0 0.3")), "G3 governor r: Input should be greater"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_mistake_is_named_with_its_place(imported, raw, dyr, message):
    with pytest.raises(InputError, match=message):
        imported(raw, dyr)


def test_a_missing_dyr_file_is_named(tmp_path):
    (tmp_path / "alone.raw").write_text(RAW, encoding="utf-8")
    with pytest.raises(InputError, match=r"cannot read .*alone\.dyr"):
        load_case(tmp_path / "alone.raw")
    assert len(load_case(tmp_path / "alone.raw", DATA / "two_area.dyr").machines) == 4


@given(st.data())
def test_a_wrong_number_gives_a_grid_or_an_input_error(imported, data):
    texts = {"raw": RAW, "dyr": DYR}
    which = data.draw(st.sampled_from(list(texts)))
    spans = [match.span() for match in re.finditer(r"-?[\d.]+", texts[which])]
    start, end = data.draw(st.sampled_from(spans))
    wrong = data.draw(st.sampled_from(["0", "-1", "", "x", "1e9", "7"]))
    texts[which] = texts[which][:start] + wrong + texts[which][end:]
    try:
        emulator = Emulator(imported(**texts))
    except InputError:
        return
    assert np.isfinite(emulator.measure()).all()
