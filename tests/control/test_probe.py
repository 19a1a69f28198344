import numpy as np
import pytest
from support.control import make_setup

from hil.control.campaign import FOR_RESERVES_S, Campaign
from hil.control.probe import BAND_HZ, MAIN_BAND_HZ, Peak, Shape, multisine, peaks, reserve_peaks
from hil.control.prober import Prober
from hil.design.outcome import Reach
from hil.identify.mode import Mode

SETUP = make_setup(rate=10, probe_rms_pu=0.2)
PLAIN = Shape()
STILL_HZ = np.full(4, 60.0)


@pytest.fixture(scope="module", params=[(1, 10), (3, 30), (6, 10)], ids=str)
def probe(request):
    channels, rate = request.param
    wave = multisine(channels, rate)
    power = np.abs(np.fft.rfft(wave, axis=0)) ** 2
    return wave, np.fft.rfftfreq(len(wave), 1 / rate), power / power.sum(axis=0)


def test_it_has_unit_rms_no_mean_and_low_peaks(probe):
    wave, _, _ = probe
    assert np.sqrt(np.mean(wave**2, axis=0)) == pytest.approx(1)
    assert wave.mean(axis=0) == pytest.approx(0, abs=1e-12)
    assert np.abs(wave).max() < 2  # noise of this length peaks near 3.5


def test_its_power_is_all_in_the_band_and_mostly_on_the_inter_area_modes(probe):
    _, line_hz, power = probe

    def share(low_hz, high_hz):
        return power[(line_hz >= low_hz) & (line_hz <= high_hz)].sum(axis=0)

    assert share(*BAND_HZ) == pytest.approx(1)
    assert (share(*MAIN_BAND_HZ) > 0.5).all()


def test_the_channels_take_turns_on_the_lines_and_leave_no_gap(probe):
    _, line_hz, power = probe
    used = power > 1e-12
    assert used.sum(axis=1).max() == 1
    for channel in used.T:
        assert np.diff(line_hz[channel]).max() < 0.041


def mode(frequency_hz, damping):
    return Mode(frequency_hz, damping, (damping, damping), {})


def reach(modes, shares):
    return [
        Reach(each.frequency_hz, dict(zip("ab", share, strict=True)))
        for each, share in zip(modes, shares, strict=True)
    ]


def heights(shape, *line_hz):
    """Of the shaped probe's lines, over those of the plain one."""
    shaped, plain = (np.abs(np.fft.rfft(multisine(1, 10, each)[:, 0])) for each in (shape, None))
    return [shaped[round(100 * each)] / plain[round(100 * each)] for each in line_hz]


@pytest.mark.parametrize(
    ("damping", "share"), [(-0.01, 1 / 16), (0.01, 1 / 8), (0.04, 1 / 2), (0.1, 1)]
)
def test_a_weak_mode_is_probed_so_little_that_it_answers_as_a_calm_one(damping, share):
    shape = Shape(weak=[mode(0.6, damping)])
    at_mode, elsewhere = heights(shape, 0.6, 2.0)
    assert at_mode / elsewhere == pytest.approx(share, rel=0.01)
    assert multisine(2, 10, shape).std(axis=0) == pytest.approx(1)


def test_the_power_goes_to_the_modes_that_are_wanted_but_leaves_no_line_empty():
    at_mode, elsewhere = heights(Shape(wanted=[Peak(0.6, [0.5])]), 0.6, 2.0)
    assert at_mode > 1 > elsewhere > 0.15


def test_a_converter_probes_most_at_the_weak_mode_that_it_moves_least():
    modes = [mode(0.5, 0.03), mode(0.8, 0.03), mode(1.1, 0.13), mode(1.4, 0.2)]
    shares = [(1, 0.1), (0.04, 1), (1, 1), (1, 1)]
    wanted = peaks(modes, reach(modes, shares), target=0.1)
    assert [each.frequency_hz for each in wanted] == [0.5, 0.8, 1.1]
    power = np.abs(np.fft.rfft(multisine(2, 10, Shape(wanted=wanted)), axis=0)) ** 2
    slow, fast, local = (power[line - 2 : line + 2].sum(axis=0) for line in (50, 80, 110))
    assert fast[0] > 3 * slow[0] and slow[1] > 3 * fast[1]
    assert (local < np.minimum(slow, fast) / 4).all()


def probed(indices, shapes=(PLAIN,)):
    prober, rows = Prober(SETUP), []
    for place, index in enumerate(indices):
        rows.append(prober.value(index, probing=True))
        prober.watch(STILL_HZ, shapes[place * len(shapes) // len(indices)], commanding=True)
    return np.array(rows)


def test_the_probe_starts_small_and_grows_to_the_size_asked_for_or_what_the_rating_allows():
    probe = probed(range(1200))
    assert np.abs(probe[:20]).max() < 0.03
    assert probe[200:].std(axis=0) == pytest.approx([0.2, 0.15])
    assert "cut to 0.15 pu, 30% of the limit of south" in Prober(SETUP).cut_down


def test_the_probe_depends_on_gps_time_alone_not_on_the_start_or_on_lost_frames():
    start = 17_672_256_123
    whole, late_and_lossy = (
        probed(range(start, start + 600)),
        probed(range(start + 51, start + 600, 2)),
    )
    assert (late_and_lossy[-30:] == whole[-59::2]).all()


def test_a_new_shape_fades_in():
    notched = Shape(weak=[mode(0.6, 0.01)])
    old, new = probed(range(600)), probed(range(600), shapes=(notched,))
    changed = probed(range(600), shapes=(PLAIN, notched))
    assert np.abs(changed - old)[:302].max() < 0.1 * np.abs(new - old).max()
    assert changed[325:] == pytest.approx(new[325:])


def test_the_probe_glides_over_the_governors_steps():
    prober, sizes = Prober(make_setup(rate=120, probe_rms_pu=0.2)), []
    for index in range(600):
        prober.governor.share = 0.2 if index < 400 else 0.8
        sizes.append(abs(prober.value(7, probing=True)[0]))
    assert sizes[-1] == pytest.approx(4 * sizes[399])
    assert np.diff(sizes).max() < 0.05 * sizes[-1]


def test_for_the_reserves_only_those_probe_that_barely_move_a_mode_which_another_holds_alone():
    modes = [mode(0.5, 0.03), mode(0.8, 0.03), mode(1.0, 0.03), mode(1.2, 0.15)]
    shares = [(1, 0.5), (0.04, 1), (0, 0), (1, 0.01)]
    wanted = reserve_peaks(modes, reach(modes, shares), target=0.1)
    assert wanted == [Peak(0.8, [1, 0])]
    assert multisine(2, 10, Shape(wanted=wanted)).std(axis=0) == pytest.approx([1, 0])


def test_a_test_goes_on_probing_for_the_reserves_at_most_twice_and_for_a_limited_time():
    test = Campaign("", round_s=600, needs_probe=False)
    for total_s in np.cumsum(FOR_RESERVES_S):
        assert test.extend() and test.probing
        for _ in range(200):
            test.advance(1.0)
        assert test.probed_s == total_s
    assert not test.extend() and not test.probing
