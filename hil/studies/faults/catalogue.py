"""What a fault is: a script, and what must come of it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from hil.studies.faults.trial import Trial

Script = Callable[[Trial], None]


class Expect(StrEnum):
    UNMOVED = "rides through"
    """The output stays what it would have been without the fault."""
    CARRIES_ON = "carries on"
    """The output is never withdrawn, and the grid is not taken to have changed."""
    FOLLOWS = "carries on, adapts"
    RECOVERS = "withdraws, recovers"
    STAYS_OUT = "withdraws"
    TRIPS = "trips"
    """After a reset the grid is identified anew."""
    ADAPTS = "adapts or trips"


@dataclass(frozen=True)
class Fault:
    name: str
    script: Script
    expect: Expect
    reason: str
    """A pattern that an event in the journal must match."""
    bench: str = "kundur"
    lost_converter: int | None = None
    """One that the controller cannot reach. It is only required to fall to zero."""
    may_surge: bool = False
    """The fault rightly, or unavoidably, draws more power than there would have been."""
    plotted: bool = False
