"""The description of a grid. docs/emulator.md documents each key."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator
from pydantic import NonNegativeFloat as NonNegative
from pydantic import PositiveFloat as Positive

from hil.tables import Table

FORMAT_VERSION = 1
MAX_BUSES = 5000
MAX_MACHINES = 200
MAX_LOADS = 1000
UNLIMITED = 999.0

MachineModel = Literal["classical", "third_order", "subtransient"]


class Bus(Table):
    number: int
    # Where the power flow starts.
    v: Positive = 1.0
    angle_deg: float = 0.0


class Branch(Table):
    """A line, or a transformer with its tap on the from side. `b` is the total charging."""

    from_bus: int
    to_bus: int
    r: float = 0.0
    x: float
    b: float = 0.0
    tap: Positive = 1.0
    shift_deg: float = 0.0

    @model_validator(mode="after")
    def _has_impedance(self) -> Self:
        if self.r == self.x == 0:
            raise ValueError(f"branch {self.from_bus}-{self.to_bus} has no impedance")
        return self


class Load(Table):
    bus: int
    p: float
    q: float = 0.0


class Shunt(Table):
    bus: int
    g: float = 0.0
    b: float = 0.0


class Converter(Table):
    """A power source behind a lag. Commands add to `steady_pu` and are clipped to the limits."""

    bus: int
    name: str = Field(default_factory=lambda given: f"VSC{given.get('bus')}", min_length=1)
    steady_pu: float = 0.0
    limit_pu: NonNegative = 1.0
    reactive_limit_pu: NonNegative = 1.0
    lag_s: float = Field(default=0.02, ge=0.002)


class Sexs(Table):
    model: Literal["SEXS"] = "SEXS"
    k: Positive
    ta: NonNegative = 0.0
    tb: NonNegative = 0.0
    te: NonNegative = 0.0
    emin: float = -UNLIMITED
    emax: float = UNLIMITED


class _Regulator(Table):
    tr: NonNegative = 0.0
    ka: Positive
    ta: NonNegative = 0.0
    vrmin: float = -UNLIMITED
    vrmax: float = UNLIMITED
    kf: NonNegative = 0.0
    tf: Positive = 1.0


class St1a(_Regulator):
    model: Literal["ST1A"] = "ST1A"
    tc: NonNegative = 0.0
    tb: NonNegative = 0.0
    tc1: NonNegative = 0.0
    tb1: NonNegative = 0.0
    vimin: float = -UNLIMITED
    vimax: float = UNLIMITED
    vamin: float = -UNLIMITED
    vamax: float = UNLIMITED
    kc: NonNegative = 0.0
    klr: NonNegative = 0.0
    ilr: float = 0.0


class _Rotating(_Regulator):
    ke: float = 1.0
    te: Positive
    e1: NonNegative = 0.0
    se1: NonNegative = 0.0
    e2: NonNegative = 0.0
    se2: NonNegative = 0.0
    saturation: Literal["quadratic", "exponential"] = "quadratic"


class Dc1a(_Rotating):
    """DC2A differs only in that the regulator's limits scale with the terminal voltage."""

    model: Literal["DC1A", "DC2A"] = "DC1A"
    tc: NonNegative = 0.0
    tb: NonNegative = 0.0


class Dc4b(_Rotating):
    model: Literal["DC4B"] = "DC4B"
    kp: Positive
    ki: NonNegative = 0.0
    kd: NonNegative = 0.0
    td: Positive = 0.01


Exciter = Annotated[Sexs | St1a | Dc1a | Dc4b, Field(discriminator="model")]


StabiliserInput = Literal[
    "speed", "frequency", "power", "accelerating_power", "voltage", "voltage_rate"
]


class Stabiliser(Table):
    """k · s tw / (1 + s tw), a filter, then the lead-lags t1/t2, t3/t4 and t5/t6.

    The filter is (1 + a5 s + a6 s²) / ((1 + a1 s + a2 s²) (1 + a3 s + a4 s²)).
    """

    k: float
    tw: Positive
    input: StabiliserInput = "speed"
    low_pass: bool = False
    """k / (1 + s tw) in place of the washout."""
    a1: NonNegative = 0.0
    a2: NonNegative = 0.0
    a3: NonNegative = 0.0
    a4: NonNegative = 0.0
    a5: float = 0.0
    a6: float = 0.0
    t1: NonNegative = 0.0
    t2: NonNegative = 0.0
    t3: NonNegative = 0.0
    t4: NonNegative = 0.0
    t5: NonNegative = 0.0
    t6: NonNegative = 0.0
    vsmin: float = -UNLIMITED
    vsmax: float = UNLIMITED
    vcl: float = 0.0
    vcu: float = UNLIMITED
    """It gives nothing while the terminal voltage is outside these."""

    @model_validator(mode="after")
    def _filter_is_proper(self) -> Self:
        if order(self.a5, self.a6) > order(self.a1, self.a2) + order(self.a3, self.a4):
            raise ValueError("its filter has more zeros (a5, a6) than poles (a1 to a4)")
        return self


