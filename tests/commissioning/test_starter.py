import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.commissioning.starter import starter_text
from hil.errors import InputError
from hil.pmu import Configuration, Phasor, Station
from hil.pmu.sites import locate
from hil.rig.rig import load_rig, parse_rig

URL = "tcp://127.0.0.1:4712"


def stream(names, rate=50, phasors=("VA", "VB")):
    channels = tuple(map(Phasor, phasors))
    stations = [Station(name, 10 + at, channels, 50) for at, name in enumerate(names)]
    return Configuration(1, tuple(stations), rate)


def test_with_nothing_known_it_describes_the_kundur_emulator_in_shadow():
    rig, kundur = parse_rig(starter_text({}, [])), load_rig("kundur")
    assert (rig.grid, rig.site_names, rig.control.armed) == (kundur.grid, kundur.site_names, False)
    assert [each.url for each in rig.endpoints] == [each.url for each in kundur.endpoints]


@given(st.lists(st.text(max_size=8) | st.just("PMU"), min_size=2, max_size=20), st.text(max_size=8))
def test_whatever_a_device_calls_its_stations_each_becomes_a_site_that_finds_it(names, phasor):
    configuration = stream(names, phasors=("V", phasor))
    rig = parse_rig(starter_text({URL: configuration}, []))
    places = [locate(site, configuration)[0] for site in rig.sites.values()]
    assert places == list(range(len(names)))
    assert (rig.grid.nominal_hz, rig.control.armed) == (50, False)


def test_the_rig_runs_at_the_rate_of_the_slowest_stream():
    streams = {URL: stream(["A"], rate=100), "udp://127.0.0.1": stream(["A"], rate=25)}
    rig = parse_rig(starter_text(streams, ["modbus-rtu:///dev/ttyS0"]))
    assert (rig.grid.frames_per_s, rig.site_names, len(rig.converters)) == (25, ("A", "A 2"), 1)


@pytest.mark.parametrize(
    ("configuration", "message"),
    [
        (stream(["A"]), "two sites or more"),
        (stream(["A", "B"], rate=-5), "sends 0.2 frames/s"),
        (stream(["A", "B"], phasors=()), "no station that measures a voltage"),
    ],
)
def test_a_stream_that_cannot_make_a_rig_is_refused(configuration, message):
    with pytest.raises(InputError, match=message):
        starter_text({URL: configuration}, [])
