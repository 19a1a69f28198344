"""The report of `hil demo`: a run's report, led by what only an emulated grid can tell."""

import os
from pathlib import Path

import numpy as np

from hil.bench.ringdown import RingDown
from hil.journal import JournalReader
from hil.plant import Modes
from hil.view.blocks import (
    Html,
    columns,
    duration,
    figures,
    markup,
    paragraph,
    percent,
    section,
    table,
    tag,
    verdict,
)
from hil.view.charts import AFTER, BEFORE, WELL_DAMPED, Line, ModeSet, chart, lines, mode_map
from hil.view.page import write_report
from hil.view.run_report import RunStory
from hil.view.words import event_sentence


def write_demo_report(
    path: str | os.PathLike[str],
    journal_path: str | Path,
    seed: int,
    open_modes: Modes,
    closed_modes: Modes,
    ring_down: RingDown | None,
) -> None:
    """The demo is the journal's latest run. The modes are the plant's own."""
    with JournalReader(journal_path) as journal:
        run = journal.run()
        story, goal = RunStory(run), run.setup.goal
        evidence = story.evidence()
    numbers = {
        "Without control": percent(open_modes.least_within(goal.band_hz)),
        "With control": percent(closed_modes.least_within(goal.band_hz)),
        "Target": percent(story.target),
        "Time probing": duration(story.probing_s),
        "Grid time": duration(story.signals.recorded_s),
    }
    overview = [_mode_chart(story, open_modes, closed_modes)]
    details = [_truth_table(open_modes, closed_modes)]
    remark = "The controller saw none of this: it had only PMU frames."
    if ring_down:
        overview.append(_ring_down_chart(ring_down, goal.sites))
        details.append(_power_chart(ring_down, goal.converters, run.setup.base_mva))
        remark += _fits(ring_down)
    truth = section("The emulated grid's own answer", paragraph(remark), columns(*details))
    blocks = [
        _verdict(story, open_modes, closed_modes, goal.band_hz),
        figures(numbers),
        columns(*overview),
    ]
    blocks += [story.modes(), truth, *evidence]
    subtitle = f"An emulated grid in virtual time, seed {seed}"
    write_report(path, f"Damping control on {run.rig_name}", subtitle, blocks)


def _verdict(story: RunStory, before: Modes, after: Modes, band_hz: tuple[float, float]) -> Html:
    basis = "From the plant's own linearisation, with the installed law and delay, "
    basis += f"over {band_hz[0]:g}-{band_hz[1]:g} Hz."
    if not after.stable:
        return verdict(
            "bad", "The grid is unstable under the installed gains", basis, *story.remarks()
        )
    met = after.least_within(band_hz) >= story.target
    old, new = (percent(modes.least_within(band_hz)) for modes in (before, after))
    change = f"went from {old} to {new}"
    headline = f"Target {'met' if met else 'missed'}: the least damping {change}"
    return verdict("good" if met else "warn", headline, basis, *story.remarks())


def _mode_chart(story: RunStory, before: Modes, after: Modes) -> Html:
    true = [
        ModeSet("Without control", before.frequency_hz, before.damping_ratio, BEFORE),
        ModeSet("With control", after.frequency_hz, after.damping_ratio, AFTER),
    ]
    figure = mode_map(true + story.mode_sets(), story.target)
    for estimate in figure["data"][len(true) :]:
        estimate |= {"showlegend": False, "name": f"{estimate['name']}, estimated"}
    caption = "Rings: the grid's true modes. Dots: the controller's estimates, with 95 % intervals."
    return chart("Modes before and after", figure, caption)


def _ring_down_chart(ring_down: RingDown, sites: tuple[str, ...]) -> Html:
    late = ring_down.open_hz[len(ring_down.time_s) // 2 :]
    site = int(np.argmax(late.var(axis=0) / np.abs(ring_down.open_hz).max(axis=0)))
    traces = [
        Line("Without control", ring_down.time_s, 1000 * ring_down.open_hz[:, site], BEFORE),
        Line("With control", ring_down.time_s, 1000 * ring_down.closed_hz[:, site], AFTER),
    ]
    caption = f"At {sites[site]}: what {ring_down.description} adds to the ambient swings."
    figure = lines(traces, "Time (s)", "Frequency less the mean (mHz)")
    return chart("Ring-down of the nonlinear grid", figure, caption)


def _fits(ring_down: RingDown) -> str:
    if not (ring_down.open_fit and ring_down.closed_fit):
        return ""
    before, after = (
        percent(min(mode.damping_ratio for mode in fit))
        for fit in (ring_down.open_fit, ring_down.closed_fit)
    )
    return (
        " Fitted to the nonlinear grid's ring-down after a weak fault, the least damping is"
        f" {before} without control and {after} with it."
    )


def _power_chart(ring_down: RingDown, converters: tuple[str, ...], base_mva: float) -> Html:
    traces = [
        Line(name, ring_down.time_s, base_mva * power)
        for name, power in zip(converters, ring_down.power_pu.T, strict=True)
    ]
    caption = " ".join(
        f"Controller: {event_sentence(each.kind, each.text)}." for each in ring_down.events
    )
    return chart(
        "Converter power in the ring-down", lines(traces, "Time (s)", "Power (MW)"), caption
    )


def _truth_table(before: Modes, after: Modes) -> Html:
    sides = [
        [
            [f"{hz:.3f} Hz", percent(ratio)]
            for hz, ratio in zip(modes.frequency_hz, modes.damping_ratio, strict=True)
            if ratio < WELL_DAMPED
        ]
        for modes in (before, after)
    ]
    header = ["Without control", "Damping"], ["With control", "Damping"]
    pair = tag("div", *map(table, header, sides), class_="pair")
    return markup(tag("h3", f"True modes damped less than {100 * WELL_DAMPED:g} %"), pair)
