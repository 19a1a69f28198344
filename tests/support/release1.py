"""What release 1 stored and shipped. These files never change."""

import ctypes
import subprocess
import tempfile
from dataclasses import astuple
from functools import cache
from pathlib import Path

from firmware_bridge.registers import Limits

STORED = Path(__file__).parents[1] / "release1" / "stored"

_ACCESSORS = """
#include "wadc_serial.h"
size_t module_bytes(void) { return sizeof(wadc_module); }
size_t port_bytes(void) { return sizeof(wadc_port); }
float power_of(wadc_module *module) { return module->power_pu; }
float reactive_of(wadc_module *module) { return module->reactive_pu; }
uint8_t *reply_of(wadc_port *port) { return port->reply; }
"""


@cache
def _library():
    sources = STORED / "firmware"
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "release1.so"
        command = ["cc", "-shared", "-fPIC", "-DWADC_MAX_SITES=27", f"-I{sources}", "-o", built]
        command += [*sources.glob("*.c"), "-x", "c", "-"]
        subprocess.run(command, input=_ACCESSORS, text=True, check=True)
        library = ctypes.CDLL(str(built))
    library.power_of.restype = library.reactive_of.restype = ctypes.c_float
    library.reply_of.restype = ctypes.c_void_p
    return library


class Release1Converter:
    """Release 1's firmware, with the members of `SoftwareConverter`."""

    def __init__(self, limits=None):
        self.limits = limits or Limits()
        self._c = _library()
        self._module = ctypes.create_string_buffer(self._c.module_bytes())
        self._port = ctypes.create_string_buffer(self._c.port_bytes())
        self.reboot()

    @property
    def power_pu(self):
        return self._c.power_of(self._module)

    @property
    def reactive_pu(self):
        return self._c.reactive_of(self._module)

    def reboot(self):
        self._c.wadc_init(self._module, (ctypes.c_float * 6)(*astuple(self.limits)[:6]))

    def tick(self, elapsed_s):
        self._c.wadc_tick(self._module, ctypes.c_float(elapsed_s))

    def handle(self, request):
        reply = ctypes.create_string_buffer(256)
        size = self._c.wadc_handle(self._module, request, ctypes.c_size_t(len(request)), reply)
        return reply.raw[:size]

    def receive(self, data, framed):
        """What its UART answers to these bytes."""
        replies = b""
        for byte in data:
            if framed:
                size = self._c.wadc_framed_receive(self._port, self._module, byte)
            else:
                size = self._c.wadc_rtu_receive(self._port, self._module, 1, byte)
            replies += ctypes.string_at(self._c.reply_of(self._port), size)
        return replies
