"""A rig's simulated grid, wired to the rig's streams and converters."""

import math
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hil.arrays import quick_index
from hil.bench.outages import Out, Outages
from hil.design.law import Gains
from hil.errors import InputError
from hil.plant import (
    ConverterOutage,
    Emulator,
    Event,
    Linear,
    Measurement,
    Modes,
    Plant,
    PmuOutage,
    TopsPlant,
    closed_loop_modes,
    load_case,
    open_loop_modes,
)
from hil.plant.linear_case import SUFFIXES, load_linear_case
from hil.plant.linear_plant import LinearPlant
from hil.plant.loading import shipped_cases
from hil.plant.outside import OutsidePlant
from hil.pmu import Configuration, Phasor, Site, Station, StreamEncoder, parse_endpoint
from hil.rig.rig import Rig
from hil.rig.tables import PlantTable

TOPS_CASE = "tops-ieee39"

Emulated = Emulator | LinearPlant | TopsPlant


class Report(NamedTuple):
    """What the PMUs say of one instant. Arrays run over the plant's sites."""

    index: int  # type: ignore[assignment]
    """Frames since the epoch."""
    measurement: Measurement
    stat: np.ndarray | None = None
    time_quality: int = 0


class Stream:
    """One source of the rig, with a station for each site that the rig seeks on it."""

    def __init__(self, rig: Rig, source: str, plant_sites: tuple[str, ...]) -> None:
        sought = {
            name: place
            for name, site in rig.sites.items()
            for place in (site, site.backup)
            if place and place.source == source
        }
        taken = {site.station for site in sought.values()}
        free_ids = (idcode for idcode in range(1, 0xFFFF) if idcode not in taken)
        stations = tuple(
            _station(name, site, next(free_ids), rig.grid.nominal_hz)
            for name, site in sought.items()
        )
        idcode = parse_endpoint(rig.sources[source].url).options.get("id", 1)
        self.encoder = StreamEncoder(
            Configuration(idcode, stations, rig.grid.frames_per_s), f"wadc-hil emulates {rig.name}"
        )
        self.columns = np.array([plant_sites.index(name) for name in sought])
        """The plant's site behind each station."""
        self._at = quick_index(self.columns)

    def frame(self, report: Report) -> bytes:
        """No bytes at all if none of its stations has data."""
        magnitude, angle_rad, _, _, frequency_hz = report.measurement
        columns = self._at
        angle_rad = angle_rad[columns]
        if math.isnan(angle_rad[0]) and np.isnan(angle_rad).all():
            return b""
        return self.encoder.data_frame(
            report.index,
            magnitude[columns],
            angle_rad,
            frequency_hz[columns],
            stat=None if report.stat is None else report.stat[columns],
            time_quality=report.time_quality,
        )


def _station(name: str, site: Site, free_id: int, nominal_hz: int) -> Station:
    phasors = (Phasor(site.phasor or "V"),)
    if isinstance(site.station, int):
        return Station(name, site.station, phasors, nominal_hz)
    return Station(site.station or name, free_id, phasors, nominal_hz)


class Simulation:
    def __init__(
        self, rig: Rig, seed: int, plant: Plant | None = None, feeds: bool = False
    ) -> None:
        """Without `plant`, the rig's own case is emulated. With `feeds`, it has a `feed_site` for
        each converter that is fed.
        """
        if rig.plant is None and plant is None:
            raise InputError(f"rig {rig.name} has no [plant] table, so there is nothing to emulate")
        self.rig, self.table = rig, rig.plant or PlantTable()
        self.plant: Emulated | OutsidePlant
        self.notes: tuple[str, ...] = ()
        if plant is None:
            self.plant, self.notes = _plant(rig, self.table, seed, feeds)
        else:
            self.plant = OutsidePlant(plant)
        _check_wiring(rig, self.plant)
        self.sites = [self.plant.site_names.index(name) for name in rig.site_names]
        """The plant's column of each of the rig's sites."""
        self.streams = {name: Stream(rig, name, self.plant.site_names) for name in rig.sources}
        self._converters = np.array([self.plant.converter_names.index(n) for n in rig.converters])
        self._wired_in_order = tuple(rig.converters) == tuple(self.plant.converter_names)
        self._outages = Outages(rig.site_names, tuple(rig.converters))
        try:
            self.schedule(*self.table.events)
        except InputError as error:
            raise InputError(f"rig {rig.name}: plant: {error}") from None

    @property
    def out(self) -> Out:
        """The rig's devices that are out of service now."""
        return self._outages.now

    def schedule(self, *events: Event) -> None:
        """Add events of any kind, or refuse them all if one cannot happen."""
        of_devices = [each for each in events if isinstance(each, PmuOutage | ConverterOutage)]
        for event in of_devices:
            self._outages.check(event)
        if of_the_grid := [e for e in events if not isinstance(e, PmuOutage | ConverterOutage)]:
            self.plant.schedule(*of_the_grid)
        for event in of_devices:
            self._outages.add(event, self.plant.time_s)

    def advance(self, duration_s: float) -> None:
        self.plant.advance(duration_s)
        self._outages.advance_to(self.plant.time_s)

    def report(self, index: int, measurement: Measurement) -> Report:
        """Without the sites that are out."""
        if self._outages.now.sites:
            is_dead = [name in self.out.sites for name in self.plant.site_names]
            measurement = Measurement(*np.where(is_dead, np.nan, measurement))
        return tuple.__new__(Report, (index, measurement, None, 0))

    def command(self, power_pu: ArrayLike, reactive_pu: ArrayLike, after_s: float) -> None:
        """The outputs of the rig's converters, which reach the grid `after_s` from now."""
        plant, out = self.plant, self._outages.now.converters
        if out or not self._wired_in_order:
            powers = np.zeros((2, len(plant.converter_names)))
            powers[0, self._converters], powers[1, self._converters] = power_pu, reactive_pu
            powers[:, [plant.converter_names.index(name) for name in out]] = 0
            power_pu, reactive_pu = powers
        plant.link_delay_s = after_s
        plant.command(power_pu, reactive_pu)

    @property
    def grid_changes(self) -> int:
        """How often the plant's linearisation has changed."""
        return getattr(self.plant, "grid_changes", 0)

    def linearise(self) -> Linear | None:
        """None if the plant cannot tell."""
        if isinstance(self.plant, OutsidePlant) and not self.plant.can_linearise:
            return None
        return self.plant.linearise()

    def true_modes(self, linear: Linear, gains: Gains | None, delay_s: float) -> Modes:
        """The modes of the plant's own linearisation, alone or under the law with these gains.

        The law acts through the devices that are in service now.
        """
        if gains is None:
            return open_loop_modes(linear)
        law = gains.linear_law(self.rig.setup.step_s, self.rig.grid.nominal_hz)
        return closed_loop_modes(self._in_service(self.wired(linear)), astuple(law), delay_s)

    def _in_service(self, wired: Linear) -> Linear:
        """The controller holds a dead site's last value against the mean of the others."""
        out = self.out
        acts = [name not in out.converters for name in wired.converter_names]
        lives = np.array([name not in out.sites for name in wired.site_names])
        c = wired.c.reshape(2, len(lives), -1).copy()
        c[:, ~lives] = c[:, lives].mean(axis=1, keepdims=True) if lives.any() else 0
        return replace(wired, b=wired.b * np.tile(acts, 2), c=c.reshape(wired.c.shape))

    def wired(self, linear: Linear) -> Linear:
        """With the rig's sites and converters alone, in the rig's order.

        The first input of a converter that is reactive only is its Q, as the controller has it.
        """
        sites, converters = np.array(self.sites), self._converters
        outputs = np.r_[sites, sites + len(linear.site_names)]
        reactive = converters + len(linear.converter_names)
        is_reactive = [each.reactive_only for each in self.rig.converters.values()]
        inputs = np.r_[np.where(is_reactive, reactive, converters), reactive]
        return replace(
            linear,
            b=linear.b[:, inputs],
            c=linear.c[outputs],
            site_names=self.rig.site_names,
            converter_names=tuple(self.rig.converters),
        )


