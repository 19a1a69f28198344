"""Turns a case's machine into the record that the C dynamics read."""

import math
from typing import Any, get_args

from hil.errors import InputError
from hil.plant._native import lib
from hil.plant.case import Dc4b, Exciter, Machine, Sexs, St1a, Stabiliser, StabiliserInput, order

_ORDERS = {
    "classical": lib.PLANT_CLASSICAL,
    "third_order": lib.PLANT_THIRD_ORDER,
    "subtransient": lib.PLANT_SUBTRANSIENT,
}
# The lag through which a third-order machine's saliency acts; see csrc/plant/machine.c.
_DUMMY_COIL_S = 0.03
# Rate feedback around a regulator with no lag would be an algebraic loop.
_LEAST_LOOP_LAG_S = 0.01


def machine_record(machine: Machine, base_mva: float) -> dict[str, Any]:
    """The fields of a `plant_machine`, all but its setpoints."""
    keys = {"h", "d", "ra", "xl", "xd", "xd1", "xq", "xq1", "td01", "td02", "tq01", "tq02"}
    record = machine.model_dump(include=keys, exclude_none=True)
    record |= {"order": _ORDERS[machine.model], "online": 1, "rating_pu": machine.mva / base_mva}
    try:
        if machine.model == "subtransient":
            record["x_source"] = machine.x2
            # For a machine, PSS/E's "exponential" is a power of the flux.
            shape = (
                lib.PLANT_POWER_LAW if machine.saturation == "exponential" else lib.PLANT_QUADRATIC
            )
            record["saturation"] = _saturation(1.0, machine.s10, 1.2, machine.s12, shape)
            if machine.salient:
                record |= {"salient": 1, "xq1": machine.xq}
        else:
            record |= {"x_source": machine.xd1, "xq1": machine.xd1, "tq01": _DUMMY_COIL_S}
        if machine.exciter:
            record["exciter"] = _exciter_record(machine.exciter)
    except (ValueError, OverflowError) as error:
        raise InputError(f"machine {machine.name}: {error}") from error
    if machine.stabiliser:
        record["stabiliser"] = _stabiliser_record(machine.stabiliser)
    if machine.governor:
        record["governor"] = machine.governor.model_dump()
    return record


def _stabiliser_record(stabiliser: Stabiliser) -> dict[str, Any]:
    """The filter's zeros must go with a section that has as many poles."""
    s = stabiliser
    low, high = sorted([(s.a1, s.a2), (s.a3, s.a4)], key=lambda section: order(*section))
    if order(s.a5, s.a6) > order(*high):
        low, high = (0, 0), (s.a1 + s.a3, s.a1 * s.a3)
    sections = dict(zip(("a1", "a2", "a3", "a4"), (*low, *high), strict=True))
    return s.model_dump() | sections | {"input": get_args(StabiliserInput).index(s.input)}


def _exciter_record(exciter: Exciter) -> dict[str, Any]:
    if isinstance(exciter, Sexs):
        lead_lag = {"tc": exciter.ta, "tb": exciter.tb}
        limits = {"vrmin": exciter.emin, "vrmax": exciter.emax}
        return {"kind": lib.PLANT_SEXS, "ka": exciter.k, "ta": exciter.te, **lead_lag, **limits}
    record = exciter.model_dump(exclude={"model", "e1", "se1", "e2", "se2"})
    if isinstance(exciter, St1a):
        lag_s = exciter.ta or (_LEAST_LOOP_LAG_S if exciter.kf else 0.0)
        return record | {"kind": lib.PLANT_ST1A, "ta": lag_s}
    points = (exciter.e1, exciter.se1, exciter.e2, exciter.se2)
    shape = lib.PLANT_EXPONENTIAL if exciter.saturation == "exponential" else lib.PLANT_QUADRATIC
    return record | {
        "kind": lib.PLANT_DC,
        "kp": exciter.kp if isinstance(exciter, Dc4b) else 1.0,
        "bus_fed": exciter.model != "DC1A",
        "saturation": _saturation(*points, shape),
    }


def _saturation(x1: float, se1: float, x2: float, se2: float, shape: int) -> dict[str, float]:
    """The `plant_saturation` curve through two points."""
    (x1, se1), (x2, se2) = sorted([(x1, se1), (x2, se2)])
    if x1 == 0 or se2 == 0:
        return {}
    if x1 == x2 or se1 * x1 >= se2 * x2 or (shape != lib.PLANT_QUADRATIC and se1 == 0):
        raise ValueError(f"no saturation curve rises through ({x1}, {se1}) and ({x2}, {se2})")
    if shape == lib.PLANT_POWER_LAW:
        knee = math.log(se2 / se1) / math.log(x2 / x1)
        return {"shape": shape, "gain": se1 / x1**knee, "knee": knee}
    if shape == lib.PLANT_EXPONENTIAL:
        knee = math.log(se2 / se1) / (x2 - x1)
        return {"shape": shape, "gain": se1 * math.exp(-knee * x1), "knee": knee}
    ratio = math.sqrt(se1 * x1 / (se2 * x2))
    knee = (x1 - ratio * x2) / (1 - ratio)
    return {"gain": se2 * x2 / (x2 - knee) ** 2, "knee": knee}
