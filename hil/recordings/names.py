"""What a column's header says: which site, which quantity, which unit."""

import re
import unicodedata
from dataclasses import dataclass, replace

from hil.errors import InputError
from hil.recordings.job import Job

ANGLES = ("vang", "iang", "delta")
SIGNALS = (*ANGLES, "vmag", "imag", "freq", "omega", "probe", "power", "reactive")
PHASORS = ("vmag", "vang", "imag", "iang")
UNUSED = "unused"  # understood, and of no use here
UNNAMED_SITE = "PMU"
_NAMEABLE = (*SIGNALS, "status", "site", UNUSED)


@dataclass(frozen=True)
class Channel:
    """A column's meaning. The site is empty where the header names none."""

    header: str
    site: str
    quantity: str
    unit: str = ""
    rank: int = 0  # of several columns for one signal, the lowest is read
    native: bool = False
    part: str = ""  # "real" or "imaginary", if it is that of a phasor and not its magnitude
    is_bare: bool = False  # it says 'angle' or 'magnitude', and not of what
    bay: str = ""  # its site, if its header names none


# The quantities that a unit can measure; the first is taken if the name tells nothing.
_MEASURES = {
    "deg": ANGLES,
    "rad": ANGLES,
    "hz": ("freq", "omega"),
    "mhz": ("freq",),
    "rad/s": ("omega",),
    "hz/s": (UNUSED,),
    **dict.fromkeys(("v", "kv"), ("vmag",)),
    **dict.fromkeys(("a", "ka"), ("imag",)),
    **dict.fromkeys(("w", "kw", "mw"), ("power", "probe")),
    **dict.fromkeys(("var", "kvar", "mvar"), ("reactive",)),
}
_UNIT_SPELLINGS = {
    "deg": "degree degrees degs ° grad",
    "rad": "radian radians rads",
    "hz": "hertz",
    "hz/s": "hz/sec hzps",
    "pu": "p.u. p.u",
    "v": "volt volts vrms",
    "kv": "kvrms",
    "a": "arms amp amps ampere amperes",
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "μs usec microsecond microseconds",
    "ns": "nanosecond nanoseconds",
    "days": "d day",
}
_UNITS = {unit: unit for unit in (*_MEASURES, *_UNIT_SPELLINGS)} | {
    spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()
}

# In these patterns a space stands for any punctuation, or none.
_VOLTAGE = r"(?:voltage|volts?|[vu][1p+]?) (?:(?:phase )?(?P<phase>[abc]) )?"
_CURRENT = r"(?:current|i[1p+]?) (?:(?:phase )?(?P<phase>[abc]) )?"
_ANGLE = r"(?:(?:phase )?ang(?:le)?|phase|ph)"
_MAGNITUDE = r"(?:mag(?:nitude)?|rms|m)"
_CLEAR_WORDS = {
    UNUSED: r"rocof|df dt|dfreq|df$|digitals?|time code|time quality",
    "status": r"stat|status(?: flags?| word)?|quality|flags|sf$",
    "probe": r"probe",
    "delta": r"rotor angle|delta",
    "omega": r"omega|spd|(?:rotor )?speed",
    "vang": rf"{_VOLTAGE}{_ANGLE}|vph?a|vap|(?:phase )?ang(?:le)?|theta",
    "iang": rf"{_CURRENT}{_ANGLE}|iph?a|iap",
    "vmag": rf"{_VOLTAGE}{_MAGNITUDE}|vphm|vmp|voltage|mag(?:nitude)?",
    "imag": rf"{_CURRENT}{_MAGNITUDE}|iphm|imp$|current",
    "freq": r"fr[eé]quen(?:cy|z|ce)|fre?q|fq|delta f",
    "power": r"(?:active |real )?power",
    "reactive": r"reactive(?: power)?",
}
_LETTERS = {"freq": "f", "power": "p", "reactive": "q", "vmag": "v", "imag": "i"}
_VOCABULARIES = [
    {
        quantity: re.compile(
            rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])".replace(" ", r"[\W_]{0,3}"), re.I
        )
        for quantity, words in vocabulary.items()
    }
    for vocabulary in (_CLEAR_WORDS, _LETTERS)
]
_SITE_HEADER = re.compile(
    r"(term(inal)?|(sub)?station|pmu|site|device|signal|channel|point|tag)[ _]?(id|name|tag)?"
    r"|idcode",
    re.I,
)
_BARE = re.compile(r"(phase\W*)?ang(le)?|mag(nitude)?", re.I)
_BUS = re.compile(r"\d+\|[^|]*\d\.\d*(\|.*)?")  # number, name and kV, as TSAT writes them
_OPENPDC_PHASOR = re.compile(r"(.+)-P([AM])\d+(?::\w*?([VI])H?)?", re.I)
_OPENPDC_OTHER = re.compile(r"(.+):[A-Z]{3}(F|DF|S)", re.I)  # after a maker's three letters
_TYPE_CODE = re.compile(r"([VI])([PABC10]?)([MA])", re.I)
_PLAIN_TYPES = {"f": "freq", "p": "power", "q": "reactive", "stat": "status", "s": "status"}
_PHASE_RANK = {"a": 1, "b": 2, "c": 2, "0": 3}
_MAX_HEADER_CHARACTERS = 200


