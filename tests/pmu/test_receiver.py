import copy
import pickle
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.pmu import SOC, cfg2, steady, stream

from hil.errors import InputError
from hil.pmu import Configuration, Phasor, Quality, Receiver, Site, Stat, Station, StreamEncoder
from hil.pmu import TimeQuality as Time
from hil.pmu.capture import read_capture
from hil.pmu.data_codec import wrap_angle
from hil.pmu.frame import pack_frame

MONTHS = 50 * 86400 * 90  # in frames
GOOD, MISSING, IMPLAUSIBLE = Quality.GOOD, Quality.MISSING, Quality.IMPLAUSIBLE


class Bench:
    """Sources named by letters, each with one station, and a receiver run as a rig runs it."""

    def __init__(self, sources="a", sites=None, rate=50, encoders=None, **options):
        self.encoders = {name: stream(name, rate=rate) for name in sources} | (encoders or {})
        self.receiver = Receiver(sites or {name: Site(name) for name in sources}, rate, **options)
        self.samples, self._events = [], []
        for name, encoder in self.encoders.items():
            self.receiver.feed(name, cfg2(encoder), 0.0)

    def send(self, source, numbers, delay_s=0.0, stamp_error=0, **values):
        encoder = self.encoders[source]
        for number in numbers:
            frame = steady(encoder, number + stamp_error, **values)
            self.deliver(source, frame, number / encoder.configuration.data_rate + delay_s)
        return self

    def deliver(self, source, data, at_s):
        self._events.append((at_s, source, data))

    def run(self):
        for at_s, source, data in sorted(self._events, key=lambda event: event[0]):
            self._poll_until(at_s)
            self.samples += self.receiver.feed(source, data, at_s)
        self._poll_until(np.inf)
        self._events.clear()
        assert (np.diff(self.numbers) > 0).all()
        return self

    def _poll_until(self, end_s):
        while (deadline_s := self.receiver.deadline_s) is not None and deadline_s <= end_s:
            self.samples += self.receiver.poll(deadline_s)

    @property
    def numbers(self):
        return [sample.index - SOC * self.receiver.rate for sample in self.samples]

    def at(self, number):
        return self.samples[self.numbers.index(number)]

    def quality(self, number):
        return self.at(number).quality.tolist()

    def latency_s(self, number):
        return pytest.approx(self.at(number).arrival_s - number / self.receiver.rate, abs=1e-6)


def but(count, *left_out):
    return [number for number in range(count) if number not in left_out]


@pytest.mark.parametrize("rate", [10, 25, 30, 50, 60, 120])
@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_sources_with_different_time_bases_meet_the_moment_the_last_arrives(rate, nominal_hz):
    encoders = {
        "a": stream("a", rate=rate, nominal_hz=nominal_hz, time_base=0xFFFFFF),
        "b": stream("b", rate=rate, nominal_hz=nominal_hz, time_base=1000),
    }
    bench = Bench("ab", rate=rate, encoders=encoders)
    bench.send("a", range(130), 0.02, angle_rad=1, frequency_hz=nominal_hz)
    bench.send("b", range(130), 0.05, angle_rad=-2, frequency_hz=nominal_hz + 0.5).run()
    assert bench.numbers == but(130)
    assert not any(sample.quality.any() for sample in bench.samples)
    assert bench.latency_s(20) == 0.05
    assert bench.at(20).time_s == pytest.approx(SOC + 20 / rate, abs=1e-6)
    assert bench.at(20).angle_rad.tolist() == [1, -2]
    assert bench.at(20).frequency_hz.tolist() == [nominal_hz, nominal_hz + 0.5]


