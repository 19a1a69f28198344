"""Powers that a rig gives in MW. All that follows works in per unit of `grid.base_mva`."""

from collections.abc import Collection
from typing import Any

from hil.control.settings import ControlSettings
from hil.rig.tables import Converter, Grid


def in_per_unit(tables: Any) -> Any:
    """A rig's tables with `limit_mw` as `limit_pu`, and so on. Other mistakes are left to find."""
    if not isinstance(tables, dict):
        return tables
    grid, converters = tables.get("grid"), tables.get("converters")
    base_mva = Grid.model_fields["base_mva"].default
    if isinstance(grid, dict) and _is_positive(grid.get("base_mva")):
        base_mva = grid["base_mva"]
    tables = dict(tables)
    if "control" in tables:
        known = ControlSettings.model_fields
        tables["control"] = _converted(tables["control"], "control", known, base_mva)
    if isinstance(converters, dict):
        tables["converters"] = {
            name: _converted(table, f"converters.{name}", Converter.model_fields, base_mva)
            for name, table in converters.items()
        }
    return tables


def _converted(table: Any, place: str, known: Collection[str], base_mva: float) -> Any:
    if not isinstance(table, dict):
        return table
    converted = dict(table)
    for key, value in table.items():
        twin = key.replace("_mw", "_pu").replace("_MW", "_pu")
        if twin == key or twin not in known:
            continue
        if twin in converted:
            raise ValueError(f"{place} has both {key} and {twin}; keep one")
        if not _is_positive(value):
            raise ValueError(f"{place}.{key}: should be a number above 0, not {value!r:.60}")
        converted[twin] = converted.pop(key) / base_mva
    return converted


def _is_positive(value: Any) -> bool:
    return type(value) in (int, float) and 0 < value < 1e300
