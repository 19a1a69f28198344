"""A user's own simulator, checked as it is used, with the members that ours have."""

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import InputError
from hil.plant.case import Converter
from hil.plant.interface import Measurement, Plant
from hil.plant.linear import Linear
from hil.plant.settings import Event

_NEEDED = ("site_names", "converter_names", "nominal_hz", "time_s", "command", "advance", "measure")


class OutsidePlant:
    """`schedule` and `linearise` are passed on if the plant has them."""

    def __init__(self, plant: Plant) -> None:
        if missing := [name for name in _NEEDED if not hasattr(plant, name)]:
            raise InputError(f"the plant, a {type(plant).__name__}, has no {', '.join(missing)}")
        self._plant = plant
        self.site_names = tuple(plant.site_names)
        self.converter_names = tuple(plant.converter_names)
        self.converters: tuple[Converter, ...] = ()
        """Their limits are the plant's own affair."""
        self.nominal_hz = plant.nominal_hz
        self.link_delay_s = 0.0
        self.can_linearise = hasattr(plant, "linearise")

    @property
    def time_s(self) -> float:
        return self._plant.time_s

    @property
    def grid_changes(self) -> int:
        return getattr(self._plant, "grid_changes", 0)

    def command(self, power_pu: ArrayLike, reactive_pu: ArrayLike | None = None) -> None:
        """The plant is given arrays of its own, which it may keep while they are on their way."""
        self._plant.link_delay_s = self.link_delay_s
        reactive_pu = None if reactive_pu is None else np.array(reactive_pu, float)
        self._plant.command(np.array(power_pu, float), reactive_pu)

    def advance(self, duration_s: float) -> None:
        self._plant.advance(duration_s)

    def measure(self) -> Measurement:
        report = self._plant.measure()
        try:
            rows = np.array(report, float).reshape(len(Measurement._fields), len(self.site_names))
        except (TypeError, ValueError):
            raise InputError(
                f"the plant's measure() must give a Measurement whose five fields each hold a "
                f"number for each of its {len(self.site_names)} sites"
            ) from None
        return Measurement(*rows)

    def schedule(self, *events: Event) -> None:
        if hasattr(self._plant, "schedule"):
            self._plant.schedule(*events)
        elif events:
            raise InputError(f"the plant has no schedule(), so it takes no {events[0].kind}")

    def linearise(self) -> Linear:
        if not hasattr(self._plant, "linearise"):
            raise InputError("the plant has no linearise(), so its true modes are not known")
        return self._plant.linearise()