def test_two_real_pmus_on_one_voltage_align_to_one_angle(reference_data):
    sites = {"one": Site("192.168.0.241:4712"), "other": Site("192.168.0.60:4712")}
    receiver, samples = Receiver(sites, rate=50, wait_s=0.2), []
    for source, time_s, message in read_capture(
        reference_data / "captures" / "C37.118_2PMUsInSync_TCP.pcap"
    ):
        if source in receiver.counts:
            kind, idcode, *stamp, body = message.frame
            samples += receiver.feed(source, pack_frame(kind, idcode, body, *stamp), time_s)
    angles_rad = np.array([sample.angle_rad for sample in samples if not sample.quality.any()])
    assert len(angles_rad) > 1490
    assert np.abs(wrap_angle(np.diff(angles_rad))).max() < 0.01  # the standard's 1 % vector error


def test_uneven_stamps_round_to_the_nearest_instant():
    bench, fine = Bench(), stream("a", rate=1000)
    for number in range(60):
        bench.deliver("a", steady(fine, 20 * number + (-4, 3, 0)[number % 3]), number / 50)
    assert bench.run().numbers == but(60)


@pytest.mark.parametrize("source_rate", [25, 30, 60, 100, 120])
def test_a_source_at_another_rate_is_resampled_even_across_the_wrap_of_its_angle(source_rate):
    bench = Bench("ab", encoders={"b": stream("b", rate=source_rate)}, wait_s=0.01)
    for number in range(2 * source_rate):
        bench.send("b", [number], angle_rad=wrap_angle(9 * number / source_rate))
    bench.send("a", range(100)).run()
    angles_rad = [bench.at(number).angle_rad[1] for number in range(10, 95)]
    assert angles_rad == pytest.approx(wrap_angle(9 * np.arange(10, 95) / 50), abs=1e-5)


def test_a_late_frame_is_given_up_after_the_wait():
    bench = Bench("ab", wait_s=0.01).send("a", range(20)).send("b", but(20, 9))
    bench.send("b", [9], 0.015).run()
    assert bench.quality(9) == [GOOD, MISSING]
    assert np.isnan(bench.at(9).angle_rad).tolist() == [False, True]
    assert bench.latency_s(9) == 0.01
    assert bench.receiver.counts["b"].late == 1


def test_a_complete_instant_does_not_wait_for_an_older_one():
    bench = Bench("ab", wait_s=0.2).send("a", range(20)).send("b", but(20, 9)).run()
    assert bench.quality(9) == [GOOD, MISSING]
    assert bench.latency_s(10) == 0


def test_a_reordered_frame_is_used_while_its_instant_is_open():
    bench = Bench("ab").send("a", but(20, 9)).send("a", [9], 0.025).send("b", range(20), 0.03)
    assert bench.run().quality(9) == [GOOD, GOOD]


def test_a_repeated_frame_is_used_once():
    bench = Bench().send("a", range(60)).send("a", range(60), 0.001, angle_rad=2).run()
    assert bench.numbers == but(60)
    assert {sample.angle_rad[0] for sample in bench.samples} == {0.5}
    assert bench.receiver.counts["a"].repeated == 60


def test_a_dead_source_stops_costing_the_wait_and_is_taken_back():
    bench = Bench("ab", wait_s=0.015).send("a", range(200))
    bench.send("b", [*range(10), *range(150, 200)], 0.01).run()
    assert (bench.latency_s(15), bench.latency_s(100)) == (0.015, 0)
    assert (bench.quality(100), bench.quality(152)) == ([GOOD, MISSING], [GOOD, GOOD])


