import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect
from support.journals import VERSION_1, eventful, record, sql, whole_job

from hil.bench.ringdown import ring_down
from hil.control.damping import Damping
from hil.control.messages import Event, Verified
from hil.identify.mode import ForcedOscillation, Mode
from hil.journal import JournalReader, codec, last_verified
from hil.journal.incidents import Incident, incident_layout
from hil.plant import BusFault
from hil.recordings import Recording
from hil.rig.rig import load_rig
from hil.view.blocks import percent
from hil.view.charts import chart, heatmap
from hil.view.demo_report import write_demo_report
from hil.view.page import write_report
from hil.view.recording_report import write_modes_report
from hil.view.ringing import ringing_of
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
    expect(page.locator("main")).to_contain_text(made.run.events[0].text.split(": ")[-1])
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
    with JournalReader(made.path) as journal:
        story = RunStory(journal.run())
    book = made.run.controller.damping
    for damping in (book.now, book.without_control):
        assert f"{damping.basis} the least was {percent(damping.claim.least_damping)}" in (
            story.verdict().lower()
        )
    probes = np.array([each.probe_pu for each in made.commands if each.probe_pu.any()])
    assert story.probing_s == pytest.approx(len(probes) / 30)
    assert story.signals.probe_rms_pu == pytest.approx(np.sqrt((probes**2).mean(axis=0)))
    assert story.signals.peak_pu.max() == np.abs([each.power_pu for each in made.commands]).max()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            "UPDATE runs SET setup = json_set(setup, '$.control.target_damping', 0.3)",
            "so uncertain that it may well meet the 30",
        ),
        ("UPDATE runs SET ended_utc = NULL", "was killed"),
        ("INSERT INTO events VALUES (NULL, 1, 2e9, 'state', 'tripped: why')", "Reason: why"),
        ("DELETE FROM blocks WHERE id % 2", "has frames for only"),
    ],
)
def test_the_verdict_claims_no_more_than_the_run_shows(tmp_path, change, words):
    path = whole_job().copy(tmp_path)
    sql(path, change)
    sql(
        path,
        "UPDATE records SET json = json_set(json, '$.claim.meets_target', json('false'))"
        " WHERE kind = 'damping'",
    )
    assert words in verdict_of(path)


def test_a_run_that_ends_with_no_output_leads_with_the_grids_own_damping(tmp_path):
    path = whole_job().copy(tmp_path)
    book = whole_job().run.controller.damping
    with JournalReader(path) as journal:
        end_s = journal.run().last_s
    stored = codec.to_json(Damping, book.without_control)
    sql(path, "INSERT INTO records VALUES (1, 1e9, ?, 'damping', '', ?)", end_s, stored)
    sql(path, "INSERT INTO events VALUES (NULL, 1, ?, 'state', 'holding: it is lost')", end_s)
    verdict = verdict_of(path)
    assert (
        f"without control, damping was {percent(book.without_control.claim.least_damping)}"
        in verdict
    )
    assert "verdict bad" in verdict and "on: it is lost." in verdict


def test_release_1s_journal_gives_its_damping_with_and_without_control():
    with JournalReader(VERSION_1) as journal:
        run = journal.run(1)
        story, last = RunStory(run), run.records("reading")[-1].value
    for basis, modes in (("With", last.modes), ("Without", last.open_modes)):
        least = percent(min(mode.damping_ratio for mode in modes))
        assert f"{basis} control the least was {least}" in story.verdict()
    assert "At the end, with control" in story.verdict()


def test_lost_frames_do_not_make_it_say_that_it_never_probed(tmp_path):
    made = whole_job()
    sql(path := made.copy(tmp_path), "DELETE FROM blocks")
    with JournalReader(path) as journal:
        story = RunStory(journal.run())
        assert "The journal has no frames" in "".join(story.evidence())
    assert story.probing_s == pytest.approx(
        sum(c.probe_pu.any() for c in made.commands) / 30, abs=8
    )


def test_an_earlier_runs_margins_are_labelled_and_within_the_loops_delay(tmp_path):
    path = whole_job().copy(tmp_path)
    offered = last_verified(path)
    margins = replace(offered.design.margins, less_delay_s=0.497)
    offered = replace(offered, design=replace(offered.design, margins=margins, loop_delay_s=0.14))
    sql(path, "UPDATE runs SET offered = ?", codec.to_json(Verified, offered))
    with JournalReader(path) as journal:
        assert "found again in this one" in "".join(RunStory(journal.run()).evidence())
    sql(path, "DELETE FROM records WHERE kind = 'design'")
    with JournalReader(path) as journal:
        text = "".join(RunStory(journal.run()).evidence())
    assert "came from an earlier run. Its margins were found there" in text
    assert "497 ms" not in text


def test_converters_are_not_counted_as_sites(tmp_path):
    time_s = np.arange(1200) / 10
    columns = {name: np.sin(time_s) for name in ("A.freq", "A.vang", "B.freq", "VSC.probe")}
    write_modes_report(tmp_path / "r.html", "", Recording(time_s, columns, ()), [])
    assert "<dt>Sites</dt><dd>2</dd>" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_a_disturbance_is_plotted_with_a_fit_near_the_true_mode(page, tmp_path):
    def fault(run):
        run.run(30)
        run.plant.schedule(BusFault(at_s=0, bus=7))
        run.run(42)

    made = record(tmp_path / "j", fault, load_rig("kundur").changed({"control": {"armed": False}}))
    with JournalReader(made.path) as journal:
        write_run_report(tmp_path / "r.html", journal.run())
    load(page, tmp_path / "r.html")
    incident = page.locator("article")
    expect(incident.locator(".legendtext", has_text="Fit to")).to_have_count(1)
    said = re.search(
        r"without control: damping of (\S+)\s% \(.*?\) at (\S+)\sHz", incident.inner_text()
    )
    true = made.run.true_modes(closed=False)
    assert float(said[1]) == pytest.approx(100 * true.least_damping, abs=1.5)
    assert float(said[2]) == pytest.approx(true.frequency_hz[true.damping_ratio.argmin()], abs=0.02)


@pytest.mark.parametrize("size_hz", [0.02, 0.0], ids=["growth", "noise"])
def test_the_growth_before_a_lockout_is_fitted_and_noise_is_not(size_hz):
    setup, time_s = load_rig("kundur").setup, np.arange(600) / 30
    rows = np.zeros(len(time_s), incident_layout(setup))
    wave = size_hz * np.exp(0.04 * 4 * time_s) * np.cos(4 * time_s)
    noise = np.random.default_rng(1).normal(0, 0.002, (len(time_s), 4))
    rows["time_s"], rows["frequency_hz"] = time_s, 60 + np.outer(wave, [1, 1, -1, -1]) + noise
    found = ringing_of(Incident("lockout", [Event(18.0, "state", "tripped: why")], rows), setup)
    assert f"{percent(-0.04)} at 0.64 Hz" in found.words if size_hz else found is None
