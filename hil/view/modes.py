"""Blocks about oscillations: tables of modes, their shapes, and spectra."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from hil.arrays import Floats
from hil.identify.mode import ForcedOscillation, Mode
from hil.view.blocks import Html, badge, markup, percent, table, tag
from hil.view.charts import AFTER, BEFORE, Figure, Line, lines

SPECTRUM_BAND_HZ = (0.05, 2.5)
SPECTRUM_WINDOW_S = 40.0
MAX_SHAPES = 6


def interval(mode: Mode) -> str:
    low, high = mode.damping_interval
    return f"{percent(low)} to {percent(high)}"


def describe(mode: Mode) -> str:
    return f"{percent(mode.damping_ratio)} ({interval(mode)}) at {mode.frequency_hz:.2f}\u00a0Hz"


def mode_table(modes: Sequence[Mode], target: float | None = None) -> Html:
    header = ["Frequency", "Damping", "95 % interval"] + ([] if target is None else ["Target"])
    rows = (
        [f"{mode.frequency_hz:.3f} Hz", percent(mode.damping_ratio), interval(mode)]
        + ([] if target is None else [_against(mode, target)])
        for mode in sorted(modes, key=lambda mode: mode.frequency_hz)
    )
    return table(header, rows)


def _against(mode: Mode, target: float) -> Html:
    low, high = mode.damping_interval
    if low >= target:
        return badge("good", "above")
    return badge("bad", "below") if high < target else badge("plain", "in doubt")


def forced_table(forced: Sequence[ForcedOscillation], with_spans: bool = False) -> Html:
    header = ["Forced oscillation", "Strongest in", "Peak, in its unit"]
    rows = (
        [f"{f.frequency_hz:.3f} Hz", f.strongest_at, f.amplitude]
        + ([f"{f.start_s or 0:.0f} to {f.end_s or 0:.0f} s"] if with_spans else [])
        for f in forced
    )
    return table(header + ["Seen from"] * with_spans, rows)


def shapes(modes: Sequence[Mode]) -> Html:
    """A compass for each of the least damped modes: who swings against whom."""
    shaped = sorted((mode for mode in modes if mode.shape), key=lambda mode: mode.damping_ratio)
    shown = sorted(shaped[:MAX_SHAPES], key=lambda mode: mode.frequency_hz)
    dials = tag("div", *map(_compass, shown), class_="shapes")
    return markup(tag("h3", "Mode shapes"), dials) if shown else markup()


def _compass(mode: Mode) -> Html:
    swings = sorted(mode.shape.items(), key=lambda item: -abs(item[1]))
    dial = [tag("circle", r=1), tag("circle", r=0.5), tag("path", d="M-1 0H1M0-1V1")]
    arrows = [_arrow(site, swing) for site, swing in reversed(swings)]
    along, against = mode.sides()
    return tag(
        "div",
        tag("svg", tag("g", *dial, class_="dial"), *arrows, viewBox="-1.1 -1.1 2.2 2.2"),
        tag("strong", f"{mode.frequency_hz:.2f} Hz, {percent(mode.damping_ratio)}"),
        tag("span", along, style=f"color:{AFTER}"),
        tag("span", f"against {against}" if against else "", style=f"color:{BEFORE}"),
    )


def _arrow(site: str, swing: complex) -> Html:
    x, y = round(swing.real, 3), round(-swing.imag, 3)
    colour = AFTER if swing.real >= 0 else BEFORE
    return tag(
        "g",
        tag("title", f"{site}: {abs(swing):.2f} at {math.degrees(cmath.phase(swing)):.0f}°"),
        tag("line", x2=x, y2=y, stroke=colour, stroke_width=0.025),
        tag("circle", cx=x, cy=y, r=0.05, fill=colour),
    )


def spectrum(name: str, signals: Floats, step_s: float, colour: str | None = None) -> Line | None:
    """Welch's power density, averaged over the columns and over every window without a gap."""
    width = min(round(SPECTRUM_WINDOW_S / step_s), len(signals) // 2)
    if width < 16 or width * step_s < SPECTRUM_WINDOW_S / 4:
        return None
    taper, ramp = np.hanning(width), np.linspace(-1, 1, width)
    total, count = np.zeros(width // 2 + 1), 0
    for start in range(0, len(signals) - width + 1, width // 2):
        window = signals[start : start + width].T
        window = window[np.isfinite(window).all(axis=1)]
        window = window - window.mean(axis=1, keepdims=True)
        window -= np.outer(window @ ramp / (ramp @ ramp), ramp)
        total += (np.abs(np.fft.rfft(window * taper)) ** 2).sum(axis=0)
        count += len(window)
    if not total.any():
        return None
    frequency_hz = np.fft.rfftfreq(width, step_s)
    density = 2 * step_s * total / (count * (taper @ taper))
    band = (frequency_hz >= SPECTRUM_BAND_HZ[0]) & (frequency_hz <= SPECTRUM_BAND_HZ[1])
    return Line(name, frequency_hz[band], density[band], colour)


def spectra(found: Sequence[Line], unit: str) -> Figure:
    return lines(found, "Frequency (Hz)", f"Power density ({unit}²/Hz)", log_y=True)
