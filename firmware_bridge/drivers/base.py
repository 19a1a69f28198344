"""The interface that every kind of converter implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from firmware_bridge.errors import SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.registers import Limits

Clock = Callable[[], float]

ANOTHER_HOST = "is commanded by another host"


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


class Terms(NamedTuple):
    """What the rig allows one converter. inf: the rig does not say."""

    timeout_s: float
    period_s: float = inf  # from one command to the next
    power_pu: float = inf
    reactive_pu: float = inf
    rate_pu_per_s: float = inf
    steady_pu: float = 0.0
    base_mva: float | None = None


class Driver(ABC):
    ready = False  # `connect` has succeeded, and need not run again
    engaged = False  # it has been written to, and is owed a `release`
    withdraws_itself = True  # whether or not it is released
    holds_gains = False  # so a reboot shows as wrong gains
    reboots = 0
    limits: Limits | None = None
    serial_number: str | None = None  # once known, no other device is taken for this one
    misfit: str | None = None  # why it cannot give what the rig says
    trouble: str | None = None  # what it last said against being commanded; both are clauses

    @abstractmethod
    def connect(self) -> Dialogue[None]:
        """Check that this is the right converter. It writes nothing."""

    @abstractmethod
    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        """Give the converter its part of a frame, taking it over first if need be."""

    @abstractmethod
    def poll(self) -> Dialogue[None]:
        """Ask how the converter is, commanding nothing."""

    def ping(self) -> Dialogue[None]:
        """One harmless request, to time the link by."""
        return self.poll()

    def release(self) -> Dialogue[None]:
        """Hand the converter back. It is run again for as long as `engaged` stays true."""
        self.engaged = False
        yield from ()

    @abstractmethod
    def report(self, sequence: int) -> Report:
        """`sequence` names the gains that the converter should hold."""

    def lacks(self, sequence: int) -> bool:
        """`report(sequence).wrong_gains`, without the rest."""
        return False

    @abstractmethod
    def traffic(self) -> list[bytes]:
        """Requests like those that each frame takes, to size the link by."""

    def _recognise(self, serial_number: str | None) -> None:
        if self.serial_number not in (None, serial_number):
            raise SetupError(
                f"is another device than before: its serial number is {serial_number or 'unknown'}"
                f", not {self.serial_number}; check its address, or start the controller again"
            )
        self.serial_number = serial_number
