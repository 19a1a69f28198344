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
    """The output is never withdrawn, the law stays in, and nothing starts a test."""
    STANDS_IN = "reserve law, returns"
    """As it carries on, and never under the damping of the open loop."""
    FOLLOWS = "carries on, adapts"
    """The change is noticed once."""
    HOLDS_UP = "keeps it stable"
    """The grid is unstable without control."""
    RECOVERS = "withdraws, recovers"
    STAYS_OUT = "withdraws"
    STEPS_DOWN = "steps down, learns again"
    ADAPTS = "learns again"
    """Whether or not it steps down first."""


@dataclass(frozen=True)
class Fault:
    name: str
    script: Script
    expect: Expect
    reason: str
    """A pattern that an event in the journal must match."""
    bench: str = "kundur"
    lost_converters: tuple[int, ...] = ()
    """Those that the controller cannot reach. They are only required to fall to zero."""
    may_surge: bool = False
    """The fault rightly, or unavoidably, draws more power than there would have been."""
    plotted: bool = False
