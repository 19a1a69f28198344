import signal
import socket
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from dataclasses import replace
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families
from support.snapshots import STATES, showing

from hil.bench.virtual import VirtualRun
from hil.control.messages import Event, State
from hil.errors import InputError
from hil.identify.mode import Mode
from hil.rig.rig import load_rig
from hil.view.dashboard import Dashboard, panels
from hil.view.dashboard.metrics import exposition
from hil.view.dashboard.watch import Watch

AWKWARD = '<b>A"\\&amp;</b>'


@pytest.fixture(scope="module")
def healthy():
    return showing(
        "without control",
        Mode(0.62, 0.034, (0.02, 0.05), {"G1": 1, "G3": -0.8}),
        power_pu=[0.25, -0.5],
    )


@pytest.fixture(scope="module")
def troubled():
    mode = Mode(0.64, 0.121, (0.1, 0.14), {AWKWARD: 1})
    state = {"state": State.HOLDING, "reason": "a PMU is silent", "power_pu": [0.25, -0.5]}
    snapshot = showing("without control", mode, **state)
    lost = replace(snapshot.converters[0], name=AWKWARD, reachable=False, problem="no answer")
    dead = replace(snapshot.sites[0], name=AWKWARD, usable=False, quality="missing")
    return replace(
        snapshot,
        sites=[dead, *snapshot.sites[1:]],
        converters=[lost, snapshot.converters[1]],
        events=[Event(snapshot.now_s, "alarm", AWKWARD)],
        journal_alarm="the journal cannot be written",
    )


@pytest.fixture(scope="module")
def board():
    with Dashboard("127.0.0.1:0") as board:
        yield board


@contextmanager
def reporting(board, snapshot):
    """Publish as a running controller does. Set `.snapshot` of the result to change the news."""
    news, done = SimpleNamespace(snapshot=snapshot), threading.Event()

    def report():
        time_s = snapshot.status.time_s
        while not done.wait(0.1):
            time_s += 0.1
            board.publish(
                replace(news.snapshot, status=replace(news.snapshot.status, time_s=time_s))
            )

    thread = threading.Thread(target=report)
    thread.start()
    try:
        yield news
    finally:
        done.set()
        thread.join()


