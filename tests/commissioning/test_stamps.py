import pytest
from support.pmu import SOC, decode, steady, stream
from support.pmu_live import running, streaming
from support.rigs import write_rig
from support.waiting import asynchronous, until

from hil.commissioning.check_streams import Listener
from hil.pmu.frame import pack_frame
from hil.rig.rig import load_rig

ENCODER = stream("G1", "G2", "G3", "G4")


@pytest.mark.parametrize(
    ("microseconds", "told"),
    [(0, "the same time stamp"), (1200, "come in bunches, 1.2 ms apart"), (20_000, None)],
)
@asynchronous
async def test_stamps_that_do_not_advance_are_named_and_the_link_is_not_blamed(
    tmp_path, microseconds, told
):
    def frame(encoder, number):
        sent = decode(steady(encoder))[0].frame
        soc = SOC + number // 50 * bool(microseconds)
        return pack_frame(sent.type, sent.idcode, sent.body, soc, number % 50 * microseconds)

    async with streaming("tcp://127.0.0.1:0", ENCODER, frame) as server:
        rig = load_rig(write_rig(tmp_path, "kundur"))
        (name,) = rig.sources
        listener = Listener(rig.changed({"sources": {name: {"url": str(server.url)}}}))
        client = listener.clients[name]
        async with running(client.run()):
            await until(lambda: client.health.data_frames > 60)
            missed = [check for check in listener.judge([]) if check.name == "time stamps"]
    assert [told in check.detail for check in missed] == [True] * bool(told)
