"""Charts, as the plain JSON that plotly.js draws. `chart` turns one into a block of a page."""

import html
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from hil.arrays import Floats
from hil.identify.mode import Mode
from hil.view.blocks import Html, printable, tag

Figure = dict[str, Any]

BEFORE, AFTER, GUIDE = "#c8641e", "#1b69b0", "#66717f"
PALETTE = (AFTER, BEFORE, "#2a9078", "#8659b5", "#b8467a", "#8a7a1c", "#3f9fc4", GUIDE)
WELL_DAMPED = 0.25
MAX_POINTS = 3000
"""Of one line. A longer one is drawn by its extremes, so no peak is lost."""

_DIVERGING = [[0, BEFORE], [0.5, "#f7f8fa"], [1, AFTER]]
_SEQUENTIAL = [[0, "#f7f8fa"], [1, AFTER]]
_GUIDE_LINE = {"color": GUIDE, "width": 1, "dash": "dash"}


@dataclass(frozen=True)
class Line:
    name: str
    x: ArrayLike
    y: ArrayLike
    colour: str | None = None


class Level(NamedTuple):
    """An estimate that stood for a span of time."""

    start: float
    end: float
    damping_ratio: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class ModeSet:
    """Modes from one source. Estimates have intervals and are dots; exact ones are rings."""

    name: str
    frequency_hz: ArrayLike
    damping_ratio: ArrayLike
    colour: str | None = None
    intervals: Sequence[tuple[float, float]] | None = None

    @classmethod
    def estimated(cls, name: str, modes: Sequence[Mode], colour: str | None = None) -> Self:
        return cls(
            name,
            [mode.frequency_hz for mode in modes],
            [mode.damping_ratio for mode in modes],
            colour,
            [mode.damping_interval for mode in modes],
        )

    def up_to(self, damping_ratio: float) -> Self:
        kept = np.flatnonzero(np.asarray(self.damping_ratio) <= damping_ratio).tolist()
        return replace(
            self,
            frequency_hz=np.asarray(self.frequency_hz)[kept],
            damping_ratio=np.asarray(self.damping_ratio)[kept],
            intervals=self.intervals and [self.intervals[at] for at in kept],
        )


def chart(title: str, figure: Figure, caption: str = "") -> Html:
    # Without any "<", no text can end the script element or open a comment in it.
    stored = Html(json.dumps(figure, allow_nan=False).replace("<", "\\u003c"))
    return tag(
        "figure",
        tag("h3", title),
        tag("div", class_="chart", style=f"height:{figure['layout']['height']}px"),
        tag("script", stored, type="application/json"),
        tag("figcaption", caption) if caption else "",
    )


def lines(series: Sequence[Line], x_title: str, y_title: str, *, log_y: bool = False) -> Figure:
    """Traces against time or frequency."""
    traces = []
    for number, line in enumerate(series):
        x, y = _thinned(np.asarray(line.x, float), np.asarray(line.y, float))
        traces.append(
            {
                "type": "scatter",
                "mode": "lines",
                "name": _label(line.name),
                "x": _numbers(x, digits=9),
                "y": _numbers(y, digits=7),
                "line": {"color": _colour(line.colour, number), "width": 1.5},
                "hovertemplate": "%{y:.6~g} at %{x:.6~g}<extra>%{fullData.name}</extra>",
            }
        )
    layout = _axes(x_title, y_title)
    layout["showlegend"] = len(series) <= len(PALETTE)
    if log_y:
        layout["yaxis"] |= {"type": "log", "tickformat": ".0e", "dtick": 1}
    return {"data": traces, "layout": layout}


