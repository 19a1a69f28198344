"""The live page's charts, by the ids of their elements."""

import numpy as np

from hil.loop.snapshot import Snapshot
from hil.view import damping
from hil.view.charts import Figure, ModeSet, mode_map
from hil.view.dashboard.watch import WAVEFORM_S, Watch
from hil.view.waveforms import frequency_figure, power_figure
from hil.view.words import span


def charts(watch: Watch, snapshot: Snapshot) -> dict[str, Figure]:
    figures = _waveforms(watch, snapshot)
    return figures | {"modes": _modes(snapshot), "history": _history(watch, snapshot)}


def _modes(snapshot: Snapshot) -> Figure:
    now, sets = snapshot.damping, []
    for each in (now,) if now.basis == "without control" else (snapshot.without_control, now):
        if each and each.measured_s is not None:
            # In steps, so that the chart is not drawn again on every refresh.
            age = span(10 * -((each.measured_s - snapshot.now_s) // 10))
            name = f"{each.basis.capitalize()}{' (as now)' if each is now else ''}, {age} old"
            sets.append(ModeSet.estimated(name, each.modes, damping.COLOURS[each.basis]))
    figure = mode_map([each for each in sets if each.intervals], snapshot.target_damping)
    figure["layout"]["showlegend"] = True
    return figure


def _history(watch: Watch, snapshot: Snapshot) -> Figure:
    now_s = 10 * -(-snapshot.now_s // 10)
    shown = list(watch.shown)
    if shown and shown[-1].end_s == snapshot.now_s:
        shown[-1] = shown[-1]._replace(end_s=now_s)
    figure = damping.history(shown, now_s, snapshot.target_damping, "Minutes from now")
    oldest = min(-10, (shown[0].start_s - now_s) / 60 if shown else 0)
    figure["layout"]["xaxis"]["range"] = [1.05 * oldest, -0.02 * oldest]
    return figure


def _waveforms(watch: Watch, snapshot: Snapshot) -> dict[str, Figure]:
    now_s = snapshot.now_s // 1
    points = [point for point in watch.points if now_s - WAVEFORM_S + 1 <= point.time_s <= now_s]
    sites, names = ([each.name for each in of] for of in (snapshot.sites, snapshot.converters))
    time_s, title = np.array([point.time_s - now_s for point in points]), "Seconds from now"
    frequency_hz = np.reshape([point.frequency_hz for point in points], (-1, len(sites)))
    power_mw = snapshot.base_mva * np.reshape([p.power_pu for p in points], (-1, len(names)))
    figures = {
        "swings": frequency_figure(time_s, frequency_hz, sites, title, most=3),
        "power": power_figure(time_s, power_mw, names, title),
    }
    for figure in figures.values():
        figure["layout"]["xaxis"]["range"] = [-WAVEFORM_S, 0]
        for trace in figure["data"]:
            trace["line"]["width"] = 1
    return figures
