"""Numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from hil.arrays import Bools, Floats

_FILLERS = (-9999.0, -99999.0)
_MISSING = re.compile(
    r"|--?|[—–?.]|-?nan|n[/.]?a\.?|<na>|nat|null|none|\\n|missing|bad( input)?|no data|i/o timeout"
    r"|#(n/a|nv|value!|num!|div/0!|ref!)|-?1[.,]#(qnan|ind)",
    re.I,
)
NULL_WORDS = ("NULL", "null", "#N/A", "N/A", "NA")  # the ones that can fill a file
_NUMERAL = re.compile(r"[-+−(]?[.,]?\d[\d.,．'’ \xa0\u202f]*(?:[eEdD][-+−]?\d+)?[-)]?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,'’ ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.'’ ]\d{3})+(?:,\d*)?"),
}
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def bare(cell: str) -> str:
    """A cell without padding, or the quoting by which spreadsheets keep a number as text."""
    return cell.strip().removeprefix("=").strip("\"'\u200b\0\x1a").strip()


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_reading(values: Floats) -> Bools:
    """Whether each is neither a gap, nor a number that stands for one."""
    return (np.abs(values) < 1e15) & ~np.isin(values, _FILLERS)


def is_numeral(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell)) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+", cell)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these numerals show to be decimal. '1,234' shows nothing."""
    marks = set()
    for cell in cells:
        last = max(".,", key=cell.rfind)
        if cell.count(last) == 1 and not _EITHER_WAY.fullmatch(cell):
            marks.add(last)
    return marks


def to_number(cell: str, decimal_mark: str) -> float:
    """Raise ValueError unless the cell is a number or a word for a missing one."""
    cell = unicodedata.normalize("NFKC", bare(cell)).replace("−", "-")
    if is_missing(cell):
        return math.nan
    if cell.endswith("-") or (cell.startswith("(") and cell.endswith(")")):  # as accountants do
        cell = "-" + cell.strip("()").removesuffix("-")
    if _GROUPED[decimal_mark].fullmatch(cell):
        cell = re.sub(rf"[^-\d{decimal_mark}]", "", cell)
    if "_" in cell:  # Python alone reads 1_0 as ten
        raise ValueError(cell)
    return float(cell.replace(",", ".").lower().replace("d", "e"))
