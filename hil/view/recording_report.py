"""The report of `hil modes`: what a recording shows of the grid's oscillations."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from hil.arrays import Floats
from hil.identify.meter.ringdowns import RingDown
from hil.identify.mode import ForcedOscillation, Mode, least_damped
from hil.recordings import Recording
from hil.view.blocks import Html, columns, duration, figures, paragraph, section, tag, verdict
from hil.view.charts import PALETTE, Line, ModeSet, chart, lines, mode_map
from hil.view.modes import describe, forced_table, mode_table, shapes, spectra, spectrum
from hil.view.page import write_report

# The first of these that a recording has is the one that is drawn.
_QUANTITIES = {
    "freq": ("Frequency", "Hz"),
    "omega": ("Speed", "pu"),
    "power": ("Power", "unit"),
    "vang": ("Voltage angle", "rad"),
    "delta": ("Rotor angle", "rad"),
}


def write_modes_report(
    path: str | os.PathLike[str],
    source: str,
    recording: Recording,
    modes: Sequence[Mode],
    forced: Sequence[ForcedOscillation] = (),
    notes: Sequence[str] = (),
    ring_downs: Sequence[RingDown] = (),
) -> None:
    """`source` names the files, and `notes` are the meter's remarks on how it read them."""
    blocks = [_verdict(modes, forced), _extent(recording)]
    if modes:
        plot = chart("Damping, with 95 % intervals", mode_map([ModeSet.estimated("Mode", modes)]))
        blocks.append(section("Modes", columns(plot, mode_table(modes)), shapes(modes)))
    for each in ring_downs:
        title = f"Ring-down from {each.start_s:.0f} to {each.end_s:.0f} s"
        blocks.append(section(title, mode_table(each.modes)))
    if forced:
        advice = paragraph("Something drives these. More damping does not cure them.")
        blocks.append(section("Forced oscillations", advice, forced_table(forced, True)))
    blocks.append(section("Signals", columns(*_signal_charts(recording))))
    if remarks := [tag("li", note) for note in (*recording.notes, *notes)]:
        blocks.append(section("Notes on the data", tag("ul", *remarks)))
    write_report(path, "Modes of a recording", source, blocks)


def _verdict(modes: Sequence[Mode], forced: Sequence[ForcedOscillation]) -> Html:
    driven = [f"A forced oscillation is present at {f.frequency_hz:.2f} Hz." for f in forced]
    if not modes:
        return verdict("plain", "No natural mode stands out of the noise", *driven)
    headline = f"The least damping is {describe(least_damped(modes))}"
    return verdict("warn" if forced else "plain", headline, *driven)


def _extent(recording: Recording) -> Html:
    missing = np.mean([np.isnan(values).mean() for values in recording.columns.values()])
    sites = {name.rpartition(".")[0] for name in recording.columns if not name.endswith(".probe")}
    return figures(
        {
            "Length": duration(len(recording.time_s) * recording.step_s),
            "Samples a second": f"{1 / recording.step_s:.4g}",
            "Sites": str(len(sites)),
            "Values missing": f"{100 * missing:.2g} %",
        }
    )


def _signal_charts(recording: Recording) -> Iterator[Html]:
    present = [name.rpartition(".")[2] for name in recording.columns]
    quantity = next((each for each in _QUANTITIES if each in present), present[0])
    title, unit = _QUANTITIES.get(quantity, (quantity, "unit"))
    names = [name for name in recording.columns if name.rpartition(".")[2] == quantity]
    signals = {name: _continuous(recording.columns[name], unit) for name in names[: len(PALETTE)]}
    caption = f"The first {len(signals)} of {len(names)} sites." if names[len(signals) :] else ""
    elapsed_s = recording.time_s - recording.time_s[0] + recording.skipped_s
    traces = [Line(name, elapsed_s, values) for name, values in signals.items()]
    yield chart(title, lines(traces, "Time (s)", f"{title} ({unit})"), caption)
    found = [spectrum(name, values[:, None], recording.step_s) for name, values in signals.items()]
    if any(found):
        yield chart("Spectra", spectra([line for line in found if line], unit))


def _continuous(values: Floats, unit: str) -> Floats:
    if unit == "rad":
        known, values = np.isfinite(values), values.copy()
        values[known] = np.unwrap(values[known])
    return values
