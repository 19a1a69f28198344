"""Reads the models of a PSS/E dyr file into the tables of a case's machines."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, get_args

from hil.errors import InputError
from hil.plant.case import UNLIMITED, StabiliserInput
from hil.plant.psse.records import Record, split_fields

Values = dict[str, Any]


class Model(NamedTuple):
    """`fields` are the record's numbers in order; those that start with _ are not kept."""

    part: str
    fields: str
    convert: Callable[[Values], Values | str]
    """Gives our table, or describes a form of the model that we lack."""


def _salient_pole(values: Values) -> Values:
    """A round rotor whose q axis has no transient winding."""
    return values | {"xq1": values["xq"], "tq01": 1.0}


def _sexs(values: Values) -> Values:
    return values | {"model": "SEXS", "ta": values["_ratio"] * values["tb"]}


def _static(values: Values) -> Values:
    return values | {"model": "ST1A", "tf": values["tf"] or 1.0}


def _rotating(model: str) -> Callable[[Values], Values]:
    def convert(values: Values) -> Values:
        # A ceiling of zero asks PSS/E to choose one.
        limits = {} if values["vrmax"] else {"vrmin": -UNLIMITED, "vrmax": UNLIMITED}
        filters = {key: values[key] or 0.01 for key in ("tf", "td") if key in values}
        return values | {"model": model} | limits | filters

    return convert


def _stab1(values: Values) -> Values:
    leads = {"t1": values["_ratio1"] * values["t2"], "t3": values["_ratio2"] * values["t4"]}
    return values | leads | {"vsmin": -values["vsmax"]}


def _ieeest(values: Values) -> Values | str:
    inputs = get_args(StabiliserInput)  # in the order of PSS/E's codes
    if values["_input"] not in range(1, len(inputs) + 1):
        return f"with input code {values['_input']:g}"
    signal = inputs[int(values["_input"]) - 1]
    if signal in ("frequency", "voltage", "voltage_rate") and values["_is_remote"]:
        return "with a remote input"
    if not values["tw"]:
        return "with T6 = 0"
    # T5 = 0 stands for a numerator of 1, and a cut-off of 0 for none.
    gain = values["_ks"] * (values["_t5"] / values["tw"] or 1)
    rest = {"input": signal, "low_pass": not values["_t5"], "vcu": values["vcu"] or UNLIMITED}
    return values | {"k": gain} | rest


_DC = "tr ka ta tb tc vrmax vrmin ke te kf tf _switch e1 se1 e2 se2"
_DC4B = "_oel _uel tr kp ki kd td vrmax vrmin ka ta ke te kf tf _vemin e1 se1 e2 se2"
_ST1A = "_uel _vos tr vimax vimin tc tb tc1 tb1 ka ta vamax vamin vrmax vrmin kc kf tf klr ilr"
_IEEEST = "_input _bus a1 a2 a3 a4 a5 a6 t1 t2 t3 t4 _t5 tw _ks vsmax vsmin vcu vcl"
_ROUND = "td01 td02 tq01 tq02 h d xd xq xd1 xq1 x2 xl s10 s12"
_SALIENT = "td01 td02 tq02 h d xd xq xd1 x2 xl s10 s12"
_EXPONENTIAL = {"saturation": "exponential"}
MODELS = {
    "GENCLS": Model("machine", "h d", lambda values: values | {"model": "classical"}),
    "GENROU": Model("machine", _ROUND, dict),
    "GENROE": Model("machine", _ROUND, lambda values: values | _EXPONENTIAL),
    "GENSAL": Model("machine", _SALIENT, _salient_pole),
    "GENSAE": Model("machine", _SALIENT, lambda values: values | _EXPONENTIAL | {"salient": True}),
    "SEXS": Model("exciter", "_ratio tb k te emin emax", _sexs),
    "ESST1A": Model("exciter", _ST1A, _static),
    "EXST1": Model("exciter", "tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf", _static),
    "ESDC1A": Model("exciter", _DC, _rotating("DC1A")),
    "IEEEX1": Model("exciter", _DC, _rotating("DC1A")),
    "IEEET1": Model("exciter", _DC.replace(" tb tc", ""), _rotating("DC1A")),
    "ESDC2A": Model("exciter", _DC, _rotating("DC2A")),
    "EXDC2": Model("exciter", _DC, _rotating("DC2A")),
    "DC4B": Model("exciter", _DC4B, _rotating("DC4B")),
    "ESDC4B": Model("exciter", _DC4B, _rotating("DC4B")),
    "STAB1": Model("stabiliser", "k tw _ratio1 t2 _ratio2 t4 vsmax", _stab1),
    "IEEEST": Model("stabiliser", _IEEEST, _ieeest),
    "TGOV1": Model("governor", "r t1 vmax vmin t2 t3 dt", dict),
}


def read_models(text: str, name: str) -> tuple[dict[tuple[int, str], Values], list[str]]:
    """Each (bus, unit)'s tables by part, and a name for every record whose model we lack."""
    units: dict[tuple[int, str], Values] = {}
    lacking = []
    for record in _records(text, name):
        kind = record.text(1).upper()
        if kind not in MODELS:
            # A user-written model has its own name after the unit.
            lacking.append(record.text(3 if kind.startswith("USR") else 1)[:20])
        elif isinstance(table := _table(record, kind), str):
            lacking.append(f"{kind} {table}")
        else:
            parts = units.setdefault((record.bus(0), record.text(2).upper()), {})
            if MODELS[kind].part in parts:
                raise record.error(f"a second {MODELS[kind].part} for one unit")
            parts[MODELS[kind].part] = table
    return units, lacking


def _table(record: Record, kind: str) -> Values | str:
    keys, given = MODELS[kind].fields.split(), len(record.fields) - 3
    if given != len(keys):
        raise record.error(f"{kind} takes {len(keys)} numbers, but has {max(given, 0)}")
    values: Values = {key: record.number(3 + at) for at, key in enumerate(keys)}
    values["_is_remote"] = values.get("_bus", 0) not in (0, record.bus(0))
    table = MODELS[kind].convert(values)
    if isinstance(table, str):
        return table
    return {key: value for key, value in table.items() if not key.startswith("_")}


def _records(text: str, name: str) -> Iterator[Record]:
    pending: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith("@!"):
            continue
        if not pending:
            place = f"{name}, line {number}"
        fields, ended = split_fields(line)
        pending += fields
        if ended:
            if len(pending) > 1:
                yield Record(place, pending)
            pending = []
    if len(pending) > 1:
        raise InputError(f"{place}: the record does not end with a slash")
