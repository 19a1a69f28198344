"""Puts the units that have one place on one connection or line."""

from collections import defaultdict
from collections.abc import Sequence

from firmware_bridge.drivers.base import Terms
from firmware_bridge.errors import SetupError
from firmware_bridge.links.base import Link
from firmware_bridge.links.serial import SerialLink


class Lines:
    def __init__(self) -> None:
        self._owners: dict[str, str] = {}
        self._first: dict[str, tuple[str, Link]] = {}
        self._loads: dict[str, float] = defaultdict(float)

    def add(self, name: str, link: Link, traffic: Sequence[bytes], terms: Terms) -> None:
        """Raises SetupError if the link cannot stand beside those added before."""
        if self._owners.setdefault(link.claim, name) != name:
            raise SetupError(f"{link.claim} is taken by converter {self._owners[link.claim]}")
        place = str(link.trunk.place)
        if link.shares or isinstance(link, SerialLink):
            other_name, other = self._first.setdefault(place, (name, link))
            if other is not link:
                _join(link, other, other_name)
        link.trunk.stale_s = min(link.trunk.stale_s, terms.timeout_s)
        self._loads[place] += link.check_budget(traffic, 1 / terms.period_s)
        if self._loads[place] > 1:
            raise SetupError(
                f"the line is too slow: its {len(link.trunk.links)} converters need "
                f"{self._loads[place]:.0%} of what it carries; raise the baud rate, or set "
                "commands_per_s"
            )


def _join(link: Link, other: Link, other_name: str) -> None:
    own, trunk = link.trunk, other.trunk
    if not (link.shares and link.is_like(other)):
        raise SetupError(
            f"{own.place} is taken by converter {other_name}; units that share it need the same "
            "form of Modbus address, and the same line settings"
        )
    trunk.gap_s, trunk.settle_s = max(trunk.gap_s, own.gap_s), max(trunk.settle_s, own.settle_s)
    trunk.links.append(link)
    link.trunk = trunk