def mode_map(sets: Sequence[ModeSet], target: float | None = None) -> Figure:
    """Damping against frequency, with intervals and the target line.

    Modes damped better than WELL_DAMPED would squeeze those that matter against the axis. They
    are left out, unless the target or the least of a set is as high.
    """
    least = [float(np.min(ratios)) for each in sets if np.size(ratios := each.damping_ratio)]
    ceiling = max(WELL_DAMPED, 2 * (target or 0), *least)
    figure = _damping_figure([each.up_to(ceiling) for each in sets], "Frequency (Hz)", target)
    highest_hz = max((hz for trace in figure["data"] for hz in trace["x"]), default=2.0)
    figure["layout"]["xaxis"]["range"] = [0, 1.1 * highest_hz]
    return figure


def damping_history(
    sets: Sequence[tuple[str, str, Sequence[Level]]], target: float, x_title: str
) -> Figure:
    """Each set is a name, a colour and its levels: a dot with its interval, and then a line."""
    dots = [
        ModeSet(
            name,
            [level.start for level in levels],
            [level.damping_ratio for level in levels],
            colour,
            [level.interval for level in levels],
        )
        for name, colour, levels in sets
    ]
    figure = _damping_figure(dots, x_title, target)
    for trace, (_, colour, levels) in zip(figure["data"][:], sets, strict=True):
        trace["hovertemplate"] = "%{y:.1f} %<extra>%{fullData.name}</extra>"
        x = [end for level in levels for end in (level.start, level.end, math.nan)]
        y = [100 * level.damping_ratio * drawn for level in levels for drawn in (1, 1, math.nan)]
        style = {"line": {"color": colour, "width": 2}, "showlegend": False, "hoverinfo": "skip"}
        figure["data"].append({"mode": "lines", "x": _numbers(x), "y": _numbers(y), **style})
    figure["layout"]["showlegend"] = True
    figure["layout"]["xaxis"]["rangemode"] = "tozero"
    return figure


def _damping_figure(sets: Sequence[ModeSet], x_title: str, target: float | None) -> Figure:
    ratios = np.concatenate([[0, 1.4 * (target or 0.03)], *(each.damping_ratio for each in sets)])
    bounds = [end for each in sets for interval in each.intervals or () for end in interval]
    # An interval may widen the axis, but only so far.
    top = max(1.08 * ratios.max(), min(1.04 * max(bounds, default=0), 1.5 * ratios.max()))
    bottom = min(1.2 * ratios.min(), max(min(bounds, default=0), -0.25 * top))
    layout = _axes(x_title, "Damping (%)") | _guides([("target", 100 * target)] if target else [])
    layout["yaxis"]["range"] = [100 * bottom, 100 * top]
    layout["showlegend"] = len(sets) > 1
    return {"data": [_mode_trace(each, at) for at, each in enumerate(sets)], "layout": layout}


def _mode_trace(modes: ModeSet, number: int) -> dict[str, Any]:
    colour, damping = _colour(modes.colour, number), 100 * np.asarray(modes.damping_ratio, float)
    trace = {
        "type": "scatter",
        "mode": "markers",
        "name": _label(modes.name),
        "x": _numbers(modes.frequency_hz),
        "y": _numbers(damping),
        "marker": {"color": colour, "size": 12, "symbol": "circle-open", "line": {"width": 1.5}},
        "hovertemplate": "%{y:.1f} % at %{x:.3f} Hz<extra>%{fullData.name}</extra>",
    }
    if modes.intervals:
        low, high = 100 * np.array(modes.intervals).T
        trace["marker"] = {"color": colour, "size": 7}
        trace["error_y"] = {
            "array": _numbers(high - damping),
            "arrayminus": _numbers(damping - low),
            "color": colour,
            "thickness": 1.2,
            "width": 0,
        }
    return trace


