"""Wireshark's reading of the C37.118 frames in a capture."""

import re
import subprocess
from collections import defaultdict
from xml.etree import ElementTree


class Dissected:
    """One frame. Fields go by Wireshark's names, less "synphasor."."""

    def __init__(self, element):
        self._fields = defaultdict(list)
        self.frequencies_hz = []
        for field in element.iter("field"):
            name = field.get("name").removeprefix("synphasor.")
            self._fields[name].append(field)
            if name in ("frequency_deviation_from_nominal", "actual_frequency_value"):
                hertz = re.search(r"([\d.]+) ?(Hz)?\)?$", field.get("showname"))[1]
                self.frequencies_hz.append(float(hertz))
        (self.type,), (self.idcode,) = self.numbers("frtype"), self.numbers("idcode_stream_source")
        self.soc = int(self._fields["soc"][0].get("value"), 16)
        (self.fracsec,) = self.numbers("fracsec_raw")

    def values(self, name):
        return [field.get("show").strip() for field in self._fields[name]]

    def labels(self, name):
        return [field.get("showname") for field in self._fields[name]]

    def numbers(self, name):
        spelled = ({"True": "1", "False": "0"}.get(text, text) for text in self.values(name))
        return [int(text, 16) if text.startswith("0x") else float(text) for text in spelled]

    @property
    def phasors(self):
        """Magnitudes, and angles in degrees."""
        found = (re.search(r"([\d.]+)[VA] ∠ *([-\d.]+)°", text) for text in self.labels("phasor"))
        return [(float(match[1]), float(match[2])) for match in found]


def dissect(tshark, path):
    command = [tshark, "-n", "-r", path, "-T", "pdml", "-J", "synphasor"]
    pdml = subprocess.run(command, capture_output=True, check=True).stdout
    protocols = ElementTree.fromstring(pdml).iterfind("packet/proto[@name='synphasor']")
    return [Dissected(element) for element in protocols]
