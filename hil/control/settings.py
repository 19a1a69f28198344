"""What the controller is told about its rig. None of it is a model of the grid."""

from dataclasses import dataclass
from typing import Literal

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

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
