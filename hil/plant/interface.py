"""What the rest of the product needs of a grid: our emulator, or an outside simulator."""

from typing import NamedTuple, Protocol

from numpy.typing import ArrayLike

from hil.arrays import Floats
from hil.errors import InputError


class DivergedError(InputError):
    """The simulated grid lost synchronism, so the run cannot go on."""


class Measurement(NamedTuple):
    """One PMU report, with an entry a site. Magnitudes are per unit; angles are wrapped."""

    magnitude: Floats
    angle_rad: Floats
    current_magnitude: Floats
    current_angle_rad: Floats
    frequency_hz: Floats


class Plant(Protocol):
    """A simulated grid with PMUs and converters. It has no clock but `advance`."""

    site_names: tuple[str, ...]
    converter_names: tuple[str, ...]
    nominal_hz: float
    link_delay_s: float
    """How long a command takes to reach the converters. It may be changed during a run."""

    @property
    def time_s(self) -> float:
        """Grid time since the start."""

    def command(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> None:
        """Ask each converter for this much more power into the grid, until the next command."""

    def advance(self, duration_s: float) -> None:
        """Let grid time pass. Raises `DivergedError` if the machines fall out of step."""

    def measure(self) -> Measurement:
        """What the PMUs report now."""
