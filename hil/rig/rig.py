"""A rig: the description of one bench, and what the runners make of it."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import tomli_w
from pydantic import Field, field_validator, model_validator

from firmware_bridge.packets.address import shared_packets, with_sizes
from firmware_bridge.plan import Endpoint
from hil.control.hours import time_zone
from hil.control.settings import ControlSettings, ConverterLimits, Setup
from hil.errors import InputError
from hil.pmu import Receiver, Site
from hil.rig.files import find_rig
from hil.rig.megawatts import in_per_unit
from hil.rig.tables import (
    MAX_CONVERTERS,
    MAX_SITES,
    Converter,
    Grid,
    Name,
    PlantTable,
    Runtime,
    Source,
)
from hil.tables import Table, load_toml, parse_tables, read_text

FORMAT_VERSION = 1
_MAX_BYTES = 1_000_000
_A_CASE = "this is a grid case, not a rig; hil init FILE --case CASE writes a rig for it"


class _Origin(NamedTuple):
    name: str
    text: str
    folder: Path


class Rig(Table):
    """Made by `load_rig` or `parse_rig`, so that its text always says the same as its fields."""

    version: Literal[1]
    grid: Grid
    sources: dict[Name, Source] = Field(min_length=1, max_length=2 * MAX_SITES)
    converters: dict[Name, Converter] = Field(min_length=1, max_length=MAX_CONVERTERS)
    control: ControlSettings = ControlSettings.model_validate({})
    plant: PlantTable | None = None
    runtime: Runtime = Runtime()
    _origin: _Origin

    def model_post_init(self, origin: _Origin) -> None:
        self._origin = origin

    @model_validator(mode="before")
    @classmethod
    def _is_a_rig_in_per_unit(cls, tables: Any) -> Any:
        if isinstance(tables, dict) and "machines" in tables and "sources" not in tables:
            raise ValueError(_A_CASE)
        return in_per_unit(tables)

    @field_validator("control")
    @classmethod
    def _time_zone_is_known(cls, control: ControlSettings) -> ControlSettings:
        """Checked here, since a journal's settings must open on a system that lacks the zone."""
        time_zone(control.time_zone)
        return control

    @model_validator(mode="after")
    def _sites_and_sources_fit(self) -> Self:
        names = [site.name for source in self.sources.values() for site in source.sites]
        if not 2 <= len(names) <= MAX_SITES:
            raise ValueError(f"sources must list 2 to {MAX_SITES} sites in all, not {len(names)}")
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"sources list the site {name} {count} times")
        used = {site.source for site in self.sites.values()}
        for name, site in self.sites.items():
            if site.backup and site.backup.source not in self.sources:
                raise ValueError(
                    f"sources.{site.source}.sites: the backup of {name} is on "
                    f"{site.backup.source!r}, but the sources are {', '.join(self.sources)}"
                )
            used |= {site.backup.source} if site.backup else set()
        if idle := [source for source in self.sources if source not in used]:
            raise ValueError(f"sources.{idle[0]} has no sites and is no site's backup")
        return self

    @model_validator(mode="after")
    def _converters_can_do_what_is_asked(self) -> Self:
        packets = shared_packets(self._urls, self.grid.base_mva).values()
        without_q = [name for each in packets for name, at in each.items() if at.reactive is None]
        if self.control.reactive:
            if only := [name for name, each in self.converters.items() if each.reactive_only]:
                raise ValueError(
                    f"converters.{only[0]} is reactive_only; leave out control.reactive"
                )
            if without_q:
                raise ValueError(f"control.reactive needs a reactive_slot in {without_q[0]}'s url")
        return self

    @property
    def _urls(self) -> dict[str, str]:
        return {name: converter.url for name, converter in self.converters.items()}

    @property
    def name(self) -> str:
        return self._origin.name

    @property
    def text(self) -> str:
        return self._origin.text

    @property
    def folder(self) -> Path:
        """Where the relative paths in the rig start."""
        return self._origin.folder

    @cached_property
    def sites(self) -> dict[str, Site]:
        return {
            site.name: site.on(name)
            for name, source in self.sources.items()
            for site in source.sites
        }

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.sites)

    @cached_property
    def setup(self) -> Setup:
        """All that the controller is told."""
        limits = tuple(
            ConverterLimits(name, converter.limit_pu, converter.rate_limit_pu_s)
            for name, converter in self.converters.items()
        )
        grid = self.grid
        rates = grid.frames_per_s, grid.nominal_hz
        return Setup(self.site_names, limits, *rates, self.control, grid.base_mva)

    @property
    def endpoints(self) -> list[Endpoint]:
        urls = with_sizes(self._urls, self.grid.base_mva)
        return [
            Endpoint(
                name,
                urls[name],
                each.mode,
                each.profile,
                self.folder,
                each.reactive_only,
                limit_pu=each.limit_pu,
                reactive_limit_pu=each.limit_pu if self.control.reactive else 0.0,
                rate_limit_pu_s=each.rate_limit_pu_s,
                steady_pu=each.steady_pu,
                commands_per_s=each.commands_per_s or np.inf,
            )
            for name, each in self.converters.items()
        ]

    @property
    def journal_path(self) -> Path | None:
        journal = self.runtime.journal
        if isinstance(journal, bool):
            return Path(f"{self.name}.journal") if journal else None
        return self.folder / Path(journal).expanduser()

    def receiver(self) -> Receiver:
        grid = self.grid
        return Receiver(self.sites, grid.frames_per_s, grid.wait_s, grid.require_sync)

    def changed(self, changes: Mapping[str, Any]) -> "Rig":
        """The rig with other values, given as its file would give them. None removes a key.

        >>> load_rig("kundur").changed({"control": {"armed": False}}).control.armed
        False
        """
        text = tomli_w.dumps(_merged(load_toml(self.text), changes))
        return parse_rig(text, self.name, self.folder)


def _merged(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(tables)
    for key, value in changes.items():
        is_table = isinstance(value, Mapping)
        merged[key] = _merged(tables.get(key, {}), value) if is_table else _plain(value)
    return {key: value for key, value in merged.items() if value is not None}


def _plain(value: Any) -> Any:
    """With numpy's scalars and arrays as the numbers and lists that TOML can hold."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value


def load_rig(name_or_path: str | Path) -> Rig:
    """Read a rig file, or a shipped rig by its name."""
    path = find_rig(name_or_path)
    if path.suffix.lower() in (".raw", ".dyr", ".npz", ".mat"):
        raise InputError(f"{path}: {_A_CASE}")
    text = read_text(path, _MAX_BYTES)
    origin = _Origin(path.stem, text, path.absolute().parent)
    return parse_tables(Rig, text, str(path), FORMAT_VERSION, origin)


def parse_rig(text: str, name: str = "rig", folder: Path = Path()) -> Rig:
    return parse_tables(Rig, text, f"rig {name}", FORMAT_VERSION, _Origin(name, text, folder))
