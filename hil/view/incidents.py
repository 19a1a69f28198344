"""The report's section on what happened: each incident's waveforms, with its fitted ring-down."""

from typing import NamedTuple

import numpy as np

from hil.arrays import Floats
from hil.identify.ringing import Ringing, fit_ringing
from hil.journal import Run
from hil.journal.incidents import KINDS, Incident
from hil.loop.scope import less_the_mean
from hil.view.blocks import Html, columns, duration, markup, paragraph, percent, section, tag
from hil.view.charts import Line, chart, lines
from hil.view.events import event_table
from hil.view.waveforms import frequency_figure, power_figure

MOST_PLOTTED = 12
"""Of more, the gravest and then the latest are."""
FIT_S = 15.0
_GROWTH_S = 8.0
_OVER_AMBIENT = 3.0
_X_TITLE = "Seconds from the first event"


class _Fit(NamedTuple):
    site: int
    time_s: Floats
    ringing: Ringing
    conditions: str


def incident_section(run: Run) -> Html:
    listed = run.incident_kinds()
    if not listed:
        return markup()
    chosen = sorted(listed, key=lambda number: (KINDS.index(listed[number]), number))
    note = "hil export writes each of these as COMTRADE."
    if len(listed) > MOST_PLOTTED:
        note = f"The {MOST_PLOTTED} gravest of {len(listed)}. hil export writes all as COMTRADE."
    blocks = (_block(run, each) for each in run.incidents(sorted(chosen[-MOST_PLOTTED:])))
    return section("What happened", paragraph(note), *blocks)


def _block(run: Run, incident: Incident) -> Html:
    rows, goal, origin_s = incident.rows, run.setup.goal, run.origin_s or 0.0
    time_s = rows["time_s"] - incident.time_s
    swings = frequency_figure(time_s, rows["frequency_hz"], goal.sites, _X_TITLE, most=3)
    caption = "No ring-down stands out of the ambient swings, so none is fitted."
    if fit := fit_of(incident):
        ringing, site = fit.ringing, goal.sites[fit.site]
        (drawn,) = lines([Line(f"Fit to {site}", fit.time_s, ringing.fitted)], "", "")["data"]
        swings["data"].append(drawn | {"line": {"color": "#1b2430", "width": 1.5, "dash": "dot"}})
        caption = (
            f"Fitted to the swing of {site}, {fit.conditions}: "
            f"{percent(ringing.damping_ratio)} damping at "
            f"{ringing.frequency_hz:.2f} Hz. The fit explains {percent(ringing.explained)} of it."
        )
    elif incident.kind in ("output off", "change"):
        caption = ""
    power_mw = run.base_mva * rows["power_pu"].astype(float)
    power = power_figure(time_s, power_mw, goal.converters, _X_TITLE)
    title = f"Incident {incident.number}: {incident.kind} at {duration(incident.time_s - origin_s)}"
    return tag(
        "article",
        tag("h3", title),
        event_table(incident.causes, origin_s),
        columns(chart("Sites", swings, caption), chart("Converters", power)),
    )


def fit_of(incident: Incident) -> _Fit | None:
    """From the largest swing on, or of the growth that led to a lockout."""
    if incident.kind not in ("disturbance", "lockout"):
        return None
    rows = incident.rows
    time_s = rows["time_s"] - incident.time_s
    swings_mhz = 1000 * less_the_mean(rows["frequency_hz"].astype(float))
    sizes = np.nan_to_num(swings_mhz) ** 2
    site = int(sizes[time_s > 0].sum(axis=0).argmax())
    if incident.kind == "lockout":
        end_s = next(e.time_s for e in incident.causes if e.text.startswith("tripped"))
        start_s, end_s = end_s - incident.time_s - _GROWTH_S, end_s - incident.time_s
    else:
        # A disturbance is noticed once it has begun, so from then on its own jolt is over.
        start_s = max(0.5, time_s[np.where(time_s < 10, sizes[:, site], 0).argmax()])
        end_s = start_s + FIT_S
    fitted = (time_s >= start_s) & (time_s < end_s) & np.isfinite(swings_mhz[:, site])
    if incident.kind == "disturbance" and not _stands_out(sizes[:, site], time_s, start_s):
        return None
    ringing = fit_ringing(time_s[fitted], swings_mhz[fitted, site])
    return ringing and _Fit(site, time_s[fitted], ringing, _conditions(rows[fitted]))


def _stands_out(squares: Floats, time_s: Floats, start_s: float) -> bool:
    before, after = squares[time_s < -2], squares[(time_s >= start_s) & (time_s < start_s + 5)]
    return bool(len(before) and len(after) and after.mean() > _OVER_AMBIENT**2 * before.mean())


def _conditions(rows: np.ndarray) -> str:
    acts = (rows["power_pu"] != rows["probe_pu"]).any(axis=1).mean()
    control = "with" if acts > 0.9 else "without" if acts < 0.1 else "partly with"
    return f"{control} control{', under a test signal' if rows['probe_pu'].any() else ''}"
