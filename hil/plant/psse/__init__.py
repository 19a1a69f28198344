"""Joins a PSS/E raw file and its dyr file into a case."""

from collections import Counter
from pathlib import Path

from pydantic import ValidationError

from hil.errors import InputError
from hil.plant.case import FORMAT_VERSION, Case
from hil.plant.psse.dyr import MODELS, Values, read_models
from hil.plant.psse.raw import Generator, PowerFlow

# PSS/E takes a classical machine with no inertia for an infinite bus.
_INFINITE_INERTIA_S = 1e6
_NAMED = 4
_REACTANCES = ("xl", "xd", "xq", "xd1", "xq1", "x2")


def import_case(raw: Path, raw_text: str, dyr: Path, dyr_text: str, skip_unknown: bool) -> Case:
    table = _case_table(raw, raw_text, dyr, dyr_text, skip_unknown)
    try:
        return Case.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        # Positions in our tables mean nothing to the files' author, but a machine's name does.
        match first["loc"]:
            case ("machines", int(row), *keys):
                place = [table["machines"][row]["name"], *keys]
            case location:
                place = list(location)
        if first["type"] == "too_long":
            what = first["loc"][0]
            raise InputError(
                f"{raw} has {len(table[str(what)]):,} {what}, and the emulator takes at most "
                f"{first['ctx']['max_length']:,}. Reduce the grid, or export a linear case"
            ) from None
        if first["type"] == "too_short" and len(table["machines"]) < 2:
            raise InputError(f"{raw} with {dyr.name} has fewer than two machines") from None
        parts = [f"{raw} with {dyr.name}", " ".join(map(str, place)), first["msg"]]
        raise InputError(": ".join(filter(None, parts)).replace("Value error, ", "")) from None


def _case_table(raw: Path, raw_text: str, dyr: Path, dyr_text: str, skip_unknown: bool) -> Values:
    flow = PowerFlow(raw_text, str(raw))
    units, lacking = read_models(dyr_text, str(dyr))
    notes = []
    if lacking:
        counted = ", ".join(f"{name} ({count})" for name, count in Counter(lacking).most_common())
        if not skip_unknown:
            raise InputError(
                f"{dyr} has models that the emulator lacks: {counted}. It has "
                f"{', '.join(MODELS)}. Set skip_unknown to run without the others, or export "
                "a linear case from your own simulator"
            )
        notes.append(f"left out these models: {counted}")

    machines, fixed = [], []
    units_at = Counter(generator.bus for generator in flow.generators)
    for generator in flow.generators:
        name = f"G{generator.bus}" + (f"_{generator.unit}" if units_at[generator.bus] > 1 else "")
        parts = units.get((generator.bus, generator.unit), {})
        if "machine" in parts:
            machines.append(_machine(name, generator, parts))
        elif skip_unknown:
            flow.add_shunt(generator.bus, -generator.power_pu.conjugate() / generator.voltage_pu**2)
            fixed.append(name)
        else:
            raise InputError(
                f"{dyr} has no machine model for unit {generator.unit!r} at bus {generator.bus}. "
                "Set skip_unknown to make it a fixed admittance"
            )
    if len(fixed) == 1:
        notes.append(f"{fixed[0]} has no machine model and became a fixed admittance")
    elif fixed:
        notes.append(f"{_some(fixed)} have no machine model and became fixed admittances")
    if idle := [
        each["name"] for each in machines if "stabiliser" in each and "exciter" not in each
    ]:
        notes.append(f"the stabilisers of {_some(idle)} do nothing, as they have no exciter")
    if len(flow.swing_buses) != 1:
        raise InputError(f"{raw} has {len(flow.swing_buses)} swing buses; the emulator needs one")
    return {
        "version": FORMAT_VERSION,
        "name": raw.stem,
        "source": f"{raw.name} and {dyr.name}",
        "notes": notes,
        "base_mva": flow.base_mva,
        "nominal_hz": flow.nominal_hz,
        "slack_bus": flow.swing_buses[0],
        "buses": list(flow.buses.values()),
        "branches": flow.branches,
        "loads": flow.loads,
        "shunts": flow.shunts,
        "machines": machines,
    }


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _machine(name: str, generator: Generator, parts: Values) -> Values:
    machine = {"xd1": generator.source_impedance.imag} | parts["machine"]
    machine["h"] = machine["h"] or _INFINITE_INERTIA_S
    # A step-up transformer in the generator's record is in series with the stator.
    machine["ra"] = (generator.source_impedance + generator.step_up_impedance).real
    for key in machine.keys() & _REACTANCES:
        machine[key] += generator.step_up_impedance.imag
    controls = {part: table for part, table in parts.items() if part != "machine"}
    point = {"bus": generator.bus, "p": generator.power_pu.real, "v": generator.voltage_pu}
    return {"name": name, "mva": generator.mva, **point, **machine, **controls}
