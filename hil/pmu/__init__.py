"""Synchrophasor data: the IEEE C37.118 codec, transports and time alignment."""

from hil.pmu.client import LinkHealth, LinkState, PmuClient
from hil.pmu.configuration import Analog, Configuration, Digital, Phasor, Station
from hil.pmu.data_codec import Measurements
from hil.pmu.decoder import Message, StreamDecoder
from hil.pmu.encoder import StreamEncoder
from hil.pmu.endpoint import parse_endpoint
from hil.pmu.frame import Command, FrameType, Stat, TimeQuality
from hil.pmu.receiver import Receiver
from hil.pmu.sample import Quality, Sample
from hil.pmu.server import PmuServer
from hil.pmu.sites import Site

__all__ = [
    "Analog",
    "Command",
    "Configuration",
    "Digital",
    "FrameType",
    "LinkHealth",
    "LinkState",
    "Measurements",
    "Message",
    "Phasor",
    "PmuClient",
    "PmuServer",
    "Quality",
    "Receiver",
    "Sample",
    "Site",
    "Stat",
    "Station",
    "StreamDecoder",
    "StreamEncoder",
    "TimeQuality",
    "parse_endpoint",
]