@pytest.mark.parametrize(
    ("values", "quality"),
    [
        ({"stat": Stat.TRIGGER | 0x0200}, GOOD),
        ({"angle_rad": 6.0}, GOOD),
        ({"stat": 0x4000}, Quality.INVALID),
        ({"stat": Stat.ABSENT}, Quality.INVALID),
        ({"angle_rad": np.nan}, Quality.INVALID),
        ({"stat": Stat.UNSYNCHRONISED}, Quality.UNSYNCHRONISED),
        ({"stat": Stat.SORTED_BY_ARRIVAL}, Quality.UNSYNCHRONISED),
        ({"time_quality": 0x0F}, Quality.UNSYNCHRONISED),
        ({"frequency_hz": 0}, IMPLAUSIBLE),
        ({"frequency_hz": 92.7}, IMPLAUSIBLE),
        ({"magnitude": np.inf}, IMPLAUSIBLE),
        ({"magnitude": 0}, IMPLAUSIBLE),
        ({"angle_rad": 1e9}, IMPLAUSIBLE),
    ],
)
def test_a_bad_value_is_flagged_and_replaced_by_nan(values, quality):
    bench = Bench().send("a", but(9, 5)).send("a", [5], **values).run()
    assert [bench.quality(number) for number in (4, 5, 6)] == [[GOOD], [quality], [GOOD]]
    assert np.isnan(bench.at(5)[3:6]).tolist() == [[quality != GOOD]] * 3
    assert not abs(bench.at(5).angle_rad[0]) > np.pi


def test_a_bench_without_gps_can_be_used_on_request():
    bench = Bench(require_sync=False).send("a", range(5), stat=0x21F0, time_quality=0x0F)
    assert bench.run().quality(4) == [GOOD]


@pytest.mark.parametrize("stamp_error", [MONTHS, -MONTHS, 50, 10])
@pytest.mark.parametrize("odd", [0, 1, 30])
def test_one_far_off_stamp_neither_stalls_nor_gets_through(odd, stamp_error):
    bench = Bench().send("a", but(100, odd))
    bench.send("a", [odd], stamp_error=stamp_error, angle_rad=3).run()
    assert bench.numbers == (but(100, odd) if odd > 2 else list(range(odd + 1, 100)))
    assert {sample.angle_rad[0] for sample in bench.samples} == {0.5}
    assert bench.receiver.counts["a"].implausible == 100 - len(bench.samples)
    assert bench.receiver.time_jumps == 0


@pytest.mark.parametrize("stamp_error", [MONTHS, -MONTHS, 50, -50])
def test_a_source_whose_clock_jumps_alone_is_left_out_until_it_returns(stamp_error):
    bench = Bench("abc").send("a", range(300)).send("b", range(300))
    bench.send("c", but(300, *range(50, 200))).send("c", range(50, 200), stamp_error=stamp_error)
    assert bench.run().numbers == but(300)
    assert bench.quality(150) == [GOOD, GOOD, IMPLAUSIBLE]
    assert bench.quality(290) == [GOOD, GOOD, GOOD]
    assert bench.receiver.time_jumps == 0


@pytest.mark.parametrize("stamp_error", [MONTHS, -MONTHS, 50, -50])
def test_a_lasting_jump_of_all_clocks_is_locked_to_and_so_is_their_return(stamp_error):
    bench = Bench("ab")
    for source, delay_s in {"a": 0.02, "b": 0.05}.items():
        bench.send(source, but(300, *range(50, 200)), delay_s)
        bench.send(source, range(50, 200), delay_s, stamp_error)
    bench.run()
    for number in (*range(80, 200), *range(230, 300)):
        assert bench.quality(number) == [GOOD, GOOD]
        assert bench.latency_s(number) == 0.05
    assert (bench.receiver.time_jumps, bench.receiver.shift_s) == (2, 0)


@pytest.mark.parametrize("stamp_error", [MONTHS, -MONTHS])
def test_a_wrong_clock_that_speaks_first_is_outvoted(stamp_error):
    bench = Bench("abc").send("a", range(100), stamp_error=stamp_error)
    bench.send("b", range(10, 100)).send("c", range(10, 100)).run()
    assert bench.samples[-1].quality.tolist() == [IMPLAUSIBLE, GOOD, GOOD]
    assert bench.samples[-1].time_s - bench.receiver.shift_s == pytest.approx(SOC + 1.98, abs=1e-3)