def eigenvalues(sets: Mapping[str, ArrayLike], target: float | None = None) -> Figure:
    """The upper half of the s-plane, with the ray of the target damping ratio."""
    symbols = ("circle-open", "x-thin-open", "diamond-open", "square-open")
    traces, top = [], 0.0
    for number, (name, values) in enumerate(sets.items()):
        poles = np.asarray(values, complex)
        poles = poles[poles.imag >= 0]
        top = max(top, 1.05 * poles.imag.max(initial=0))
        marker = {"color": _colour(None, number), "size": 9, "symbol": symbols[number % 4]}
        place: dict[str, Any] = {"x": _numbers(poles.real), "y": _numbers(poles.imag)}
        traces.append(
            {"type": "scatter", "mode": "markers", "name": _label(name), "marker": marker, **place}
        )
    if target is not None:
        ray: dict[str, Any] = {
            "x": [0, -top * math.tan(math.asin(target))],
            "y": [0, top],
            "line": _GUIDE_LINE,
        }
        traces.append({"type": "scatter", "mode": "lines", "name": f"{100 * target:g} %", **ray})
    return {"data": traces, "layout": _axes("Real part (1/s)", "Imaginary part (rad/s)")}


def heatmap(
    matrix: ArrayLike, rows: Sequence[str], columns: Sequence[str], limit: float | None = None
) -> Figure:
    """Zero is white. Give two maps the same `limit` and their colours can be compared."""
    values = np.asarray(matrix, float)
    limit = limit or float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    signed = bool((values < 0).any())
    trace = {
        "type": "heatmap",
        "z": [_numbers(row) for row in values],
        "text": [[_label(f"{row}, {column}") for column in columns] for row in rows],
        "hovertemplate": "%{text}: %{z:.4~g}<extra></extra>",
        "colorscale": _DIVERGING if signed else _SEQUENTIAL,
        "zmin": -limit if signed else 0,
        "zmax": limit,
        "xgap": 1,
        "ygap": 1,
        "colorbar": {"thickness": 10, "outlinewidth": 0},
    }
    layout = {
        "height": min(420, 90 + 30 * len(rows)),
        "xaxis": _named_axis(columns),
        "yaxis": _named_axis(rows) | {"autorange": "reversed"},
    }
    return {"data": [trace], "layout": layout}


def _named_axis(names: Sequence[str]) -> dict[str, Any]:
    # Positions, not categories: plotly would read a station named "12" or "2024-01" as a value.
    shown = range(0, len(names), math.ceil(len(names) / 20) or 1)
    labels = [_label(names[at] if len(names[at]) <= 20 else names[at][:19] + "…") for at in shown]
    return {"tickvals": list(shown), "ticktext": labels, "showgrid": False, "zeroline": False}


def _axes(x_title: str, y_title: str) -> dict[str, Any]:
    return {
        "height": 320,
        "showlegend": True,
        "xaxis": {"title": {"text": _label(x_title)}},
        "yaxis": {"title": {"text": _label(y_title)}},
    }


def _guides(levels: Sequence[tuple[str, float]]) -> dict[str, Any]:
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": _GUIDE_LINE}
    note = {"xref": "paper", "x": 0, "xanchor": "left", "yanchor": "bottom", "showarrow": False}
    return {
        "shapes": [across | {"y0": level, "y1": level} for _, level in levels],
        "annotations": [note | {"y": level, "text": _label(name)} for name, level in levels],
    }


def _colour(chosen: str | None, number: int) -> str:
    return chosen or PALETTE[number % len(PALETTE)]


def _label(text: str) -> str:
    """plotly reads tags and links in its labels, and these three entities."""
    return html.escape(printable(text), quote=False)


def _numbers(values: ArrayLike, digits: int = 5) -> list[float | None]:
    return [
        float(f"{value:.{digits}g}") if math.isfinite(value) else None
        for value in np.asarray(values, float).tolist()
    ]


def _thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    if len(y) <= MAX_POINTS:
        return x, y
    width = math.ceil(2 * len(y) / MAX_POINTS)
    spans = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    lowest = np.where(np.isnan(spans), np.inf, spans).argmin(axis=1)
    highest = np.where(np.isnan(spans), -np.inf, spans).argmax(axis=1)
    kept = np.unique(np.array([lowest, highest]) + width * np.arange(len(spans)))
    return x[kept], y[kept]
