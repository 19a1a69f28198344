"""Writes a plan out as a rig that `hil demo` runs."""

import os
import textwrap
from pathlib import Path

from hil.commissioning.planning import INTER_AREA_HZ, PROBE_SHARE, Plan
from hil.commissioning.starter import quoted
from hil.identify.mode import BAND_HZ
from hil.plant.loading import shipped_cases
from hil.rig.rig import parse_rig

_FIRST_PORT = 5020
_TEXT = """\
# Planned by hil init from the grid's model, which the controller is never told. Try it: hil demo
{notes}version = 1

[grid]
nominal_hz = {nominal_hz:.0f}
frames_per_s = {rate:.0f}
base_mva = {base_mva:.10g}

# A site is a machine's terminal. For a PMU at bus 7, add "N7".
[sources.pdc]
url = "tcp://127.0.0.1:4712"
sites = [
{sites}]

# To move or resize a converter, change it here and under [plant].
[converters]
{converters}
[control]
armed = true
band_hz = [{band[0]:g}, {band[1]:g}]  # the modes that the target applies to
probe_rms_mw = {probe_mw:.3g}

[plant]
{plant}
loads = {{ share = 0.01, correlation_s = 1.0 }}
pmu_delay_s = 0.06
link_delay_s = 0.04
"""


def planned_text(plan: Plan, grid: str, dyr: Path | None, folder: Path) -> str:
    rated = [(each, each.rating_pu) for each in plan.converters if each.rating_pu]
    converters = [
        f'{quoted(each.name)} = {{ url = "modbus-tcp://127.0.0.1:{port}", '
        f"limit_mw = {rating_pu * plan.base_mva:.6g}, "
        f"rate_limit_mw_s = {20 * rating_pu * plan.base_mva:.6g} }}\n"
        for port, (each, rating_pu) in enumerate(rated, _FIRST_PORT)
    ]
    plant = [f"case = {quoted(grid if grid in shipped_cases() else _from(folder, Path(grid)))}"]
    plant += [f"dyr = {quoted(_from(folder, dyr))}"] if dyr else []
    plant += ["skip_unknown = true"] * plan.skips_models
    if (first_bus := rated[0][0].bus) is not None:
        tables = [f"    {{ bus = {each.bus}, limit_pu = {pu:.6g} }}," for each, pu in rated]
        plant += ["converters = [", *tables, "]", f"fault_bus = {first_bus}"]
    is_inter_area = all(hz < INTER_AREA_HZ for hz, _ in plan.aimed)
    notes = [
        line for note in plan.notes for line in textwrap.wrap(quoted(f"Note: {note}")[1:-1], 98)
    ]
    text = _TEXT.format(
        notes="".join(f"# {line}\n" for line in notes),
        nominal_hz=plan.nominal_hz,
        rate=plan.nominal_hz / 2,
        base_mva=plan.base_mva,
        sites="".join(f"    {quoted(site.name)},\n" for site in plan.sites if site.chosen),
        converters="".join(converters),
        band=(BAND_HZ[0], INTER_AREA_HZ) if is_inter_area else BAND_HZ,
        probe_mw=PROBE_SHARE * max(rating_pu for _, rating_pu in rated) * plan.base_mva,
        plant="\n".join(plant),
    )
    parse_rig(text, "for this grid")
    return text


def _from(folder: Path, path: Path) -> str:
    """Relative if the file is in or near the rig's folder, so that the two can move together."""
    relative = os.path.relpath(path.resolve(), folder.resolve())
    return str(path.resolve()) if relative.startswith("../..") else relative