def test_true_time_is_adopted_when_a_booting_pmu_finds_it():
    bench = Bench().send("a", range(50), stamp_error=-MONTHS, stat=Stat.UNSYNCHRONISED)
    assert bench.send("a", range(50, 100)).run().numbers[-1] == 99


def test_a_lasting_extra_delay_only_shows_in_the_arrival_time():
    bench = Bench("ab")
    for source in "ab":
        bench.send(source, range(50)).send(source, range(50, 600), 0.3)
        bench.send(source, range(600, 700), 0.001)
    bench.run()
    assert bench.numbers[:580] == but(580)
    assert (bench.latency_s(50), bench.latency_s(500), bench.latency_s(620)) == (0.3, 0.3, 0.001)
    assert bench.quality(50) == bench.quality(620) == [GOOD, GOOD]
    assert bench.receiver.time_jumps == 0


def test_a_blackout_is_a_gap_and_a_backlog_loses_nothing():
    bench = Bench().send("a", [*range(50), *range(150, 200), *range(300, 350)])
    bench.deliver("a", b"".join(steady(bench.encoders["a"], k) for k in range(200, 300)), 5.99)
    assert bench.run().numbers == but(350, *range(50, 150))


@pytest.mark.parametrize("pending", [Time.LEAP_PENDING, 0])
def test_an_added_leap_second_leaves_no_mark(pending):
    bench = Bench("ab")
    for source, delay_s in {"a": 0.0, "b": 0.03}.items():
        bench.send(source, range(100), delay_s, time_quality=pending)
        bench.send(source, range(100, 200), delay_s, -50, time_quality=Time.LEAP_OCCURRED)
        bench.send(source, range(200, 250), delay_s, -50)  # a day later, the bit clears
    assert bench.run().numbers == but(250)
    assert not any(sample.quality.any() for sample in bench.samples)


def test_a_deleted_leap_second_leaves_no_mark():
    bench = Bench().send("a", range(100), time_quality=Time.LEAP_DELETED | Time.LEAP_PENDING)
    bench.send("a", range(100, 200), 0, 50, time_quality=Time.LEAP_DELETED | Time.LEAP_OCCURRED)
    assert bench.run().numbers == but(200)


def test_a_stray_leap_bit_is_no_leap_second():
    bench = Bench().send("a", but(100, 60)).send("a", [60], time_quality=Time.LEAP_OCCURRED)
    assert bench.run().numbers == but(100)


def test_the_backup_stands_in_only_while_the_primary_fails():
    bench = Bench("ab", {"site": Site("a", backup=Site("b"))}, wait_s=0.015)
    bench.send("a", but(30, 10, 15, 20)).send("a", [15], stat=0x4000)
    bench.send("b", but(30, 20), 0.005, angle_rad=2).run()
    assert [bench.quality(k)[0] for k in (9, 10, 15)] == [GOOD, *[Quality.BACKUP] * 2]
    assert [bench.at(number).angle_rad[0] for number in (9, 10, 15)] == [0.5, 2, 2]
    assert (bench.latency_s(9), bench.latency_s(15), bench.latency_s(10)) == (0, 0.005, 0.02)
    assert 20 not in bench.numbers


def test_sites_follow_their_stations_through_a_change_of_configuration():
    bench = Bench(
        sites={"A": Site("a", "A"), "B": Site("a", "B")}, encoders={"a": stream("A", "B")}
    )
    bench.send("a", range(10), angle_rad=[1, 2]).run()
    bench.encoders["a"] = stream("B", "C")
    bench.deliver("a", cfg2(bench.encoders["a"]), 0.19)
    bench.send("a", range(10, 20), angle_rad=[2, 3]).run()
    assert bench.at(9).angle_rad.tolist() == [1, 2]
    assert (bench.quality(10), bench.at(10).angle_rad[1]) == ([MISSING, GOOD], 2)
    assert bench.receiver.problems == [
        "site 'A' on source 'a': there is no station 'A'; the stream has 'B' (id 1), 'C' (id 2)"
    ]


