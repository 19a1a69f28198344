"""The interface that every kind of converter implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from firmware_bridge.modbus import Dialogue
from firmware_bridge.registers import Limits


class Frame(NamedTuple):
    """One instant's command for a whole fleet. The sequences hold one value a converter."""

    time_us: int
    level: float
    sequence: int
    signals: bytes  # speed and angle of each site, as in the registers
    probe_pu: Sequence[float]
    reactive_probe_pu: Sequence[float]
    power_pu: Sequence[float]
    reactive_pu: Sequence[float]


class Report(NamedTuple):
    """What a converter last said of itself. None: it has not said, or cannot."""

    power_pu: float | None = None
    reactive_pu: float | None = None
    saturated: bool = False
    wrong_gains: bool = False


class Driver(ABC):
    ready = False  # `connect` has succeeded, and need not run again
    reboots = 0
    limits: Limits | None = None

    @abstractmethod
    def connect(self) -> Dialogue[None]:
        """Check that this is the right converter, and set it up. It commands no power."""

    @abstractmethod
    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        """Give the converter its part of a frame."""

    @abstractmethod
    def poll(self) -> Dialogue[None]:
        """Ask how the converter is, commanding nothing."""

    def release(self) -> Dialogue[None]:
        """Hand the converter back. One that withdraws by itself needs no word."""
        yield from ()

    @abstractmethod
    def report(self, sequence: int) -> Report:
        """`sequence` names the gains that the converter should hold."""

    @abstractmethod
    def traffic(self) -> list[bytes]:
        """Requests like those that each frame takes, to size the link by."""
