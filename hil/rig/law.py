"""Reads a law that `hil design` or `hil export` wrote, and checks that it fits a rig.

Those files hold the law as a linear system. Its gains are in its direct term, and they are taken
only if the controller's own law with those gains answers exactly as the file's system does.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import isfinite, tau
from pathlib import Path
from typing import Any

import numpy as np

from hil.arrays import Floats
from hil.control.settings import Setup
from hil.design.law import Gains, StateSpace, channel_names, filtered_law, signal_filter
from hil.design.outcome import Design, Margins
from hil.errors import InputError
from hil.identify.mode import Mode, least_damped
from hil.tables import read_text

NEWEST_VERSION = 1
MAX_BYTES = 64_000_000
AMBIENT_SHARE = 0.5
"""A law may spend this share of a limit on ambient swings, rms. Beyond it, it would often clip."""
_SAME = 1e-4
"""Leaves room for a file that another program has rounded."""
_COMPARED_S = 10.0
_WHAT_IT_TAKES = "give a file from hil design --out or hil export"


def read_law(path: Path, setup: Setup) -> Design:
    """Of an export's designs, the one that was installed is taken, or else the last."""
    if setup.control.method == "paper":
        raise InputError('a rig with control.method = "paper" takes no law from a file')
    path = path / "designs.json" if path.is_dir() else path
    tree = _tree(path)
    try:
        law = _chosen(tree)
        design = _with_evidence(_gains(law["controller"], setup), law, setup)
        _check_effort(design, setup)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path} is no law: it has no {error}; {_WHAT_IT_TAKES}") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is no law, or is damaged: {str(error)[:100]}") from None
    return design


def _tree(path: Path) -> Any:
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path}: give the designs.json that hil export wrote beside it")
    try:
        return json.loads(read_text(path, MAX_BYTES).replace("\N{NO-BREAK SPACE}", " "))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}); {_WHAT_IT_TAKES}") from None


def _chosen(tree: Any) -> Mapping[str, Any]:
    if not isinstance(tree, dict):
        raise InputError(f"this is no law; {_WHAT_IT_TAKES}")
    if "version" in tree and (version := _number(tree, "version")) > NEWEST_VERSION:
        raise InputError(f"it has format version {version:g}; this release reads {NEWEST_VERSION}")
    if tree.get("accepted") is False:
        raise InputError(f"it holds no law, as the design was refused: {tree.get('reason')!s:.200}")
    if "designs" not in tree:
        return tree
    if not tree["designs"]:
        raise InputError("the run that it was exported from made no design")
    law = [tree["designs"][-1], *(each for each in tree["designs"] if each["installed"])][-1]
    powers = zip(tree["converters"], law.get("power_rms_pu", ()), strict=False)
    return law | {"power_rms_pu": {name: rms for name, rms in powers if rms is not None}}


def _number(holder: Any, key: str | int) -> float:
    value = holder[key]
    with suppress(TypeError, ValueError):
        if isfinite(float(value)):
            return float(value)
    name = key if isinstance(key, str) else "an interval's end"
    raise InputError(f"{name} should be a finite number, not {value!r:.40}")


def _gains(controller: Mapping[str, Any], setup: Setup) -> Gains:
    step_s = _number(controller, "dt")
    if not abs(step_s / setup.step_s - 1) < 1e-3:
        rate = f"{1 / step_s:.4g}" if step_s > 0 else "no"
        raise InputError(
            f"the law was designed at {rate} frames/s, and the rig runs at {setup.frames_per_s}; "
            "design it from a test at the rig's rate"
        )
    columns = _places(controller["inputs"], _inputs(setup), "input")
    rows = _places(controller["outputs"], channel_names(setup.goal.converters), "output")
    law = StateSpace(step_s, *(np.array(controller[name], float, ndmin=2) for name in "ABCD"))
    if law.D.shape != (len(rows), len(columns)):
        raise InputError("D must have a row for each output and a column for each input")
    gain = law.D / signal_filter(step_s).D[0, 0]
    if not _alike(law, filtered_law(gain, step_s)):
        raise InputError("its A, B, C and D are not gains behind this controller's filter")
    whole = np.zeros((2 * len(setup.converters), 2 * len(setup.sites)))
    whole[np.ix_(rows, columns)] = gain
    angle, speed = np.hsplit(whole, 2)
    if any((abs(k.sum(axis=1)) > _SAME * abs(k).sum(axis=1)).any() for k in (angle, speed)):
        raise InputError("its gains do not add up to zero over the sites, as this controller's do")
    (speed, reactive), (angle, reactive_angle) = np.vsplit(speed, 2), np.vsplit(angle, 2)
    if reactive_angle.any():
        raise InputError("it commands reactive power from angles, which this controller cannot")
    if reactive.any() and not setup.control.reactive:
        raise InputError("it commands reactive power, but the rig's control.reactive is false")
    if angle.any() and setup.control.feedback == "speeds":
        raise InputError('it has gains on angles, but the rig\'s control.feedback is "speeds"')
    return Gains(speed * setup.nominal_hz, angle.copy(), reactive * setup.nominal_hz)