def ask(url, path, method="GET", **headers):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=120)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def metrics_of(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


@pytest.mark.slow
def test_the_page_follows_the_controller_and_shows_when_it_cannot(page, healthy, troubled):
    with Dashboard("127.0.0.1:0") as board:
        page.goto(board.url)
        expect(page.locator("#stale")).to_have_text("Waiting for the controller.")
        assert ask(board.url, "/healthz")[0] == 503
        with reporting(board, healthy) as news:
            expect(page.locator("#state")).to_contain_text("armed, but has no gains")
            expect(page.locator("#stale")).to_be_hidden()
            expect(page.locator("#figures")).to_contain_text("3.4 %")
            expect(page.locator("#host")).to_contain_text("0.3 / 1.2 ms")
            expect(page.locator("#swings .trace.scatter")).to_have_count(3)
            expect(page.locator("#power .trace.scatter")).to_have_count(2)
            expect(page.locator("#converters")).to_contain_text("−50.0−0.500")
            expect(page.locator("#shapes")).to_contain_text("against G3")
            expect(page.locator("#modes .point")).to_have_count(1)
            assert ask(board.url, "/healthz") == (200, "ok\n")
            assert metrics_of(ask(board.url, "/metrics")[1])["wadc_state", "active"] == 1

            news.snapshot = troubled
            expect(page.locator("#state")).to_contain_text("when all is healthyA PMU is silent.")
            expect(page.locator("#state")).to_contain_text("The journal cannot be written.")
            expect(page.locator("#history .point")).to_have_count(2)
            assert page.locator("#modes").evaluate("chart => chart.data[0].y") == [12.1]
            for panel in ("#pmus", "#converters", "#events", "#shapes"):
                expect(page.locator(panel)).to_contain_text(AWKWARD)
            expect(page.locator("b")).to_have_count(0)
            page.set_viewport_size({"width": 390, "height": 800})
            expect(page.locator("html")).to_have_js_property("scrollWidth", 390)
        expect(page.locator("#stale")).to_contain_text("the controller has not reported")
        assert ask(board.url, "/healthz")[0] == 503
        assert page.errors == []
    expect(page.locator("#stale")).to_contain_text("no answer since")
    assert page.requested.count(board.url) == 1
    assert all(url.startswith(board.url) for url in page.requested)
    # The browser itself logs each request to a server that has ended.
    page.close()
    page.errors[:] = [error for error in page.errors if "net::ERR_" not in error]


@pytest.mark.slow
@pytest.mark.parametrize("name", STATES)
def test_the_page_says_first_how_the_grid_is_and_then_what_the_controller_does(page, board, name):
    make, *banners = STATES[name]
    with reporting(board, make()):
        page.goto(board.url)
        for place, (tone, words) in enumerate(banners):
            banner = page.locator("#state > .verdict").nth(place)
            expect(banner).to_contain_text(words)
            expect(banner).to_have_class(f"verdict {tone}")
        for width in (1280, 390):
            page.set_viewport_size({"width": width, "height": 800})
            expect(page.locator("html")).to_have_js_property("scrollWidth", width)
            expect(page.locator("#state > .verdict").nth(1)).to_be_in_viewport()


def test_a_hung_controllers_damping_goes_before_the_rest(healthy):
    watch = Watch()
    watch.add(healthy, 100.0)
    assert "Damping is unknown" in panels.view(watch, 101.5)["panels"]["state"]
    metrics = metrics_of(exposition(watch, 101.5).decode())
    assert metrics["wadc_up",] == metrics["wadc_damping_basis", "unknown"] == 1
    assert ("wadc_least_damping_ratio",) not in metrics


def test_snapshots_join_into_one_waveform_of_the_last_minutes(monkeypatch):
    monkeypatch.setattr("hil.view.dashboard.watch.WAVEFORM_S", 15)
    run, watch = VirtualRun(load_rig("kundur")), Watch()
    for _ in range(5):
        run.run(4)
        watch.add(run.snapshot(), 0.0)
    times_s = np.array([point.time_s for point in watch.points])
    assert np.diff(times_s) == pytest.approx(0.1, abs=1e-5)
    assert np.ptp(times_s) == pytest.approx(15, abs=0.11)


def test_metrics_carry_values_and_names_and_go_when_stale(troubled):
    watch = Watch()
    watch.add(troubled, 100.0)
    metrics = metrics_of(exposition(watch, 101.0).decode())
    assert metrics["wadc_least_damping_ratio",] == 0.121
    assert metrics["wadc_damping_basis", "without control"] == 1
    assert metrics["wadc_damping_age_seconds",] == 90
    assert metrics["wadc_converter_command_pu", AWKWARD] == 0.25
    assert metrics["wadc_converter_command_megawatts", AWKWARD] == 25
    assert metrics["wadc_converter_reachable", AWKWARD] == metrics["wadc_site_usable", AWKWARD] == 0
    assert metrics["wadc_source_frames_total", "pdc"] == troubled.sources[0].frames
    assert metrics["wadc_deadline_misses_total",] == 2
    assert metrics_of(exposition(watch, 110.0).decode()) == {("wadc_up",): 0}


def test_a_controller_without_data_is_not_shown_as_current(healthy):
    watch = Watch()
    for now_s in (100.0, 109.0):
        watch.add(healthy, now_s)
    assert "No PMU data for 9 s" in panels.view(watch, 109.0)["panels"]["state"]
    watch.add(VirtualRun(load_rig("kundur")).snapshot(), 110.0)
    assert "No PMU data has come yet" in panels.view(watch, 110.0)["panels"]["state"]


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_it_is_read_only(board, method):
    assert {ask(board.url, path, method)[0] for path in ("/", "/view", "/metrics")} == {405}


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:9", 200), ("[::1]", 200), ("other.example", 421), ("localhost.example", 421)],
)
def test_it_answers_only_to_its_own_names(board, host, status):
    assert ask(board.url, "/view", Host=host)[0] == status


@pytest.mark.parametrize("fate", [signal.SIGSTOP, signal.SIGKILL])
def test_a_stuck_or_dead_server_never_holds_up_the_controller(healthy, fate):
    with Dashboard("127.0.0.1:0") as board:
        board.process.send_signal(fate)
        for _ in range(20_000):
            board.publish(healthy)
    assert board.process.returncode is not None


def test_the_server_ends_with_a_controller_that_is_killed():
    script = (
        "from hil.view.dashboard import Dashboard\n"
        "with Dashboard('127.0.0.1:0') as board: print(board.url, flush=True); input()"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as controller:
        assert ask(controller.stdout.readline().strip(), "/")[0] == 200
        controller.kill()
        # The server shares that pipe, so it closes only when both have ended.
        assert controller.communicate(timeout=120)[1] == ""


@pytest.mark.parametrize("address", ["8050", "localhost", ":80", "localhost:99999", "a:1/b", ""])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        Dashboard(address)


def test_a_port_in_use_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(InputError, match=r"cannot listen.*in use"), Dashboard(address):
            pass
