import codecs
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel

from hil.control.settings import ControlSettings
from hil.errors import InputError
from hil.plant import Settings
from hil.pmu import Site
from hil.rig import tables as rig_tables
from hil.rig.files import shipped_rigs
from hil.rig.rig import load_rig, parse_rig

REFERENCE = (Path(__file__).parents[2] / "docs" / "rigs.md").read_text()
SMALL = """\
version = 1
[grid]
nominal_hz = 50
frames_per_s = 50
[sources.pdc]
url = "tcp://127.0.0.1:4712"
sites = ["Süd", "Nord"]
[converters.a]
url = "modbus-tcp://127.0.0.1:5020"
limit_pu = 0.5
"""


@pytest.mark.parametrize("name", shipped_rigs())
def test_every_shipped_rig_loads_and_only_emulated_ones_come_armed(name):
    rig = load_rig(name)
    assert rig.name == name
    assert rig.control.armed == (rig.plant is not None)
    assert f"`{name}`" in REFERENCE


def test_the_benchmark_rig_keeps_its_terms():
    rig = load_rig("ieee68")
    plant = rig.plant
    assert [(each.bus, each.steady_pu) for each in plant.converters] == [
        (54, 0.5),
        (20, 0.5),
        (42, 0.5),
    ]
    assert (plant.loads.share, plant.loads.correlation_s, plant.pmus.kind) == (0.01, 1, "terminal")
    assert plant.pmu_delay_s + plant.link_delay_s == pytest.approx(0.1)
    assert (rig.control.probe_rms_pu, rig.control.probe_round_s) == (0.2, 600)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + SMALL.encode(),
        SMALL.replace("\n", "\r\n").encode("utf-16"),
        SMALL.encode("utf-16-be"),
        SMALL.replace(" ", "\N{NO-BREAK SPACE}").encode(),
        SMALL.replace("\n", "\r").encode("cp1252"),
    ],
)
def test_a_rig_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "bench.toml").write_bytes(saved)
    assert load_rig(tmp_path / "bench.toml").setup == parse_rig(SMALL).setup


def test_a_site_is_a_name_or_a_table_with_a_backup():
    sites = load_rig("field-pilot").sites
    assert sites["North"] == Site("pdc", "NORTH 400", "V1", Site("standby", 11))
    assert parse_rig(SMALL).sites["Nord"] == Site("pdc", "Nord")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("limit_pu", "limit", "converters.a.limit is not a known key (did you mean limit_pu?)"),
        ("[grid]", "[Grid]", "Grid is not a known key (did you mean grid?)"),
        (
            "0.5",
            "0.5\n[control]\narm = true",
            "control.arm is not a known key (did you mean armed?)",
        ),
        (
            '"Nord"',
            '{name = "N", phaser = "V"}',
            "sites[1].phaser is not a known key (did you mean phasor?)",
        ),
        ("limit_pu = 0.5", "", "converters.a.limit_pu is missing"),
        ("0.5", "nan", "converters.a.limit_pu: should be a finite number, not nan"),
        ("nominal_hz = 50", "nominal_hz = 55", "grid.nominal_hz: should be 50 or 60, not 55"),
        ("version = 1", "version = 2", "has format version 2; this release reads up to 1"),
        ("version = 1", "version = ", "is not valid TOML: Invalid value (at line 1"),
        ('"tcp://', '"http://', "sources.pdc.url: 'http://127.0.0.1:4712' is not a PMU address"),
        ("modbus-tcp://", "", "converters.a.url: '127.0.0.1:5020' is not an address"),
        ("[converters.a]", "[[converters]]", "converters must be a table"),
        ("Süd", "Nord", "sources list the site Nord 2 times"),
        ('"Süd", ', "", "sources must list 2 to 200 sites in all, not 1"),
        ('"Nord"', '{name = "N", backup = {source = "x"}}', "the backup of N is on 'x'"),
        ("Süd", r"\u001b[2J", r"a name must be 1 to 64 printable characters, not '\x1b[2J'"),
        ("0.5", '0.5\nprofile = "sunspec-704"', 'set mode = "power"'),
        ("0.5", '0.5\n[sources.b]\nurl = "udp://127.0.0.1"', "sources.b has no sites"),
        ("0.5", '0.5\n[plant]\ncase = "kundur"\npmus.rate = 50', "it follows grid.frames_per_s"),
    ],
)
def test_a_mistake_is_named_by_file_key_and_cause(tmp_path, old, new, message):
    path = tmp_path / "bench.toml"
    path.write_text(SMALL.replace(old, new))
    with pytest.raises(InputError) as refusal:
        load_rig(path)
    assert str(refusal.value).startswith(str(path))
    assert message in str(refusal.value)


