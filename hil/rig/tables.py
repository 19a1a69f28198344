"""The tables of a rig file. docs/rigs.md documents each key."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from firmware_bridge.links.address import Address
from firmware_bridge.packets.address import POWER_ONLY, is_packets, parse_packets
from hil.plant.settings import Settings
from hil.pmu import Site, parse_endpoint
from hil.tables import Table

MAX_SITES = 200
MAX_CONVERTERS = 32


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable() or len(name) > 64:
        raise ValueError(f"a name must be 1 to 64 printable characters, not {name!r:.80}")
    return name


Name = Annotated[str, AfterValidator(_printable)]


class Grid(Table):
    nominal_hz: Literal[50, 60]
    frames_per_s: int = Field(ge=10, le=120)
    base_mva: float = Field(default=100.0, gt=0)
    wait_s: float = Field(default=0.04, ge=0, le=1)
    require_sync: bool = True


class Channel(Table):
    """Where in a stream a site is found."""

    station: str | int | None = None
    phasor: str | None = None

    @field_validator("station", mode="before")
    @classmethod
    def _name_or_id(cls, station: object) -> object:
        if type(station) not in (str, int):
            raise ValueError(f"must be a station's name or its id code, not {station!r:.60}")
        return station

    def located(self, name: str, source: str, backup: Site | None = None) -> Site:
        return Site(source, name if self.station is None else self.station, self.phasor, backup)


class Backup(Channel):
    source: str


class SiteTable(Channel):
    name: Name
    backup: Backup | None = None

    def on(self, source: str) -> Site:
        backup = self.backup.located(self.name, self.backup.source) if self.backup else None
        return self.located(self.name, source, backup)


def _name_alone(site: object) -> object:
    return {"name": site} if isinstance(site, str) else site


class Source(Table):
    """One C37.118 stream: a PMU or a concentrator."""

    url: str
    sites: tuple[Annotated[SiteTable, BeforeValidator(_name_alone)], ...] = ()

    @field_validator("url")
    @classmethod
    def _is_an_address(cls, url: str) -> str:
        parse_endpoint(url)
        return url


class Converter(Table):
    url: str
    mode: Literal["gains", "power"] = "gains"
    profile: str | None = None
    limit_pu: float = Field(gt=0, le=1000)
    rate_limit_pu_s: float = Field(default=20.0, ge=1e-3, le=1e6)
    steady_pu: float = Field(default=0.0, ge=-1000, le=1000)
    commands_per_s: float | None = Field(default=None, ge=2)
    reactive_only: bool = False
    emulate: Literal["software", "qemu", "external"] = "software"
    output: str | None = None
    output_profile: str | None = None
    feed: str | None = None

    @field_validator("url", "output", "feed")
    @classmethod
    def _is_an_address(cls, url: str) -> str:
        Address(url, Path())
        if is_packets(url):
            parse_packets(url)
        return url

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if is_packets(self.url) and (self.mode != "power" or self.profile):
            raise ValueError(POWER_ONLY)
        if self.reactive_only and self.mode != "power":
            raise ValueError('reactive_only needs mode = "power"')
        if self.emulate != "external" and (self.output or self.output_profile):
            raise ValueError('output is read only with emulate = "external"')
        if self.feed and not is_packets(self.feed):
            raise ValueError("feed must be a udp:// or tcp:// address of packets")
        return self

    @model_validator(mode="after")
    def _profile_needs_power_mode(self) -> Self:
        if self.profile and self.mode != "power":
            raise ValueError('a converter with a profile takes no gains; set mode = "power"')
        if self.steady_pu and not self.profile:
            raise ValueError("steady_pu needs a profile; other converters add to their own power")
        return self


class PlantTable(Settings):
    """The simulated grid. The controller is told none of this."""

    case: str | None = None
    """None for a plant that is given to `run_rig`."""
    dyr: str | None = None
    skip_unknown: bool = False
    pmu_delay_s: float = Field(default=0.0, ge=0, le=2)
    fault_bus: int | None = None

    @model_validator(mode="after")
    def _nothing_is_said_twice(self) -> Self:
        for table, key, home in (
            ("pmus", "rate", "grid.frames_per_s"),
            ("pmus", "machines", "the sites"),
            ("frequency", "nominal_hz", "grid.nominal_hz"),
        ):
            if key in getattr(self, table).model_fields_set:
                raise ValueError(f"leave out {table}.{key}; it follows {home}")
        return self


class Runtime(Table):
    priority: int | None = Field(default=None, ge=1, le=99)
    cpu: int | None = Field(default=None, ge=0, le=4095)
    converter_timeout_s: float | None = Field(default=None, gt=0, le=2)
    job_timeout_s: float = Field(default=300.0, ge=1)
    journal: str | bool = True
    journal_limit_mb: int = Field(default=2000, ge=1)
