import numpy as np
import pytest

from hil.loop.latency import LatencyMeter


def test_percentiles_agree_with_numpy_and_misses_are_counted():
    times_s = np.random.default_rng(0).lognormal(np.log(1e-3), 1.5, 20_000)
    meter = LatencyMeter(deadline_s=0.02)
    assert meter.read() is None
    for time_s in times_s.tolist():
        meter.add(time_s)
    latency = meter.read()
    expected = np.percentile(times_s, [50, 99])
    assert [latency.median_s, latency.p99_s] == pytest.approx(expected, rel=0.025)
    assert (latency.frames, latency.max_s) == (20_000, times_s.max())
    assert latency.deadline_misses == np.count_nonzero(times_s > 0.02)


def test_a_stall_misses_every_frame_that_it_spans():
    meter = LatencyMeter(deadline_s=0.02)
    meter.add(0.0)
    meter.woke_late(0.001)
    meter.woke_late(0.11)
    assert (meter.read().deadline_misses, meter.read().longest_stall_s) == (5, 0.11)
