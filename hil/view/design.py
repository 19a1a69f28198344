"""Blocks about a design: its gains, its margins, and which converter reaches which mode."""

from collections.abc import Sequence

from hil.design.outcome import MOST_DELAY_S, MOST_GAIN_FACTOR, Design, Goal
from hil.view.blocks import Html, columns, figures, paragraph, section, table, tag
from hil.view.charts import chart, heatmap
from hil.view.words import delay_margins, power


def design_sections(design: Design, goal: Goal, base_mva: float, origin: str) -> list[Html]:
    """`origin` says which law this is."""
    margins = _margins(design, goal.converters, base_mva, origin)
    return [margins, _gains(design, goal.sites, goal.converters)]


def _margins(design: Design, converters: Sequence[str], base_mva: float, origin: str) -> Html:
    margins, delay_s = design.margins, design.loop_delay_s
    more_s, less_s = delay_margins(vars(margins), delay_s)
    at_least = "≥ " if margins.gain_factor >= MOST_GAIN_FACTOR else ""
    numbers = {
        "Gain margin": f"{at_least}{margins.gain_factor:.1f} ×",
        "More delay tolerated": _milliseconds(more_s),
        "Less delay tolerated": "all of it" if less_s == delay_s else _milliseconds(less_s),
        "Loop delay measured": "–" if delay_s is None else f"{1000 * delay_s:.0f} ms",
    }
    effort = ([name, power(rms_pu, base_mva)] for name, rms_pu in design.power_rms_pu.items())
    spending = tag(
        "div",
        tag("h3", "What damping costs"),
        table(["Converter", "Power on ambient swings, rms"], effort),
    )
    return section(
        "Margins and reach",
        paragraph(origin),
        paragraph("How far the identified loop is from instability, all converters together."),
        figures(numbers),
        columns(*_reach(design, converters), spending),
    )


def _milliseconds(margin_s: float) -> str:
    return f"{'≥ ' if margin_s >= MOST_DELAY_S else ''}{1000 * margin_s:.0f} ms"


def _reach(design: Design, converters: Sequence[str]) -> list[Html]:
    if not design.reach:
        return []
    shares = [[mode.shares[name] for mode in design.reach] for name in converters]
    names = [f"{mode.frequency_hz:.2f} Hz" for mode in design.reach]
    caption = "At each converter's rating. The strongest on a mode is 1."
    return [
        chart("Which converter reaches which mode", heatmap(shares, converters, names), caption)
    ]


def _gains(design: Design, sites: Sequence[str], converters: Sequence[str]) -> Html:
    gains = design.gains
    matrices = [
        ("K1", "pu of power per pu of speed", gains.speed),
        ("Kδ", "pu of power per radian", gains.angle),
        ("K2", "pu of reactive power per pu of speed", gains.reactive),
    ]
    used = [(name, unit, matrix) for name, unit, matrix in matrices if matrix.any()]
    maps = (chart(f"{name}: {unit}", heatmap(k, converters, sites)) for name, unit, k in used)
    header = ["Site", *(f"{name} {each}" for name, _, _ in used for each in converters)]
    rows = (
        [site, *(float(gain) for _, _, matrix in used for gain in matrix[:, at])]
        for at, site in enumerate(sites)
    )
    numbers = tag("details", tag("summary", "The gains in numbers"), table(header, rows), open="")
    return section("Gains", columns(*maps), numbers)
