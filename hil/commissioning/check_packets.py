"""What `hil check` can and cannot say of a link that sends packets one way."""

from firmware_bridge.packets.address import is_packets, parse_packets
from firmware_bridge.plan import Endpoint
from hil.commissioning.check_streams import Check


def without_answer(endpoint: Endpoint) -> list[Check]:
    """Nothing for a link that answers, which is checked like any other."""
    if not is_packets(endpoint.url) or (wire := parse_packets(endpoint.url)[0]).answer:
        return []
    detail = (
        f"{wire} gives no answer, so the controller cannot tell when it has gone (add answer=), "
        "and only --pulse shows that packets arrive"
    )
    if wire.counter_slot is None:
        detail += "; with no counter_slot, a model may hold its last setpoint if this host dies"
    return [Check(f"converter {endpoint.name}", "one way", detail)]
