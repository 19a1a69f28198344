import numpy as np
import pytest
from playwright.sync_api import expect
from support.journals import eventful, record, sql, whole_job

from hil.bench.ringdown import ring_down
from hil.identify.mode import ForcedOscillation, Mode, least_damped
from hil.journal import JournalReader
from hil.recordings import Recording
from hil.view.blocks import percent
from hil.view.charts import chart, heatmap
from hil.view.demo_report import write_demo_report
from hil.view.modes import describe
from hil.view.page import write_report
from hil.view.recording_report import write_modes_report
from hil.view.run_report import RunStory, write_run_report

AWKWARD = "</script><b>A&amp;B</b>%{x}"


def load(page, path):
    page.goto(path.as_uri())
    expect(page.locator(".chart:not(.js-plotly-plot)")).to_have_count(0)
    assert page.requested == [path.as_uri()]


def drawn(page, title):
    figure = page.locator("figure", has=page.get_by_role("heading", name=title))
    return figure.locator(".chart")


def verdict_of(path):
    with JournalReader(path) as journal:
        return RunStory(journal.run()).verdict()


def test_the_demo_report_shows_the_runs_figures_at_any_width(page, tmp_path):
    made, path = whole_job(), tmp_path / "new" / "report.html"
    before, after = made.run.true_modes(closed=False), made.run.true_modes()
    write_demo_report(path, made.path, 1, before, after, ring_down(made.run, 8))
    load(page, path)
    change = f"from {percent(before.least_damping)} to {percent(after.least_damping)}"
    expect(page.locator("main > :first-child")).to_contain_text(change)
    plotted = drawn(page, "Modes before and after").evaluate("chart => chart.data[1].y")
    assert min(plotted) == pytest.approx(100 * after.least_damping, abs=1e-3)
    gains = drawn(page, "K1").evaluate("chart => chart.data[0].z")
    assert gains == pytest.approx(made.run.controller.gains.speed, rel=1e-4)
    for title in ("Ring-down of", "Spectra", "Power commanded"):
        expect(drawn(page, title).locator(".js-line").first).to_be_attached()
    expect(page.locator("pre")).to_have_text(made.run.rig.text)
    expect(page.locator("main")).to_contain_text(made.run.events[0].text)
    page.set_viewport_size({"width": 390, "height": 800})
    expect(drawn(page, "Spectra").locator("svg").first).to_have_attribute("width", "362")
    expect(page.locator("html")).to_have_js_property("scrollWidth", 390)


def test_a_demo_without_a_ring_down_leaves_it_out(tmp_path):
    made, path = whole_job(), tmp_path / "report.html"
    modes = made.run.true_modes(closed=False)
    write_demo_report(path, made.path, 1, modes, modes, None)
    assert "Target missed" in path.read_text()
    assert "Ring-down of" not in path.read_text()


def test_station_names_stay_text_in_a_recordings_report(page, tmp_path):
    time_s = np.arange(1200) / 10
    recording = Recording(time_s, {f"{AWKWARD}.freq": 50 + np.sin(time_s)}, (AWKWARD,))
    modes = [Mode(0.41, 0.05, (0.03, 0.07), {AWKWARD: 1})]
    forced = [ForcedOscillation(0.9, AWKWARD, 0.01)]
    write_modes_report(tmp_path / "r.html", AWKWARD, recording, modes, forced)
    load(page, tmp_path / "r.html")
    expect(page.locator(".verdict")).to_contain_text("5.0 % (3.0 % to 7.0 %) at 0.41 Hz")
    expect(page.locator(".shapes span").first).to_have_text(AWKWARD)
    expect(drawn(page, "Spectra").locator(".legendtext")).to_have_text(f"{AWKWARD}.freq")
    expect(page.locator("b, tspan[style*=bold]")).to_have_count(0)


def test_station_names_stay_text_on_axes_and_under_the_pointer(page, tmp_path):
    figure = heatmap([[1.5]], [AWKWARD], ["<i>2024-01</i>"])
    write_report(tmp_path / "r.html", AWKWARD, "", [chart("Gains", figure)])
    load(page, tmp_path / "r.html")
    expect(page).to_have_title(AWKWARD)
    expect(page.locator("g.xtick")).to_have_text("<i>2024-01</i>")
    page.locator(".nsewdrag").hover(force=True)
    expect(page.locator(".hovertext")).to_have_text(f"{AWKWARD}, <i>2024-01</i>: 1.5")


@pytest.mark.parametrize("drive", [eventful, lambda run: None], ids=["brief", "no data"])
def test_a_run_that_measured_nothing_says_so(tmp_path, drive):
    with JournalReader(record(tmp_path / "j", drive).path) as journal:
        write_run_report(tmp_path / "r.html", journal.run())
    assert "No mode was measured" in (tmp_path / "r.html").read_text()


def test_a_runs_verdict_gives_the_last_reading_and_the_probing():
    made = whole_job()
    status = made.run.controller.status()
    with JournalReader(made.path) as journal:
        story = RunStory(journal.run())
    for modes in (status.modes, status.open_modes):
        assert describe(least_damped(modes)) in story.verdict()
    probes = np.array([each.probe_pu for each in made.commands if each.probe_pu.any()])
    assert story.signals.probing_s == pytest.approx(len(probes) / 30)
    assert story.signals.probe_rms_pu == pytest.approx(np.sqrt((probes**2).mean(axis=0)))
    assert story.signals.peak_pu.max() == np.abs([each.power_pu for each in made.commands]).max()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("UPDATE runs SET setup = json_set(setup, '$.control.target_damping', 0.3)", "is under"),
        ("UPDATE runs SET setup = json_set(setup, '$.control.target_damping', 0.01)", "meets"),
        ("UPDATE runs SET ended_utc = NULL", "it was killed"),
        ("INSERT INTO events VALUES (NULL, 1, 2e9, 'state', 'tripped: why')", "Reason: why"),
        ("UPDATE events SET text = 'shadow: off' WHERE kind = 'state'", "no reading shows"),
        ("UPDATE records SET time_s = 1 WHERE kind = 'reading'", "no reading shows"),
    ],
)
def test_the_verdict_claims_no_more_than_the_run_shows(tmp_path, change, words):
    path = whole_job().copy(tmp_path)
    sql(path, change)
    assert words in verdict_of(path)
