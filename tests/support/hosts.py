"""Hosts and converters of every kind in virtual time, where any host can reach any converter."""

from dataclasses import replace

from support.converters import EPOCH_S

from firmware_bridge.drivers.profiled import ProfileDriver
from firmware_bridge.plan import terms_of
from firmware_bridge.profile import load_profile
from firmware_bridge.virtual import VirtualFleet

RATE_HZ = 30
STEP_S = 1 / RATE_HZ


class World:
    def __init__(self):
        self.now_s = 0.0
        self.devices, self.hosts = {}, []

    def clock(self):
        return self.now_s

    def host(self, *endpoints, folder=None):
        """A fleet for the devices of those names."""
        host = Host(self, [replace(each, folder=folder or each.folder) for each in endpoints])
        self.hosts.append(host)
        return host

    def tick(self, elapsed_s=STEP_S):
        self.now_s += elapsed_s
        for device in self.devices.values():
            if hasattr(device, "tick"):
                device.tick(elapsed_s)

    def run(self, duration_s, *each_frame):
        """Gives each device's outputs."""
        outputs = {name: [] for name in self.devices}
        for _ in range(round(duration_s * RATE_HZ)):
            for action in each_frame:
                action()
            self.tick()
            for name, device in self.devices.items():
                outputs[name].append(device.power_pu)
        return outputs


class Host(VirtualFleet):
    """Its law has one site, whose speed is the power that it asks for."""

    def __init__(self, world, endpoints):
        self._world, self._wired = world, False
        super().__init__(endpoints, 1, RATE_HZ)
        for endpoint, (watch, link) in zip(endpoints, self._members, strict=True):
            link.converter = world.devices[endpoint.name]
            if endpoint.profile:
                terms = terms_of(endpoint, RATE_HZ, None, 100.0)
                profile = load_profile(endpoint.profile, endpoint.folder)
                watch.driver = ProfileDriver(profile, 100.0, terms.timeout_s, world.clock, terms)
        self._wired = True
        self._frames = -1
        self.poll()

    @property
    def _now_s(self):
        return self._world.now_s

    @_now_s.setter
    def _now_s(self, _):
        pass

    def poll(self):
        if self._wired:
            super().poll()

    def install(self, gain=1.0):
        count = len(self.links)
        instant_s = EPOCH_S + self._now_s + STEP_S / 2
        return self.update_gains([[gain]] * count, [[0.0]] * count, activate_s=instant_s)

    def ask(self, power_pu):
        powers_pu = [power_pu] * len(self.links)
        self.send(EPOCH_S + self._now_s, [power_pu], [0.0], 1.0, power_pu=powers_pu)

    def asking(self, power_pu):
        return lambda: self.ask(power_pu)

    @property
    def fault(self):
        return self.health()[0].fault
