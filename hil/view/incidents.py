"""The report's section on what happened: each incident's waveforms, with its fitted ring-down."""

from hil.journal import Run
from hil.journal.incidents import KINDS, Incident
from hil.view.blocks import Html, columns, duration, markup, paragraph, section, tag
from hil.view.charts import Line, chart, lines
from hil.view.events import event_table
from hil.view.ringing import ringing_of
from hil.view.waveforms import frequency_figure, power_figure

MOST_PLOTTED = 12
"""Of more, the gravest and then the latest are."""
_FIT_STYLE = {"color": "#1b2430", "width": 1.5, "dash": "dot"}
_X_TITLE = "Seconds from the first event"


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
    caption = ""
    if incident.kind in ("disturbance", "lockout"):
        caption = "No damped waves stand out of this swing, so none is fitted."
        if ringing := ringing_of(incident, run.setup):
            fit = Line(
                f"Fit to {goal.sites[ringing.site]}", ringing.time_s, 1e3 * ringing.fitted_hz
            )
            (drawn,) = lines([fit], "", "")["data"]
            swings["data"].append(drawn | {"line": _FIT_STYLE})
            caption = ringing.words
    power_mw = run.base_mva * rows["power_pu"].astype(float)
    power = power_figure(time_s, power_mw, goal.converters, _X_TITLE)
    title = f"Incident {incident.number}: {incident.kind} at {duration(incident.time_s - origin_s)}"
    return tag(
        "article",
        tag("h3", title),
        event_table(incident.causes, origin_s),
        columns(chart("Sites", swings, caption), chart("Converters", power)),
    )