@pytest.mark.parametrize("station", ["a", None])
def test_another_stream_on_the_same_link_is_passed_over(station):
    bench, other = Bench(sites={"a": Site("a", station)}), stream("x", idcode=2)
    bench.deliver("a", cfg2(other), 0)
    for number in range(10):
        bench.deliver("a", steady(other, number, angle_rad=3), number / 50)
    bench.send("a", range(10)).run()
    assert [sample.angle_rad[0] for sample in bench.samples] == [0.5] * 10


PHASORS = (Phasor("I", is_current=True), Phasor("VA", component=4), Phasor("V1"))
TWINS = Configuration(1, (Station("X", 8, PHASORS), Station("X", 9, PHASORS)), 50)


@pytest.mark.parametrize(("site", "place"), [(Site("a", 9, "I"), 3), (Site("a", 8), 2)])
def test_a_station_is_found_by_id_code_and_the_default_phasor_is_positive_sequence(site, place):
    bench = Bench(sites={"s": site}, encoders={"a": StreamEncoder(TWINS)})
    assert bench.send("a", range(3), magnitude=np.arange(6)).run().at(2).magnitude == [place]


@pytest.mark.parametrize(
    ("site", "data_rate", "words"),
    [
        (Site("a"), 50, "name a station; the stream has 'X' (id 8), 'X' (id 9)"),
        (Site("a", "X"), 50, "choose by id code"),
        (Site("a", 8, "VB"), 50, "no phasor 'VB'; it has 'I', 'VA', 'V1'"),
        (Site("a", 8), -5, "sends 0.2 frames/s"),
    ],
)
def test_a_site_that_cannot_be_read_is_explained(site, data_rate, words):
    encoder = StreamEncoder(replace(TWINS, data_rate=data_rate))
    (problem,) = Bench(sites={"s": site}, encoders={"a": encoder}).receiver.problems
    assert words in problem


@pytest.mark.parametrize("options", [{"rate": 5}, {"rate": 1000}, {"rate": 50, "wait_s": 5}])
def test_settings_past_the_limits_are_refused(options):
    with pytest.raises(InputError, match="must be"):
        Receiver({"a": Site("a")}, **options)


def test_a_copy_carries_on_exactly_like_the_original():
    bench = Bench("ab").send("a", range(20)).send("b", range(20)).run()
    bench.send("a", range(20, 60)).send("b", range(25, 60, 2), 0.01)
    twin = copy.deepcopy(bench)
    np.testing.assert_equal(twin.run().samples, bench.run().samples)


def test_memory_is_bounded_even_if_the_clock_stands_still():
    bench = Bench("ab").send("a", range(5)).send("b", range(5)).run()
    sizes = []
    for numbers in (range(5, 500), range(500, 2000)):
        bench.receiver.feed("a", b"".join(steady(bench.encoders["a"], k) for k in numbers), 0.1)
        sizes.append(len(pickle.dumps(bench.receiver)))
    assert sizes[1] < 1.05 * sizes[0]


@given(st.integers(0, 2**32))
def test_on_a_bad_network_every_value_still_lands_on_its_own_instant(seed):
    chance, bench = random.Random(seed), Bench("abc", wait_s=0.06)
    for source in "abc":
        for number in range(40):
            for _ in range(chance.choices([0, 1, 2], [5, 90, 5])[0]):
                error = chance.choices([0, MONTHS], [97, 3])[0]
                bench.send(
                    source, [number], chance.uniform(0.02, 0.05), error, magnitude=number + 1
                )
    bench.run()
    good = np.array([sample.quality == GOOD for sample in bench.samples])
    errors = np.array([each.magnitude for each in bench.samples]) - np.c_[bench.numbers] - 1
    assert not errors[good].any()
    assert good.sum() > 0.7 * 120
