"""Status columns, in whatever convention, as C37.118 STAT words."""

import re

import numpy as np

from hil.arrays import Floats
from hil.pmu.frame import Stat
from hil.recordings.job import Job, listing
from hil.recordings.numerals import NULL_WORDS

_GOOD_WORDS = ("good", "ok", "valid", "normal", "", "nan", *map(str.lower, NULL_WORDS))
_GOOD_QUALITIES = ("1", "true", "false", "192")  # flags of validity or of error, and OPC's code


def status_words(counts: dict[str, int], header: str, job: Job) -> Floats:
    """A word for each of a column's distinct texts, which are given with how often they stand."""
    texts, usual = list(counts), max(counts, key=counts.__getitem__)
    if usual.lower() in _GOOD_QUALITIES:
        job.note(f"{header!r} is mostly {usual}, which is taken to mean good")
        return np.array([0.0 if text == usual else Stat.DATA_ERROR for text in texts])
    hexadecimal = all(re.fullmatch(r"[0-9a-f]{4}", text, re.I) for text in texts) and any(
        not re.fullmatch(r"[1-9]\d+", text) for text in texts
    )
    words = {text: _word(text.lower(), hexadecimal) for text in texts}
    if unknown := [text for text, word in words.items() if word is None]:
        job.note(f"in {header!r}, {listing(unknown)} is taken to mean bad")
    known = [Stat.DATA_ERROR if word is None else word & 0xFFFF for word in words.values()]
    return np.array(known, float)


def _word(text: str, hexadecimal: bool) -> int | None:
    if hexadecimal or re.fullmatch(r"0x[0-9a-f]{1,8}", text):
        return int(text, 16)
    if whole := re.fullmatch(r"(-?\d{1,10})(?:[.,]0*)?", text):
        # No STAT word has a trigger's reason without the trigger: these are error codes.
        return None if 0 < int(whole[1]) < 16 else int(whole[1])
    return 0 if text in _GOOD_WORDS else None
