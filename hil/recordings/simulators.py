"""The channel names of PSS/E and the variable names of PowerFactory."""

import re

from hil.recordings.names import UNUSED, Channel, describe, split_unit

# PSS/E gives a speed or a frequency as its deviation, in pu.
DEVIATION = "pu deviation"
_PSSE = re.compile(
    r"(?:\d+ ?- ?)?(?P<code>[A-Z]{3,4}) ?(?P<bus>\d+) ?"
    r"(?:\[(?P<name>.*?) *\d+\.\d* *\] ?'?(?P<machine>\w{0,2}) ?'?"
    r"|(?P<branch>TO \d+ CKT.*?))(?: : .*)?",
    re.I,
)
_PSSE_CODES = {
    "ANGL": ("vang", "deg"),
    "SPD": ("omega", DEVIATION),
    "FREQ": ("freq", DEVIATION),
    "VOLT": ("vmag", "pu"),
    "ETRM": ("vmag", "pu"),
    "POWR": ("power", ""),
    "VARS": ("reactive", ""),
}
POWERFACTORY_TIME = re.compile(r"b:tnow.*|time in s", re.I)
_POWERFACTORY = re.compile(r"[a-z]:(\w+)(:\w+)?(?: in .*)?")
_POWERFACTORY_VARIABLES = {
    "freq": "fehz fe Fmeas fmeas",
    "omega": "speed xspeed",
    "delta": "firel firot fipol phi dfrot",
    "vang": "phiu phiu1 phiurel",
    "vmag": "u u1 ut U U1 Ul U1l",
    "iang": "phii phii1",
    "imag": "i i1 I I1 cur1",
    "power": "P P1 Psum pgt",
    "reactive": "Q Q1 Qsum",
}
_POWERFACTORY_QUANTITIES = {
    variable: quantity
    for quantity, variables in _POWERFACTORY_VARIABLES.items()
    for variable in variables.split()
}


def describe_psse(header: str) -> Channel | None:
    """Such as 'SPD 101[NORTH 21.600]1': a code, a bus with its name and kV, and a machine's id."""
    found = _PSSE.fullmatch(header)
    if not found:
        return None
    quantity, unit = _PSSE_CODES.get(found["code"].upper(), (UNUSED, ""))
    machine = found["machine"] or ""
    parts = (found["bus"], found["name"] or found["branch"], "" if machine == "1" else machine)
    site = " ".join(filter(None, parts)).strip()
    return Channel(header, site, "delta" if machine and quantity == "vang" else quantity, unit)


def describe_owned(owner: str, variable: str, unit: str) -> Channel | None:
    """A column under two headers: an element, such as 'Grid\\Bus 1.ElmTerm', and its variable."""
    site = re.sub(r"\.(Elm|Sta)\w+$", "", owner.rpartition("\\")[2])
    header = f"{site} {variable}"
    name, own_unit = split_unit(variable)
    if code := _POWERFACTORY.fullmatch(name):
        quantity = _POWERFACTORY_QUANTITIES.get(code[1])
        phase = {":A": 1, ":B": 2, ":C": 2}.get(code[2], 0)
        return Channel(header, site, quantity, own_unit, phase) if quantity else None
    if not (channel := describe(variable, unit)):
        return None
    # 'Speed' goes before 'Speed Deviation', and 'Voltage' before 'Excitation Voltage'.
    return Channel(header, site, channel.quantity, channel.unit, channel.rank + bool(channel.site))


def is_simulated(headers: list[str]) -> bool:
    """Such a program shortens its steps at events, so its times may be uneven."""
    return any(POWERFACTORY_TIME.fullmatch(each) or _PSSE.fullmatch(each) for each in headers)