def feed_site(converter: str) -> str:
    return f"bus of {converter}"


def plant_settings(rig: Rig) -> PlantTable:
    """The rig's [plant] table, with what follows from its other tables filled in."""
    table = rig.plant or PlantTable()
    pmus = {"rate": rig.grid.frames_per_s, "machines": rig.site_names}
    following_the_rig = {
        "pmus": table.pmus.model_copy(update=pmus),
        "frequency": table.frequency.model_copy(update={"nominal_hz": rig.grid.nominal_hz}),
    }
    return table.model_copy(update=following_the_rig)


def _plant(rig: Rig, table: PlantTable, seed: int, feeds: bool) -> tuple[Emulated, tuple[str, ...]]:
    """The plant, as yet without events, and what was left out of its case."""
    settings = plant_settings(rig).model_copy(update={"events": ()})
    if table.case is None:
        raise InputError(f"rig {rig.name}: plant.case is missing, so there is nothing to emulate")
    fed = [name for name, converter in rig.converters.items() if converter.feed and feeds]
    try:
        if fed and (table.case == TOPS_CASE or table.case.lower().endswith(SUFFIXES)):
            raise InputError(f"{table.case} cannot tell the voltage for the feed of {fed[0]}")
        if table.case == TOPS_CASE:
            return TopsPlant(settings, seed), ()
        if table.case.lower().endswith(SUFFIXES):
            linear = load_linear_case(rig.folder / table.case)
            uses_q = rig.control.reactive or any(c.reactive_only for c in rig.converters.values())
            if uses_q and not linear.takes_reactive:
                raise InputError(f"{table.case} has no Bq, so reactive power cannot be used")
            return LinearPlant(linear, settings, seed), ()
        path = table.case if table.case in shipped_cases() else rig.folder / table.case
        case = load_case(path, table.dyr and rig.folder / table.dyr, table.skip_unknown)
        converters = settings.converters or case.converters
        buses = {feed_site(each.name): each.bus for each in converters if each.name in fed}
        sites = {"machines": (*rig.site_names, *buses), "buses": settings.pmus.buses | buses}
        settings = settings.model_copy(update={"pmus": settings.pmus.model_copy(update=sites)})
        return Emulator(case, settings, seed), tuple(case.notes)
    except InputError as error:
        raise InputError(f"rig {rig.name}: plant: {error}") from None


def _check_wiring(rig: Rig, plant: Plant) -> None:
    if plant.nominal_hz != rig.grid.nominal_hz:
        raise InputError(
            f"rig {rig.name}: grid.nominal_hz is {rig.grid.nominal_hz}, "
            f"but the plant runs at {plant.nominal_hz:g} Hz"
        )
    for kind, wanted, present in (
        ("site", rig.site_names, plant.site_names),
        ("converter", tuple(rig.converters), plant.converter_names),
    ):
        if absent := [name for name in wanted if name not in present]:
            others = ", ".join(present) or "none: list them in plant.converters"
            raise InputError(
                f"rig {rig.name}: the plant has no {kind} {absent[0]}; it has {others}"
            )
