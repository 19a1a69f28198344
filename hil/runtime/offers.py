"""Stored gains are offered only to the devices and sites on which they were learnt."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from firmware_bridge.health import Health
from firmware_bridge.links.address import Address
from hil.control.messages import Verified
from hil.errors import InputError
from hil.journal import JournalReader, last_verified
from hil.rig.rig import Rig, parse_rig

_SERIAL, _ADDRESS = "the serial number of converter ", "the address of converter "


class Offer(NamedTuple):
    verified: Verified | None = None
    dropped: str | None = None
    """Why the journal's gains are not offered, if it has any."""

    def serial_number(self, converter: str) -> str | None:
        return self.verified.wiring.get(_SERIAL + converter) if self.verified else None


def wiring(rig: Rig, fleet_health: Sequence[Health] = ()) -> dict[str, str]:
    """What the rig's names stand for. The keys are stored, so they never change."""
    facts = {"the system base": f"{rig.grid.base_mva:g} MVA"}
    for name, converter in rig.converters.items():
        facts[_ADDRESS + name] = place(converter.url)
    facts |= {_SERIAL + h.name: h.serial_number for h in fleet_health if h.serial_number}
    channels = Counter((site.station, site.phasor) for site in rig.sites.values())
    for name, site in rig.sites.items():
        channel = f"station {site.station}" + (f", phasor {site.phasor}" if site.phasor else "")
        # A concentrator may move. Only its address tells a station from its namesakes elsewhere.
        if channels[site.station, site.phasor] > 1:
            channel += f" at {rig.sources[site.source].url}"
        facts[f"site {name}"] = channel
    return facts


def place(url: str) -> str:
    address = Address(url)
    if (slot := address.text("slot")) is not None:
        return f"{address.target} slot {slot}"
    return f"{address.target} unit {address.text('unit') or 1}"


def journal_offer(rig: Rig, fleet_health: Sequence[Health]) -> Offer:
    verified = last_verified(rig.journal_path) if rig.journal_path else None
    if verified is None:
        return Offer()
    for kind, then, now in (
        ("sites", verified.sites, rig.site_names),
        ("converters", verified.converters, tuple(rig.converters)),
    ):
        if then != now:
            return Offer(None, f"the {kind} were {', '.join(then)}, and are {', '.join(now)}")
    difference = _difference(verified.wiring or _as_described(rig), rig, fleet_health)
    return Offer(None, difference) if difference else Offer(verified)


def _difference(then: Mapping[str, str], rig: Rig, fleet_health: Sequence[Health]) -> str | None:
    """A converter with a serial number may move. One that has not answered is judged later."""
    now = wiring(rig, fleet_health)
    for health in fleet_health:
        if _SERIAL + health.name in then:
            del now[_ADDRESS + health.name]
            if health.reachable:
                now.setdefault(_SERIAL + health.name, "unknown")
    changed = (key for key in then if now.get(key, then[key]) != then[key])
    return next((f"{key} was {then[key]}, and is {now[key]}" for key in changed), None)


def _as_described(rig: Rig) -> dict[str, str]:
    """For gains that were stored without their wiring: the rig of the run that verified them.

    They have no serial numbers to follow a converter by, so only an exchange of addresses counts.
    """
    assert rig.journal_path
    with JournalReader(rig.journal_path) as journal:
        texts = journal.query(
            "SELECT rig_text FROM events JOIN runs USING (run) WHERE kind = 'verify'"
            " ORDER BY id DESC LIMIT 1"
        )
    try:
        then = wiring(parse_rig(texts[0][0], rig.name, rig.folder)) if texts else {}
    except InputError:
        return {}
    now, known = wiring(rig), set(then.values())
    return {key: then[key] for key in then if not key.startswith(_ADDRESS) or now.get(key) in known}