def test_an_unknown_name_lists_the_shipped_rigs():
    with pytest.raises(InputError, match=r"neither a rig file nor a shipped rig \(.*kundur"):
        load_rig("kundor")


@given(
    st.sampled_from(re.findall(r"= (.+)", SMALL)),
    st.sampled_from(["[]", "{}", "[[1]]", '""', "-1", "1e400", "true", "1979-05-27", "[{name=1}]"]),
)
def test_any_value_gives_a_rig_or_a_refusal(old, new):
    try:
        assert parse_rig(SMALL.replace(old, new)).setup.channels == 1
    except InputError as refusal:
        assert str(refusal).startswith("rig rig")


def test_a_changed_rig_has_a_text_that_says_the_same():
    rig = load_rig("kundur").changed({"control": {"armed": False}, "converters": {"VSC9": None}})
    assert (rig.control.armed, rig.control.listen_s, list(rig.converters)) == (False, 20, ["VSC7"])
    assert parse_rig(rig.text).setup == rig.setup


def test_a_journal_is_found_from_the_rigs_folder(tmp_path):
    def journal(value):
        return parse_rig(f"{SMALL}[runtime]\njournal = {value}", "bench", tmp_path).journal_path

    assert journal('"logs/a.journal"') == tmp_path / "logs" / "a.journal"
    assert (journal("true"), journal("false")) == (Path("bench.journal"), None)


def test_the_reference_lists_every_key_with_its_default():
    documented = {
        (section.partition("\n")[0], key): default.strip(" `")
        for section in REFERENCE.split("\n## ")
        for key, default in re.findall(r"^\| `(\w+)` \|([^|]*)\|", section, re.MULTILINE)
        if section.startswith("`[")
    }
    models = {
        "`[grid]`": [rig_tables.Grid],
        "`[sources.NAME]`": [rig_tables.Source, rig_tables.SiteTable],
        "`[converters.NAME]`": [rig_tables.Converter],
        "`[control]`": [ControlSettings],
        "`[plant]`": [rig_tables.PlantTable],
        "`[runtime]`": [rig_tables.Runtime],
    }
    fields = {
        (title, key): field
        for title, tables in models.items()
        for table in tables
        for key, field in table.model_fields.items()
        if key not in Settings.model_fields or key == "link_delay_s"
    }
    assert documented.keys() == fields.keys()
    for place, field in fields.items():
        default = field.default
        if field.is_required():
            assert documented[place] == "required", place
        elif isinstance(default, bool):
            assert documented[place] == str(default).lower(), place
        elif isinstance(default, int | float):
            assert float(documented[place]) == default, place
        elif default and isinstance(default, tuple):
            assert documented[place] == str(list(default)), place
        elif default and not isinstance(default, BaseModel):
            assert documented[place] == f'"{default}"', place


def test_the_references_example_is_a_rig():
    example = re.search(r"```toml\n(.*?)```", REFERENCE, re.DOTALL)[1]
    assert not parse_rig(example).control.armed


def test_powers_in_megawatts_are_divided_by_the_base():
    text = SMALL.replace("limit_pu = 0.5", "limit_mw = 50\nrate_limit_mw_s = 400")
    rig = parse_rig(text.replace("[grid]", "[control]\nprobe_rms_mw = 8\n[grid]\nbase_mva = 200"))
    (converter,) = rig.setup.converters
    assert (converter.limit_pu, converter.rate_limit_pu_s) == (0.25, 2)
    assert (rig.control.probe_rms_pu, parse_rig(text).converters["a"].limit_pu) == (0.04, 0.5)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("limit_pu = 0.5\nlimit_mw = 50", "converters.a has both limit_mw and limit_pu"),
        ('limit_mw = "50 MW"', "converters.a.limit_mw: should be a number above 0, not '50 MW'"),
    ],
)
def test_a_mistake_in_megawatts_is_named_by_its_own_key(new, message):
    with pytest.raises(InputError, match=message):
        parse_rig(SMALL.replace("limit_pu = 0.5", new))


@pytest.mark.parametrize("case", ["hil/plant/cases/kundur.toml", "examples/two_area.raw"])
def test_a_case_given_for_a_rig_is_called_one(case):
    with pytest.raises(InputError, match="a grid case, not a rig; hil init"):
        load_rig(Path(__file__).parents[2] / case)