def clean(text: str) -> str:
    """One spelling for text that looks the same, with no control characters."""
    text = unicodedata.normalize("NFKC", text[:_MAX_HEADER_CHARACTERS].replace("º", "°"))
    kept = (each for each in text if unicodedata.category(each) != "Cf")
    return " ".join("".join(each if each.isprintable() else " " for each in kept).split())


def known_unit(text: str) -> str:
    return _UNITS.get(text.strip("[]() ").casefold(), "")


def split_unit(header: str) -> tuple[str, str]:
    """'Angle [deg]' and 'angle_deg' give the name and 'deg'."""
    bracketed = re.fullmatch(r"(.*)[\[(]([^\[(]*)[\])]", header)
    if bracketed and (unit := known_unit(bracketed[2])):
        return bracketed[1].strip(), unit
    # A bare letter at the end is more often a phase or a part of the name than a unit.
    trailing = re.fullmatch(
        r"(?:(.*?)(?: in |[ _.:,/-]+))?(\w+/s|p\.u\.?|[^\W_]{2,}|°|s)", header, re.I
    )
    if trailing and (unit := known_unit(trailing[2])):
        return trailing[1] or "", unit
    return header, ""


def describe(header: str, unit: str = "", stated: tuple[str, str] | None = None) -> Channel | None:
    """Read a header, with the unit from a row below it if there is one. None if it is unknown.

    `stated` is the quantity and unit that the user gives to whatever names none.
    """
    name, own_unit = split_unit(re.sub(r"^\[\d+\] ", "", header))  # a historian's point number
    unit = known_unit(unit) or own_unit
    site, dot, quantity = name.rpartition(".")
    if dot and quantity.strip().lower() in SIGNALS:
        return Channel(header, site.strip(), quantity.strip().lower(), unit, native=True)
    if _BUS.fullmatch(name) and not unit:
        return None
    if _SITE_HEADER.fullmatch(name):
        return Channel(header, "", "site")
    if tag := _OPENPDC_PHASOR.fullmatch(name):
        part = "ang" if tag[2].upper() == "A" else "mag"
        return Channel(header, tag[1], (tag[3] or "v").lower() + part, unit)
    if channel := _from_words(header, name, unit, stated[0] if stated else None):
        return channel
    tag = _OPENPDC_OTHER.fullmatch(name)
    return Channel(header, tag[1], _PLAIN_TYPES.get(tag[2].lower(), UNUSED)) if tag else None