def _inputs(setup: Setup) -> list[str]:
    return [f"{site}.{quantity}" for quantity in ("vang", "freq") for site in setup.sites]


def _places(names: Sequence[str], known: list[str], kind: str) -> list[int]:
    """A law may leave out some of the rig's sites and converters, and take them in any order."""
    for name in names:
        if name.endswith((".delta", ".omega")):
            raise InputError(f"its input {name} is a rotor's, and PMUs give .vang and .freq")
        if name not in known:
            things = ", ".join(each.removesuffix(".vang") for each in known[: len(known) // 2])
            whose = "sites" if kind == "input" else "converters"
            raise InputError(f"its {kind} {name!r:.80} is none of the rig's {whose} ({things})")
    if len(set(names)) < len(names):
        raise InputError(f"it names an {kind} twice")
    return [known.index(name) for name in names]


def _alike(one: StateSpace, other: StateSpace) -> bool:
    """By their answers to a pulse, which do not depend on how the states were chosen."""

    def pulse_response(law: StateSpace) -> Floats:
        answers, state = [law.D], law.B
        for _ in range(round(_COMPARED_S / law.dt)):
            answers.append(law.C @ state)
            state = law.A @ state
        return np.array(answers)

    if len(one.A) > 4 * len(other.A):
        return False
    with np.errstate(all="ignore"):
        ours, theirs = pulse_response(other), pulse_response(one)
        return bool((np.abs(theirs - ours) <= _SAME * np.abs(ours).max()).all())


def _with_evidence(gains: Gains, law: Mapping[str, Any], setup: Setup) -> Design:
    """As the file gives it. None of it is taken for a measurement of this grid."""
    modes = [
        Mode(_number(each, "frequency_hz"), _number(each, "damping_ratio"), (low, high), {})
        for each in law.get("closed_modes") or law.get("modes") or []
        for low, high in [[_number(each["damping_interval"], end) for end in (0, 1)]]
    ]
    keys = ("gain_factor", "more_delay_s", "less_delay_s")
    margins = Margins(*(_number(law["margins"], key) for key in keys))
    powers = law.get("power_rms_pu", {})
    return Design(
        gains,
        modes,
        margins,
        reach=[],
        power_rms_pu={name: _number(powers, name) for name in powers},
        loop_delay_s=_number(law, "loop_delay_s") if law.get("loop_delay_s") else None,
        shortfall=None,
        model=StateSpace(setup.step_s, *np.zeros((4, 0, 0))),
    )


def _check_effort(design: Design, setup: Setup) -> None:
    at_hz = least_damped(design.modes).frequency_hz if design.modes else 0.0
    for converter in setup.converters:
        rms_pu, name = design.power_rms_pu.get(converter.name, 0.0), converter.name
        for need, limit, unit in (
            (rms_pu, converter.limit_pu, "pu"),
            (tau * at_hz * rms_pu, converter.rate_limit_pu_s, "pu/s"),
        ):
            if need > AMBIENT_SHARE * limit:
                raise InputError(
                    f"on ambient swings alone it asks {need:.3g} {unit} rms of converter {name}, "
                    f"whose limit is {limit:g} {unit}; design it for a lower --limit"
                )
