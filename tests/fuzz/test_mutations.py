"""The fuzz targets on seeded mutations: a short run that needs no fuzzer."""

import random

import pytest
from support import pmu_fuzz, recording_fuzz

TARGETS = pmu_fuzz.TARGETS | recording_fuzz.TARGETS
EDGE_VALUES = [b"\0\0", b"\xff\xff", b"\x80\0", b"\x7f\x80\0\0", b"\x7f\xa0\0\0", b"\xaa\x01"]


def mutate(seed, chance):
    data = bytearray(seed)
    for _ in range(chance.randint(1, 4)):
        at, other = (chance.randrange(len(data) + 1) for _ in range(2))
        patch = chance.choice([chance.randbytes(1), chance.choice(EDGE_VALUES), data[other:][:40]])
        data[at : at + chance.choice([len(patch), len(patch), 0, 20])] = patch
    return bytes(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TARGETS)
def test_mutated_input_breaks_no_promise(name):
    target, seeds = TARGETS[name]
    chance = random.Random(0)
    for seed in seeds():
        target(seed)
        for _ in range(100):
            target(mutate(seed, chance))
