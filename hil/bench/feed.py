"""Sends devices the voltage and frequency of their buses."""

from contextlib import AsyncExitStack

from firmware_bridge.errors import SetupError
from firmware_bridge.packets.address import parse_packets, shared_packets
from firmware_bridge.packets.sender import PacketChannel, PacketSender
from hil.bench.simulation import Simulation, feed_site
from hil.errors import InputError
from hil.plant import Measurement


class Feeds:
    """Each frame, the magnitude in pu goes in a feed's slot and the frequency in Hz in the next."""

    def __init__(self, simulation: Simulation) -> None:
        rig = simulation.rig
        self.urls = {name: each.feed for name, each in rig.converters.items() if each.feed}
        self._members: list[tuple[PacketSender, PacketChannel, int]] = []
        pairs = {
            name: f"{url}&reactive_slot={parse_packets(url)[1].power + 1}"
            for name, url in self.urls.items()
        }
        try:
            packets = shared_packets(pairs, rig.grid.base_mva)
        except SetupError as error:
            raise InputError(f"a feed takes its slot and the next one: {error}") from None
        for wire, members in packets.items():
            sender = PacketSender(wire, rig.setup.step_s)
            for name, slots in members.items():
                site = simulation.plant.site_names.index(feed_site(name))
                self._members.append((sender, sender.channel(name, slots, 1.0), site))

    async def open(self, stack: AsyncExitStack) -> None:
        for _, channel, _ in self._members:
            await channel.open()
            stack.push_async_callback(channel.close)

    def send(self, time_s: float, measurement: Measurement) -> None:
        for sender, channel, site in self._members:
            values = measurement.magnitude.item(site), measurement.frequency_hz.item(site)
            sender.take(channel, (time_s, *values))
