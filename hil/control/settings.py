"""What the controller is told about its rig. None of it is a model of the grid."""

from dataclasses import dataclass
from typing import Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from hil.control.hours import parse_span
from hil.design.outcome import Goal, checked_band
from hil.identify.mode import BAND_HZ
from hil.tables import Table


class PaperSettings(Table):
    """The [control.paper] table, which only method = "paper" reads."""

    start_gains: float | tuple[tuple[float, ...], ...] = Field(
        default=-10.0,
        description="K1 to start from, in pu/pu: a row for each converter, or one number for the "
        "i-th converter on the i-th site.",
    )
    change_percent: float = Field(default=10.0, gt=0, le=1000, description="The paper's α.")
    window_s: float = Field(
        default=300.0, ge=120, le=1800, description="The length of each window."
    )
    delay_s: float | None = Field(
        default=None, ge=0, le=0.4, description="The loop's delay, if known, to design for."
    )

    @field_validator("start_gains", mode="wrap")
    @classmethod
    def _one_message(cls, value: object, validate: ValidatorFunctionWrapHandler) -> object:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError("should be a finite number, or a list of rows of them") from None


class ControlSettings(Table):
    """The [control] table of a rig file."""

    armed: bool = Field(default=False, description="Command the converters from the start.")
    method: Literal["multilag", "paper"] = Field(default="multilag", description="How to identify.")
    target_damping: float = Field(
        default=0.10, gt=0, le=0.3, description="The least damping ratio wanted in the band."
    )
    band_hz: tuple[float, float] = Field(
        default=BAND_HZ, description="The modes that the target applies to."
    )
    feedback: Literal["speeds_and_angles", "speeds"] = Field(
        default="speeds_and_angles", description="The signals that get a gain."
    )
    reactive: bool = Field(
        default=False, description="Also modulate reactive power, on speeds (K2)."
    )
    adapt: bool = Field(default=True, description="Identify again when the grid changes.")
    listen_s: float = Field(
        default=60.0, ge=10, le=600, description="How long to listen before the first probe."
    )
    probe_rms_pu: float = Field(default=0.1, gt=0, description="The most that a probe grows to.")
    max_swing_hz: float = Field(
        default=0.05,
        ge=0.001,
        le=0.5,
        description="The rms swing that a probe may take a site to, or twice its ambient swing.",
    )
    probe_round_s: float = Field(
        default=600.0, ge=60, le=900, description="The longest stretch of probing."
    )
    probing: Literal["auto", "on_order", "never"] = Field(
        default="auto", description="Who may start a probing test."
    )
    probe_hours: tuple[str, ...] = Field(default=(), description="When; by default at any time.")
    time_zone: str = Field(default="UTC", description="Of those hours, and of the budget's day.")
    probe_peak_pu: float | None = Field(
        default=None, gt=0, description="The most that a probe may reach at any converter."
    )
    probe_budget_s: float | None = Field(
        default=None, ge=10, le=86_400, description="The most probing in a day."
    )
    approval: bool = Field(default=False, description="A new law waits for the operator's order.")
    max_extra_delay_s: float = Field(
        default=0.08,
        gt=0,
        le=0.5,
        description="Withdraw when the loop is this much slower than usual.",
    )
    paper: PaperSettings = PaperSettings()

    @field_validator("band_hz", mode="wrap")
    @classmethod
    def _is_a_band(cls, value: object, validate: ValidatorFunctionWrapHandler) -> object:
        try:
            return checked_band(validate(value))
        except ValidationError:
            raise ValueError("should be two frequencies in Hz, such as [0.1, 1.0]") from None

    @field_validator("probe_hours", mode="before")
    @classmethod
    def _are_hours(cls, hours: object) -> object:
        hours = [hours] if isinstance(hours, str) else hours
        for text in hours if isinstance(hours, list | tuple) else ():
            parse_span(str(text))
        return hours

    @model_validator(mode="after")
    def _the_method_can_be_held(self) -> Self:
        """The paper's method tests by changing the gains, and has no probe to hold back."""
        limits = self.probe_hours, self.probe_peak_pu, self.probe_budget_s
        if self.method == "paper" and (self.approval or self.probing != "auto" or any(limits)):
            raise ValueError('method = "paper" takes neither approval nor limits on probing')
        return self


@dataclass(frozen=True)
class ConverterLimits:
    name: str
    limit_pu: float
    """The most that the controller may add to or take from the converter's steady power."""
    rate_limit_pu_s: float


@dataclass(frozen=True)
class Setup:
    sites: tuple[str, ...]
    converters: tuple[ConverterLimits, ...]
    frames_per_s: int
    nominal_hz: float
    control: ControlSettings
    base_mva: float = 100.0
    """Only for telling people powers in MW."""

    @property
    def step_s(self) -> float:
        return 1 / self.frames_per_s

    @property
    def channels(self) -> int:
        """How many powers are commanded: p of each converter, and q if it is used."""
        return len(self.converters) * (2 if self.control.reactive else 1)

    @property
    def goal(self) -> Goal:
        return Goal(
            self.sites,
            tuple(converter.name for converter in self.converters),
            tuple(converter.limit_pu for converter in self.converters),
            self.control.target_damping,
            self.control.feedback == "speeds_and_angles",
            self.control.reactive,
            self.control.band_hz,
        )