def _from_words(header: str, name: str, unit: str, stated: str | None) -> Channel | None:
    possible = _MEASURES.get(unit)
    # A letter among words, as in 'Unit I', says less than the user does.
    for vocabulary in _VOCABULARIES[: 1 if stated and " " in name else 2]:
        found = [
            (match, quantity)
            for quantity, pattern in vocabulary.items()
            if possible is None or quantity in (*possible, UNUSED)
            for match in pattern.finditer(name)
        ]
        if found:
            # The last word wins, as in 'Delta Power Station frequency'; then the longest.
            match, quantity = max(found, key=lambda each: (each[0].end(), -each[0].start()))
            site = trim(f"{trim(name[: match.start()])} {trim(name[match.end() :])}")
            phase = match.groupdict().get("phase") or ""
            rank, is_bare = _PHASE_RANK.get(phase.lower(), 0), bool(_BARE.fullmatch(match[0]))
            return Channel(header, site, quantity, unit, rank, is_bare=is_bare)
    if not possible:
        return None
    if possible == ("imag",):  # a bare 'magnitude' is a voltage's, unless it is in amperes
        name = re.sub(r"(?<![^\W\d_])mag(nitude)?(?![^\W\d_])", "", name, flags=re.I)
    quantity = stated if stated and stated in possible else possible[0]
    return Channel(header, trim(name), quantity, unit, is_bare=quantity != stated)


def trim(site: str) -> str:
    return site.strip(" _.:,-/!#()[]")


def is_type_code(text: str) -> bool:
    return bool(_TYPE_CODE.fullmatch(text)) or text.lower() in _PLAIN_TYPES


def describe_typed(header: str, code: str, unit: str) -> Channel | None:
    """A JSIS column. Its type is F, P, Q, or V or I, a phase (P: positive sequence), M or A."""
    named = describe(header, unit)
    if phasor := _TYPE_CODE.fullmatch(code):
        kind, phase, part = (letter.lower() for letter in phasor.groups())
        if not phase and known_unit(unit) in ("v", "kv", "a", "ka"):
            part = "m"  # VA in volts is phase A, and in degrees the voltage's angle
        quantity, rank = kind + ("mag" if part == "m" else "ang"), _PHASE_RANK.get(phase, 0)
    elif code.lower() in _PLAIN_TYPES:
        quantity, rank = _PLAIN_TYPES[code.lower()], 0
    elif code.lower() in ("r", "d"):
        return Channel(header, "", UNUSED)
    elif in_words := describe(code):
        quantity, rank = in_words.quantity, in_words.rank
    else:
        return named
    if header.lower().endswith(code.lower()) and not header[: -len(code)][-1:].isalpha():
        site = trim(header[: -len(code)])
    else:
        site = named.site if named else header
    return Channel(header, site, quantity, known_unit(unit), rank)


def stated_quantity(option: str | None) -> tuple[str, str] | None:
    """The quantity and the unit in --quantity."""
    if option is None:
        return None
    name, unit = split_unit(clean(option))
    if name.lower() not in SIGNALS:
        raise InputError(f"--quantity is one of {', '.join(SIGNALS)}, not {option!r}")
    return name.lower(), unit


def renamed(header: str, number: int, inferred: Channel | None, job: Job) -> Channel | None:
    """Apply the --column option that gives this column's header or number, if there is one."""
    for option in job.options.columns or ():
        old, equals, new = (clean(part) for part in option.rpartition("="))
        name, unit = split_unit(new)
        site, _, quantity = name.rpartition(".")
        if not equals or quantity.lower() not in _NAMEABLE:
            raise InputError(
                f"--column {option!r} is not HEADER=SITE.QUANTITY, "
                f"where QUANTITY is one of {', '.join(_NAMEABLE)}"
            )
        if is_called(header, number, old):
            job.renamed.add(option)
            channel = Channel(header, site, quantity.lower(), rank=-1)
            return replace(channel, unit=unit or (inferred.unit if inferred else ""))
    return inferred


def is_called(header: str, number: int, wanted: str) -> bool:
    """Whether a user means this column: by its header, with or without the unit, or as '#3'."""
    spellings = (header.casefold(), split_unit(header)[0].casefold(), f"#{number}")
    return clean(wanted).casefold() in spellings
