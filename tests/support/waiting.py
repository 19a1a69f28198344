"""Waiting on conditions, with the patience that an overloaded machine needs."""

import asyncio
import functools
import time

PATIENCE_S = 120
LONGEST_TEST_S = 300


def asynchronous(test):
    @functools.wraps(test)
    def run(*arguments, **options):
        asyncio.run(asyncio.wait_for(test(*arguments, **options), LONGEST_TEST_S))

    return run


async def until(condition, meanwhile=lambda: None, period_s=0.002):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            meanwhile()
            await asyncio.sleep(period_s)


def wait_for(condition, patience_s=PATIENCE_S):
    """For a test that blocks. Gives the condition's value."""
    give_up_s = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < give_up_s, "the condition never came true"
        time.sleep(0.05)
    return result
