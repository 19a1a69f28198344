"""What we emit, as tshark and pyPMU read it; and what pyPMU emits, as we read it."""

import asyncio
import logging
import math
import queue
import re
import socket
import threading
from dataclasses import replace

import numpy as np
import pytest
from support.packets import udp_capture
from support.pmu import SOC, every_format, full_station, steady, stream
from support.pmu_live import running, streaming_in_background
from support.tshark import dissect
from support.waiting import until

from hil.pmu import Command, Configuration, FrameType, Phasor, PmuClient, StreamEncoder
from hil.pmu.frame import pack_command


@pytest.fixture
def tshark(program, tmp_path):
    def read(*frames):
        (tmp_path / "sent.pcap").write_bytes(udp_capture(frames))
        dissected = dissect(program("tshark"), tmp_path / "sent.pcap")
        assert [each.values("checksum.status") for each in dissected] == [["1"]] * len(frames)
        return dissected

    return read


@pytest.mark.parametrize("kind", [FrameType.CFG2, FrameType.CFG3])
def test_tshark_reads_data_in_every_format(tshark, kind):
    encoder, sent = every_format()
    frame = encoder.data_frame(25 * SOC + 3, **sent, time_quality=0x25)
    _, data = tshark(*encoder.configuration_frames(kind), frame)
    assert (data.type, data.idcode, data.soc, data.fracsec) == (0, 7, SOC, 120_000)
    assert data.numbers("timeqal.lsocc") + data.numbers("timeqal.timequalindic") == [1, 5]
    magnitude, angle_deg = np.array(data.phasors).T
    assert magnitude == pytest.approx(sent["magnitude"], rel=5e-4)
    assert angle_deg == pytest.approx(np.degrees(sent["angle_rad"]), abs=0.04)
    assert data.frequencies_hz == pytest.approx(sent["frequency_hz"])
    assert data.numbers("rate_change_frequency") == pytest.approx(sent["rocof_hz_s"], abs=1e-6)
    analogs = [float(re.search(r'", (\S+)', text)[1]) for text in data.labels("analog_value")]
    assert analogs == sent["analogs"].tolist()
    assert data.numbers("digital_status_word") == sent["digitals"].tolist()
    assert data.numbers("data.trigger") == [0, 1] * 8


def test_tshark_reads_each_type_of_configuration(tshark):
    station = replace(full_station(9), latitude_deg=48.25, window_us=40_000, group_delay_us=20_000)
    encoder = StreamEncoder(Configuration(7, (station,), -2, time_base=0xFFFFFF))
    kinds = [FrameType.CFG1, FrameType.CFG2, FrameType.CFG3]
    dissected = tshark(*(encoder.configuration_frames(kind)[0] for kind in kinds))
    assert [each.type for each in dissected] == kinds
    expected = {
        "conf.timebase": 0xFFFFFF,
        "rate_of_transmission": -2,
        "idcode_data_source": 109,
        "conf.phasor_notation": 1,
        "conf.phasor_format": 0,
        "conf.analog_format": 0,
        "conf.dfreq_format": 1,
        "conf.fnom": 1,
        "conf.cfgcnt": 3,
        "status_word_mask.normal_state": 0x00F0,
        "status_word_mask.valid_bits": 0x0FFF,
    }
    for each in dissected:
        assert {field: each.numbers(field)[0] for field in expected} == expected
        names = each.values("channel_name") + each.values("conf.chnam")
        assert names == ["VA", "IA", "MW", *station.digitals[0].names]
    assert dissected[1].numbers("conversion_factor") == [915527, 1 << 24 | 45776]
    cfg3 = dissected[2]
    assert cfg3.numbers("conf.phasor_scale_factor") == pytest.approx([9.15527, 0.45776])
    assert cfg3.numbers("conf.phasor_type") == [0, 1]
    site = [cfg3.numbers(f"conf.{field}")[0] for field in ("pmu_latitude", "window", "grp_dly")]
    assert site == [48.25, 40_000, 20_000]


def test_tshark_applies_our_cfg3_angle_offset_as_we_meant_it(tshark):
    station = replace(full_station(1), phasors=(Phasor("V", scale=2.5, angle_offset_rad=0.25),))
    encoder = StreamEncoder(Configuration(1, (station,), 50))
    _, data = tshark(*encoder.configuration_frames(), encoder.data_frame(0, 5000, 1.0, 50))
    assert data.phasors == [pytest.approx((5000, math.degrees(1.0)), abs=0.01)]


def test_tshark_reads_headers_and_commands(tshark):
    commands = [pack_command(7, command, SOC) for command in Command]
    header, *dissected = tshark(stream("A").header_frame(), *commands)
    assert (header.type, header.values("data")) == (1, [b"bench PMU".hex(":")])
    assert [each.numbers("command")[0] for each in dissected] == list(Command)


def test_pypmu_shakes_hands_with_our_server():
    pdc_module = pytest.importorskip("pyc37.pdc")
    encoder = stream("A", "B", idcode=7, float_frequency=False)

    with streaming_in_background("tcp://127.0.0.1:0", encoder, steady_for_pypmu) as server:
        # pyPMU drops frames that arrive together, unless it reads them in small pieces.
        pdc = pdc_module.Pdc(7, "127.0.0.1", server.endpoint.port, buffer_size=4)
        pdc.run()
        pdc.pmu_socket.settimeout(60)
        header, configuration = pdc.get_header(), pdc.get_config()
        pdc.start()
        measurements = pdc.get().get_measurements()["measurements"]
        pdc.stop()
        pdc.quit()
    assert header.get_header() == str(b"bench PMU")  # so pyPMU spells it
    assert [name.strip() for name in configuration.get_station_name()] == ["A", "B"]
    assert [each["phasors"] for each in measurements] == [[(230e3, 0.5)], [(400e3, -1.25)]]
    assert [each["frequency"] for each in measurements] == pytest.approx([60.02, 59.97])


def steady_for_pypmu(encoder, number):
    return steady(encoder, number, [230e3, 400e3], [0.5, -1.25], [60.02, 59.97])


def test_our_client_shakes_hands_with_pypmu():
    """pyPMU's sample device sends the worked example of the standard."""
    pmu = pytest.importorskip("pyc37.pmu").Pmu(pmu_id=7734)
    outbox, messages = queue.Queue(), []
    for _ in range(3):
        outbox.put(pmu.ieee_data_sample)

    def serve():
        device = 7734, 30, pmu.cfg1, pmu.cfg2, None, pmu.header
        pmu.pdc_handler(*listener.accept(), outbox, *device, 18, True, logging.CRITICAL)

    async def scenario():
        url = f"tcp://127.0.0.1:{listener.getsockname()[1]}?id=7734"
        client = PmuClient(url, timeout_s=60, on_message=messages.append)
        async with running(client.run()):
            await until(lambda: client.health.data_frames == 3)
            client.request(Command.SEND_HEADER)
            await until(lambda: messages[-1].text)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        device = threading.Thread(target=serve, daemon=True)
        device.start()
        asyncio.run(scenario())
        device.join(60)
    got = messages[1].measurements
    assert messages[0].configuration.stations[0].name == "Station A"
    assert got.magnitude == pytest.approx([134e3, 134e3, 134e3, 500], rel=1e-3)
    assert np.degrees(got.angle_rad) == pytest.approx([0, -120, 120, 0], abs=0.01)
    assert (got.frequency_hz, got.digitals) == ([62.5], [0x3C12])
    assert got.analogs.tolist() == [100, 1000, 10000]
    assert messages[-1].text == "Hi! I am tinyPMU!"
