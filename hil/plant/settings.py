"""How a case is run: its noise, PMUs, converters and events."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator
from pydantic import NonNegativeFloat as NonNegative
from pydantic import PositiveFloat as Positive

from hil.errors import InputError
from hil.plant.case import Converter, Exciter, Machine, MachineModel, require_unique
from hil.tables import Table, validated

MAX_LINK_DELAY_S = 5.0

# Standard deviations in the order of a Measurement: relative, rad, relative, rad, Hz. A
# transmission PMU in the field showed 3e-5, 4e-5, 1.1e-3, 1.1e-3 and 5e-5.
_FIELD_NOISE = (1e-4, 1e-4, 1.2e-3, 1.2e-3, 2e-4)


class _Event(Table):
    at_s: NonNegative


class LineOutage(_Event):
    """Opens one circuit between two buses."""

    kind: Literal["line_outage"] = "line_outage"
    from_bus: int
    to_bus: int


class BusFault(_Event):
    """A three-phase fault that clears with no change to the network."""

    kind: Literal["bus_fault"] = "bus_fault"
    bus: int
    duration_s: Positive = 0.083
    reactance_pu: float = Field(default=1e-4, ge=1e-6)


class LoadStep(_Event):
    """Changes the load at a bus by a share of its present size: 0.1 is 10 % more."""

    kind: Literal["load_step"] = "load_step"
    bus: int
    share: float = Field(ge=-1)


class GenerationStep(_Event):
    """Changes a machine's power setpoint by a share of its present size."""

    kind: Literal["generation_step"] = "generation_step"
    machine: str
    share: float = Field(ge=-1)


class GeneratorTrip(_Event):
    kind: Literal["generator_trip"] = "generator_trip"
    machine: str


class ForcedOscillation(_Event):
    """A sine on a machine's turbine power, for `duration_s` or for good."""

    kind: Literal["forced_oscillation"] = "forced_oscillation"
    machine: str
    frequency_hz: float = Field(gt=0, le=10)
    amplitude_pu: Positive
    duration_s: Positive | None = None


class StabiliserOutage(_Event):
    """Takes out one machine's stabiliser, or with no `machine` all of them."""

    kind: Literal["stabiliser_outage"] = "stabiliser_outage"
    machine: str | None = None
    duration_s: Positive | None = None


class PmuOutage(_Event):
    """A site of the rig sends no data."""

    kind: Literal["pmu_outage"] = "pmu_outage"
    site: str
    duration_s: Positive | None = None


class ConverterOutage(_Event):
    """A converter of the rig adds no power to its steady power, and falls silent."""

    kind: Literal["converter_outage"] = "converter_outage"
    converter: str
    duration_s: Positive | None = None
    answers: bool = False
    """Its controller goes on answering as if all were well."""


Event = Annotated[
    LineOutage
    | BusFault
    | LoadStep
    | GenerationStep
    | GeneratorTrip
    | ForcedOscillation
    | StabiliserOutage
    | PmuOutage
    | ConverterOutage,
    Field(discriminator="kind"),
]


def parse_event(keys: dict[str, Any]) -> Event:
    kinds = {each.model_fields["kind"].default: each for each in get_args(get_args(Event)[0])}
    if (kind := str(keys.get("kind"))) not in kinds:
        raise InputError(f"there is no event {kind!r:.60}; choose from {', '.join(kinds)}")
    return validated(kinds[kind], keys, kind)


class LoadNoise(Table):
    """Each load fluctuates on its own, with a standard deviation of `share` of its size."""

    share: float = Field(default=0.01, ge=0, le=0.1)
    correlation_s: NonNegative = 1.0
    """Zero gives white noise, with `share` as the deviation of a 20 ms mean."""

    def recurrence(self, tick_s: float) -> tuple[float, float]:
        """(a, b) such that n' = a n + b N(0, 1), once a tick, is this noise."""
        if self.correlation_s == 0:
            return 0.0, self.share * math.sqrt(0.02 / tick_s)
        memory = math.exp(-tick_s / self.correlation_s)
        return memory, self.share * math.sqrt(1 - memory**2)


class Pmus(Table):
    kind: Literal["terminal", "rotor"] = "terminal"
    machines: tuple[str, ...] | None = Field(default=None, min_length=1)
    """The sites: each a machine, a key of `buses`, or N and the number of a bus."""
    buses: dict[str, int] = Field(default_factory=dict)
    """The bus of each site that has a name of its own."""
    rate: int = Field(default=50, ge=10, le=120)
    noise: float | None = Field(default=None, ge=0, le=100)
    """A multiple of the noise of a real PMU. By default 1 for terminals and 0 for rotors."""
    phasor_lag_s: float = Field(default=0.02, ge=0.002)
    frequency_lag_s: float = Field(default=0.03, ge=0.002)

    def __hash__(self) -> int:
        """Without `buses`, which has none."""
        return hash((self.kind, self.machines, self.rate, self.noise))

    @property
    def deviations(self) -> list[float]:
        """The noise on each field of a `Measurement`."""
        multiple = float(self.kind == "terminal") if self.noise is None else self.noise
        return [multiple * deviation for deviation in _FIELD_NOISE]


class Frequency(Table):
    """System frequency: its nominal value, a standing offset, and its slow wander."""

    nominal_hz: Literal[50, 60] | None = None
    offset_hz: float = Field(default=0.0, ge=-2, le=2)
    wander_hz: float | None = Field(default=None, ge=0, le=0.5)
    """The deviation of the regulation's aim. By default 0.025, or 0 if the loads are still."""


class Settings(Table):
    """Whatever is left as None comes from the case."""

    machine_model: MachineModel | None = None
    exciter: Exciter | None = None
    """Takes the place of every exciter in the case."""
    stabilisers: bool = True
    converters: tuple[Converter, ...] | None = Field(default=None, max_length=64)
    link_delay_s: float = Field(default=0.0, ge=0, le=MAX_LINK_DELAY_S)
    loads: LoadNoise = LoadNoise()
    pmus: Pmus = Pmus()
    frequency: Frequency = Frequency()
    events: tuple[Event, ...] = ()

    @model_validator(mode="after")
    def _names_are_unique(self) -> Self:
        require_unique("converter", [converter.name for converter in self.converters or ()])
        require_unique("PMU machine", list(self.pmus.machines or ()))
        return self

    def applied_to(self, machine: Machine) -> Machine:
        """The machine with the model and controls that these settings ask for."""
        controls = {
            "exciter": machine.exciter and (self.exciter or machine.exciter),
            "stabiliser": machine.stabiliser if self.stabilisers else None,
        }
        return machine.reduced_to(self.machine_model or machine.model).model_copy(update=controls)
