"""The manual's links, files, commands and settings exist, and its short examples work."""

import re
import tomllib

import pytest
import typer
from support.manual import ROOT, example

from firmware_bridge.profile import load_profile
from hil.cli.main import app
from hil.control.settings import ControlSettings, PaperSettings
from hil.rig.rig import load_rig, parse_rig
from hil.rig.tables import Converter, Grid, Runtime

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))
each_page = pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def local_links(page):
    return [link for link in re.findall(r"\]\(([^)]*)\)", prose(page)) if "://" not in link]


def leads_somewhere(link, page):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@each_page
def test_every_link_and_anchor_exists(page):
    assert [link for link in local_links(page) if not leads_somewhere(link, page)] == []


@each_page
def test_every_source_file_that_is_named_exists(page):
    folders = "benchmarks|csrc|docs|examples|firmware_bridge|hil|rigs|tests"
    named = re.findall(rf"[` ]((?:{folders})/[\w./-]*\w)", page.read_text(encoding="utf-8"))
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / link.partition("#")[0] for link in local_links(README)}
    assert [page.name for page in PAGES if page not in listed] == []


@each_page
def test_every_command_and_flag_that_is_named_exists(page):
    commands = typer.main.get_command(app).commands
    named = re.findall(r"(?m)(?:^|`|\$ )hil ([a-z]+)([^`#\n]*)", page.read_text(encoding="utf-8"))
    for name, rest in named:
        flags = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= flags, f"hil {name}{rest}"


@pytest.mark.parametrize(
    ("page", "heading", "table"),
    [
        ("rigs.md", "`[grid]`", Grid),
        ("rigs.md", "`[converters.NAME]`", Converter),
        ("rigs.md", "`[control]`", ControlSettings),
        ("rigs.md", "`[runtime]`", Runtime),
        ("paper.md", "The paper's recipe", PaperSettings),
    ],
)
def test_every_setting_is_listed_with_its_default(page, heading, table):
    section = prose(ROOT / "docs" / page).partition(f"# {heading}\n")[2].partition("\n#")[0]
    listed = dict(re.findall(r"(?m)^\| `(\w+)` \|(.*?)\|", section))
    assert set(listed) == set(table.model_fields)
    for key, cell in listed.items():
        default = table.model_fields[key].default
        if isinstance(default, bool | int | float | str):
            assert tomllib.loads(f"value = {cell.strip('` ')}")["value"] == default, key


def test_the_files_that_are_shown_load(tmp_path):
    assert parse_rig(example("Rig files", "rigs.md", "toml")).site_names == ("NORTH", "South")
    paper = tomllib.loads(example("The paper's recipe", "paper.md", "toml"))
    assert load_rig("kundur").changed(paper).control.method == "paper"
    (tmp_path / "profile.toml").write_text(example("Profiles", "converters.md", "toml"))
    assert load_profile("profile.toml", tmp_path).power.sign == -1


@pytest.mark.parametrize(
    ("heading", "page", "printed"),
    [("The emulator", "emulator.md", "] 0.030"), ("Alignment", "pmu.md", "0.08 [ 0.3")],
)
def test_the_scripts_that_are_shown_run(capsys, heading, page, printed):
    exec(example(heading, page, "python"), {})
    assert printed in capsys.readouterr().out
