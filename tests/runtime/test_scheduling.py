import math
import os

import pytest

from hil.runtime.scheduling import between_frames, favoured

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")


def test_pinning_lasts_for_the_block_and_leaves_the_other_cpus_to_the_slow_path():
    allowed = os.sched_getaffinity(0)
    cpu = max(allowed)
    with favoured(cpu=cpu) as granted:
        assert os.sched_getaffinity(0) == {cpu}
        assert granted == ([], allowed - {cpu} or allowed)
    assert os.sched_getaffinity(0) == allowed


def test_a_priority_is_either_in_force_or_reported_as_refused():
    with favoured(priority=1) as granted:
        real_time = os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK == os.SCHED_FIFO
    assert real_time == (granted.refusals == [])
    assert os.sched_getparam(0).sched_priority == 0


def test_a_cpu_that_is_not_there_is_reported_and_the_run_goes_on():
    with favoured(cpu=4000) as granted:
        assert granted.refusals == ["pinning to CPU 4000 was refused (Invalid argument)"]


@pytest.mark.parametrize("step_s", [1 / 10, 1 / 25, 1 / 120])
@pytest.mark.parametrize("since_s", [0.0, 0.007, 0.3])
def test_slow_work_is_timed_to_follow_a_frame(step_s, since_s):
    sleep_s = between_frames(0.5, since_s, step_s)
    assert 0.5 - step_s <= sleep_s <= 0.5
    assert (since_s + sleep_s) / step_s % 1 == pytest.approx(0.25)
    assert between_frames(0.5, math.inf, step_s) == 0.5
