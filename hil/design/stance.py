"""How much a design dares. That depends on how much damping there is to be had."""

from typing import NamedTuple


class Bound(NamedTuple):
    """What goes past `most` at each frequency is squared, and costs `weight`."""

    most: float
    weight: float


class Stance(NamedTuple):
    """None allows more harm to a mode, or a thinner margin, than another."""

    caution: float
    """Standard errors taken off the damping that a pole is to gain."""
    others: float
    """The weakest mode counts in full, and every mode by this share too."""
    fineness: Bound
    """A gain that takes one mode in its own shape has about 1. At 8, an outage that changes the
    shapes by an eighth can make the loop unstable."""
    least_worth: float = 0.0
    """Of damping on a mode that has plenty. More export can take all that it has."""


USUAL = Stance(1.5, 0.3, Bound(3.0, 0.0005))
BROAD = USUAL._replace(least_worth=0.1)
"""For a reserve law on a grid that has just changed."""
FIRM = BROAD._replace(fineness=Bound(2.0, 0.002))
"""Where the target is met with damping to spare, that is spent on bearing a change."""
EAGER = USUAL._replace(fineness=Bound(6.0, 0.0005))
"""For the interim laws after a change, when close modes are too roughly known to part otherwise."""
BOLD = Stance(0.5, 0.05, Bound(8.0, 0.0005))
"""For a reserve law, when the converters that are left barely reach the weakest mode."""
