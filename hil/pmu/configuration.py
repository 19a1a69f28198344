"""What a stream says about itself: its stations, their channels and their number formats."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Phasor:
    """The true phasor is `scale * sent * exp(-j angle_offset_rad)`, in volts or amperes."""

    name: str
    is_current: bool = False
    scale: float = 1.0
    # CFG-3 only:
    angle_offset_rad: float = 0.0
    component: int = 1  # 0 zero, 1 positive, 2 negative sequence; 4, 5, 6 phases A, B, C
    modifications: int = 0
    user_flags: int = 0


@dataclass(frozen=True)
class Analog:
    """The true value is `scale * sent + offset`."""

    name: str
    # CFG-1 and CFG-2 only. The standard leaves the factor's meaning open, so it is not applied.
    kind: int = 0  # 0 point on wave, 1 rms, 2 peak
    user_factor: int = 1
    # CFG-3 only:
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Digital:
    """One word of 16 inputs, named from the lowest bit up."""

    names: tuple[str, ...] = ("",) * 16
    normal_mask: int = 0
    valid_mask: int = 0xFFFF


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    phasors: tuple[Phasor, ...]
    nominal_hz: int = 60
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[Digital, ...] = ()
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    change_count: int = 0
    # CFG-3 only. Infinity is the standard's word for an unknown position.
    global_id: bytes = bytes(16)
    latitude_deg: float = math.inf
    longitude_deg: float = math.inf
    elevation_m: float = math.inf
    service_class: str = "P"
    window_us: int = 0
    group_delay_us: int = 0

    def main_phasor(self, is_current: bool = False) -> int | None:
        """The place of the positive-sequence voltage or current; failing that, of the first."""

        def is_positive(place: int) -> tuple[bool, bool]:
            # CFG-2 does not state the sequence, but names such as V1, VP and U POS do.
            phasor = self.phasors[place]
            name = phasor.name.upper().replace(" ", "")
            return phasor.component == 1, name[1:2] in ("1", "+", "P") or "POS" in name

        places = [at for at, each in enumerate(self.phasors) if each.is_current == is_current]
        return max(places, key=is_positive, default=None)


@dataclass(frozen=True)
class Configuration:
    """One stream: a single PMU has one station, a concentrator many."""

    idcode: int
    stations: tuple[Station, ...]
    data_rate: int  # frames per second; if negative, seconds per frame
    time_base: int = 1_000_000

    @property
    def rate_hz(self) -> float:
        return -1 / self.data_rate if self.data_rate < 0 else self.data_rate
