import json
from html.parser import HTMLParser

import numpy as np
import plotly.graph_objects as go
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch

from hil.identify.mode import Mode
from hil.view import blocks, charts
from hil.view.charts import Line, ModeSet
from hil.view.modes import spectrum

MODES = [Mode(0.4, 0.03, (0.02, 0.05), {}), Mode(1.1, 0.6, (0.5, 0.7), {})]


class Parsed(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, [name for name, _ in attrs]))

    def handle_data(self, data):
        self.texts.append(data)


def every_block(text):
    return blocks.section(
        text,
        blocks.verdict("good", text, text),
        blocks.figures({text: text}),
        blocks.table([text], [[text], [blocks.badge("bad", text)]]),
        blocks.listing(text),
        blocks.tag("p", title=text),
        charts.chart(text, charts.lines([Line(text, [0], [1])], text, text), text),
    )


@given(
    st.lists(st.sampled_from(["</script>", "<!--", "<b>", '"', "'", "&", "\0", "a"]), min_size=1)
)
def test_no_text_changes_the_structure_of_a_page(parts):
    assert Parsed(every_block("".join(parts))).tags == Parsed(every_block("plain")).tags


def test_tables_show_gaps_truths_and_numbers():
    row = [None, float("nan"), True, 0.123456, 7]
    assert Parsed(blocks.table("abcde", [row])).texts[5:] == ["–", "–", "yes", "0.1235", "7"]


@pytest.mark.parametrize(
    "figure",
    [
        charts.lines([Line("a", [0, 1], [1, np.nan])], "x", "y", log_y=True),
        charts.mode_map([ModeSet.estimated("a", MODES), ModeSet("b", [0.4], [-0.02])], 0.1),
        charts.mode_map([ModeSet.estimated("none", [])]),
        charts.damping_history([("a", "red", [charts.Level(1, 2, 0.05, (0.03, 0.07))])], 0.1, "x"),
        charts.eigenvalues({"a": [-1 + 2j, -1 - 2j]}, 0.1),
        charts.heatmap([[0, -1], [np.inf, 2]], ["a", "b"], ["c", "d"]),
    ],
)
def test_plotly_accepts_every_figure(figure):
    go.Figure(json.loads(json.dumps(figure, allow_nan=False)))


def test_the_mode_map_gives_intervals_and_target_in_percent():
    figure = charts.mode_map([ModeSet.estimated("a", MODES)], 0.1)
    (trace,) = figure["data"]
    assert (trace["x"], trace["y"]) == ([0.4], [3])
    assert (trace["error_y"]["arrayminus"], trace["error_y"]["array"]) == ([1], [2])
    assert figure["layout"]["shapes"][0]["y0"] == 10


@pytest.mark.parametrize("ratio", [-0.08, 0.6])
def test_the_least_damped_mode_is_always_in_view(ratio):
    figure = charts.mode_map([ModeSet("a", [0.5, 1.0], [ratio, 0.9])], 0.1)
    low, high = figure["layout"]["yaxis"]["range"]
    assert low < figure["data"][0]["y"][0] == pytest.approx(100 * ratio)
    assert 100 * ratio < high


def test_a_long_line_keeps_its_peaks_and_gaps():
    values = np.zeros(100_001)
    values[[123, 100_000]], values[50_000:51_000] = (7, -9), np.nan
    (trace,) = charts.lines([Line("a", np.arange(len(values)), values)], "x", "y")["data"]
    assert len(trace["y"]) <= charts.MAX_POINTS
    assert {7, -9, None} <= set(trace["y"])


def test_the_spectrum_is_welchs_and_steps_over_gaps():
    signal = np.random.default_rng(0).normal(size=4000)
    frequency_hz, density = welch(signal, 10, np.hanning(400), detrend="linear")
    line = spectrum("a", signal[:, None], 0.1)
    assert line.y == pytest.approx(np.interp(line.x, frequency_hz, density))
    signal[2000] = np.nan
    assert spectrum("a", signal[:, None], 0.1).y.mean() == pytest.approx(0.2, rel=0.1)
    assert spectrum("a", signal[:50, None], 0.1) is None
