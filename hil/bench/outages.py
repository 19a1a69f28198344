"""Which of a bench's PMUs and converters are out of service. It holds for any plant."""

import heapq
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hil.errors import InputError
from hil.plant import ConverterOutage, PmuOutage

_INSTANT_S = 1e-7


class Out(NamedTuple):
    """What is out at one instant, by name."""

    sites: frozenset[str] = frozenset()
    converters: frozenset[str] = frozenset()
    """These give no power."""
    silent: frozenset[str] = frozenset()
    """Those converters that do not answer either."""


class Outages:
    """Outages of one device may overlap: it returns when the last has ended."""

    def __init__(self, sites: Sequence[str], converters: Sequence[str]) -> None:
        self._sites, self._converters = sites, converters
        self._changes: list[tuple[float, int, str, str]] = []
        """A heap of the time, 1 or -1, the field of `Out`, and the device."""
        self._counts = {field: Counter[str]() for field in Out._fields}
        self.now = Out()

    def check(self, event: PmuOutage | ConverterOutage) -> None:
        kind, name, names = (
            ("site", event.site, self._sites)
            if isinstance(event, PmuOutage)
            else ("converter", event.converter, self._converters)
        )
        if name not in names:
            raise InputError(
                f"{event.kind}: the rig has no {kind} {name!r}; it has {', '.join(names)}"
            )

    def add(self, event: PmuOutage | ConverterOutage, now_s: float) -> None:
        """A time already past means now."""
        if isinstance(event, PmuOutage):
            name, fields = event.site, ["sites"]
        else:
            name, fields = event.converter, ["converters"] + ["silent"] * (not event.answers)
        at_s = max(event.at_s, now_s)
        for field in fields:
            heapq.heappush(self._changes, (at_s, 1, field, name))
            if event.duration_s:
                heapq.heappush(self._changes, (at_s + event.duration_s, -1, field, name))
        self.advance_to(now_s)

    def advance_to(self, time_s: float) -> None:
        while self._changes and self._changes[0][0] <= time_s + _INSTANT_S:
            _, step, field, name = heapq.heappop(self._changes)
            self._counts[field][name] += step
            self.now = Out(*(frozenset(+counts) for counts in self._counts.values()))