def order(first: float, second: float) -> int:
    """Of the polynomial 1 + first s + second s²."""
    return 2 if second else int(first != 0)


class Governor(Table):
    """TGOV1."""

    r: Positive
    t1: NonNegative
    t2: NonNegative = 0.0
    t3: NonNegative = 0.0
    vmin: float = -UNLIMITED
    vmax: float = UNLIMITED
    dt: float = 0.0


_NEEDS = {
    "classical": (),
    "third_order": ("xd", "xq", "td01"),
    "subtransient": ("xd", "xq", "td01", "xq1", "x2", "td02", "tq01", "tq02"),
}


class Machine(Table):
    """`p` is on the system base and the rest on `mva`. A 1 marks transient, a 2 subtransient."""

    name: str = Field(min_length=1)
    bus: int
    p: float
    v: Positive
    mva: Positive
    model: MachineModel = "subtransient"
    h: Positive
    d: float = 0.0
    d_reduced: float | None = None
    ra: NonNegative = 0.0
    xl: NonNegative = 0.0
    xd1: Positive
    xd: Positive | None = None
    xq: Positive | None = None
    xq1: Positive | None = None
    x2: Positive | None = None
    td01: Positive | None = None
    td02: Positive | None = None
    tq01: Positive | None = None
    tq02: Positive | None = None
    salient: bool = False
    """A single winding on the q axis, so that xq1 and tq01 are not used."""
    saturation: Literal["quadratic", "exponential"] = "quadratic"
    s10: NonNegative = 0.0
    s12: NonNegative = 0.0
    exciter: Exciter | None = None
    stabiliser: Stabiliser | None = None
    governor: Governor | None = None

    @model_validator(mode="after")
    def _suits_its_model(self) -> Self:
        needs = [k for k in _NEEDS[self.model] if not (self.salient and k in ("xq1", "tq01"))]
        if missing := [key for key in needs if getattr(self, key) is None]:
            raise ValueError(f"{self.model} machine {self.name} needs {', '.join(missing)}")
        if self.model != "classical" and self.xl >= min(self.xd1, self.xq1 or self.xd1):
            raise ValueError(f"machine {self.name}: xl must be less than xd1 and xq1")
        return self

    @property
    def is_stabilised(self) -> bool:
        """A stabiliser acts only through an exciter and a field winding."""
        return bool(self.stabiliser and self.exciter) and self.model != "classical"

    def reduced_to(self, model: MachineModel) -> "Machine":
        """This machine with a simpler model, or itself if it is that simple already."""
        rank = list(_NEEDS).index
        if rank(model) >= rank(self.model):
            return self
        damping = self.d if self.d_reduced is None else self.d_reduced
        return self.model_copy(update={"model": model, "d": damping})


class Case(Table):
    """A grid and its operating point, per unit on `base_mva`."""

    version: Literal[1]
    name: str
    source: str = ""
    notes: tuple[str, ...] = ()
    """What an import had to leave out."""
    base_mva: Positive = 100.0
    nominal_hz: Positive = 60.0
    slack_bus: int
    buses: tuple[Bus, ...] = Field(max_length=MAX_BUSES)
    branches: tuple[Branch, ...]
    machines: tuple[Machine, ...] = Field(min_length=2, max_length=MAX_MACHINES)
    loads: tuple[Load, ...] = Field(default=(), max_length=MAX_LOADS)
    shunts: tuple[Shunt, ...] = ()
    converters: tuple[Converter, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_unique("bus", [bus.number for bus in self.buses])
        require_unique("machine", [machine.name for machine in self.machines])
        require_unique("converter", [converter.name for converter in self.converters])
        numbers = {bus.number for bus in self.buses}
        for key in ("branches", "machines", "loads", "shunts", "converters"):
            for row, item in enumerate(getattr(self, key)):
                ends = (item.from_bus, item.to_bus) if key == "branches" else (item.bus,)
                if unknown := set(ends) - numbers:
                    raise ValueError(f"{key}[{row}] names bus {unknown.pop()}, which is not listed")
        if all(machine.bus != self.slack_bus for machine in self.machines):
            raise ValueError(f"slack_bus {self.slack_bus} has no machine")
        return self


def require_unique(what: str, names: list[int] | list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name} is listed {count} times")
