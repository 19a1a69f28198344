"""A linear ring of swinging machines under random load, whose modes are known exactly."""

import numpy as np
from scipy import linalg, signal


class Ring:
    """δ'' + D δ' + K δ = load, with each load correlated over a second."""

    def __init__(self, machines=4, damping_per_s=0.4, seed=0):
        rng = np.random.default_rng(seed)
        ties = np.roll(np.diag(rng.uniform(4, 6, machines) * machines), 1, axis=1)
        ties += ties.T
        stiffness = (np.diag(ties.sum(1)) - ties) / rng.uniform(1, 4, (machines, 1))
        one, zero = np.eye(machines), np.zeros((machines, machines))
        self.machines = machines
        self.matrix = np.block(
            [[zero, one, zero], [-stiffness, -damping_per_s * one, one], [zero, zero, -one]]
        )
        poles, vectors = np.linalg.eig(self.matrix)
        order = [k for k in np.argsort(poles.imag) if poles[k].imag > 0.1]
        self.frequencies_hz = poles[order].imag / (2 * np.pi)
        self.damping_ratios = -poles[order].real / abs(poles[order])
        self.shapes = vectors[:machines, order].T

    def swing(self, seed, duration_s=600, rate=10, push=None):
        """Angles and speeds in rad and rad/s. `push(time_s)` is power into the first machine."""
        size, count = self.machines, round(duration_s * rate)
        drive = np.zeros((count, size + 1))
        drive[:, :size] = np.random.default_rng(seed).normal(0, 0.01 * rate**0.5, (count, size))
        if push:
            drive[:, size] = push(np.arange(count) / rate)
        inlets = np.eye(3 * size)[:, [*range(2 * size, 3 * size), size]]
        held = linalg.expm(
            np.block([[self.matrix, inlets], [np.zeros((size + 1, 4 * size + 1))]]) / rate
        )
        poles, vectors = np.linalg.eig(held[: 3 * size, : 3 * size])
        kicks = np.linalg.solve(vectors, held[: 3 * size, 3 * size :]) @ drive.T
        modal = [
            signal.lfilter([0, 1], [1, -pole], kick)
            for pole, kick in zip(poles, kicks, strict=True)
        ]
        states = (vectors @ modal).real.T
        return states[:, :size], states[:, size : 2 * size]

    def record(self, seed, duration_s=600, rate=10, push=None, noise_rad=2e-5, offset_hz=0.03):
        """The step and columns of PMUs on a 60 Hz grid that runs `offset_hz` fast."""
        angles, speeds = self.swing(seed, duration_s, rate, push)
        noise = np.random.default_rng([seed, 1]).normal(0, noise_rad, (2, *angles.shape))
        turned = 2 * np.pi * offset_hz * np.arange(len(angles))[:, None] / rate
        angles = np.angle(np.exp(1j * (angles + turned + noise[0])))
        frequencies_hz = 60 + offset_hz + speeds / (2 * np.pi) + noise[1]
        columns = {}
        for site in range(self.machines):
            columns[f"G{site + 1}.vang"] = angles[:, site].copy()
            columns[f"G{site + 1}.freq"] = frequencies_hz[:, site].copy()
        return 1 / rate, columns


def limit_cycle(seed, growth, size, onset_s=100, duration_s=300):
    """A mode of 0.6 Hz and 4 % that turns unstable, and levels off at `size` times its rms."""
    random = np.random.default_rng(seed)
    turn = 0.2 * np.pi * 0.6
    kicks = np.sqrt(0.04 * turn) * random.normal(size=(10 * duration_s, 2)) @ [1, 1j]
    swing = np.zeros(len(kicks), complex)
    for row, kick in enumerate(kicks[1:], 1):
        last = swing[row - 1]
        damping = 0.04 if row < 10 * onset_s else growth * (abs(last / size) ** 2 - 1)
        swing[row] = last * np.exp(turn * (1j - damping)) + kick
    swing = np.outer([1, -0.7 + 0.1j], swing).real
    values = 50 + 1e-3 * (swing + 0.03 * swing**3 / size**2) + random.normal(0, 1e-4, swing.shape)
    return dict(zip(("A.freq", "B.freq"), values, strict=True))


def resonance(frequency_hz, damping_ratio, seed, duration_s=600):
    """One frequency column at 10 samples/s: a single mode under white load, with PMU noise."""
    random = np.random.default_rng(seed)
    root = np.exp(0.2 * np.pi * frequency_hz * (1j - damping_ratio))
    load = random.normal(size=10 * duration_s + 3000)
    swing = signal.lfilter([1], np.poly([root, root.conjugate()]), load)[3000:]
    return {"A.freq": 50 + 0.01 * swing / swing.std() + random.normal(0, 0.001, len(swing))}
