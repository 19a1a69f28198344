"""The pieces that pages are made of. A plain `str` is always text; only `Html` is markup."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

Tone = Literal["good", "warn", "bad", "plain"]

# Control characters, lone surrogates from file names, and the marks that reverse a line's text.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")
_NUMBER = re.compile(r"[-−+±≥]?\s?\d[\d.,e+-]*\s?(%|[a-zA-Z×/]{1,4})?( to .*| \(.*\))?|–")


class Html(str):
    """Markup that this package built."""


def printable(text: object) -> str:
    return _UNPRINTABLE.sub("\ufffd", str(text))


def markup(*parts: object) -> Html:
    """The parts one after another, with all that is not yet markup escaped."""
    return Html("".join(p if isinstance(p, Html) else html.escape(printable(p)) for p in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. In attribute names `_` stands for `-`, and `class_` for `class`."""
    pairs = "".join(
        f' {key.strip("_").replace("_", "-")}="{html.escape(printable(value))}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{pairs}>{markup(*children)}</{name}>")


def section(title: str, *blocks: Html) -> Html:
    return tag("section", tag("h2", title), *blocks)


def paragraph(text: str) -> Html:
    return tag("p", text)


def columns(*blocks: Html) -> Html:
    """Side by side where the screen is wide enough."""
    return tag("div", *(tag("div", block) for block in blocks), class_="columns")


def verdict(tone: Tone, headline: str, *details: str) -> Html:
    """What a reader with ten seconds must take away."""
    return tag("div", tag("strong", headline), *map(paragraph, details), class_=f"verdict {tone}")


def badge(tone: Tone, text: str) -> Html:
    return tag("span", text, class_=f"badge {tone}")


def figures(values: Mapping[str, str], notes: Mapping[str, str] | None = None) -> Html:
    """A few headline numbers by their names, each with its note if it has one."""
    small = {name: tag("small", note) for name, note in (notes or {}).items()}
    cells = (
        tag("div", tag("dt", name), tag("dd", value, small.get(name, "")))
        for name, value in values.items()
    )
    return tag("dl", *cells, class_="figures")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """None is shown as a dash, and columns of numbers are set flush right."""
    cells = [[_cell(value) for value in row] for row in rows]
    kinds = [
        "number" if all(_NUMBER.fullmatch(row[column]) for row in cells) else "words"
        for column in range(len(header))
    ]

    def line(name: str, row: Sequence[str]) -> Html:
        return tag("tr", *(tag(name, v, class_=kind) for v, kind in zip(row, kinds, strict=True)))

    body = tag("tbody", *(line("td", row) for row in cells))
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_="table")


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return badge("good", "yes") if value else badge("bad", "no")
    if isinstance(value, float):
        return f"{value:.4g}" if value == value else "–"
    if value is None:
        return "–"
    return value if isinstance(value, str) else str(value)


def listing(text: str) -> Html:
    return tag("pre", text)


def percent(ratio: float) -> str:
    return f"{100 * ratio:.1f}\u00a0%".replace("-", "−")


def duration(seconds: float) -> str:
    """As h:mm:ss."""
    minutes, rest = divmod(max(0, round(seconds)), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
