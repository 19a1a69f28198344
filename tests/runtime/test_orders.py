import asyncio
import json
import socket
import stat
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import pytest
from support.rigs import private_sockets
from support.waiting import asynchronous

from hil.errors import InputError
from hil.runtime.orders import claim, pack_matrix, send_order, serve_orders, socket_path


@pytest.fixture(autouse=True)
def folder():
    with private_sockets() as name:
        yield Path(name)


@asynccontextmanager
async def controller(rig_folder, name):
    def obey(request):
        if request.order == "reset":
            raise InputError("there is no trip to reset")
        return {"rig": name, "order": request.order}

    with claim(rig_folder, name) as path:
        async with serve_orders(path, obey):
            yield path


def order(*arguments):
    return asyncio.to_thread(send_order, *arguments)


@asynchronous
async def test_an_order_reaches_the_only_controller_through_a_private_socket(tmp_path):
    async with controller(tmp_path, "bench") as path:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert await order("arm") == {"rig": "bench", "order": "arm"}
        with pytest.raises(InputError, match="no trip to reset"):
            await order("reset")
    assert not path.exists()


@asynchronous
async def test_the_single_lag_matrix_arrives_row_by_row_with_every_digit(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(398, 398))
    model = {"states": list(range(398)), "matrix": pack_matrix(matrix.tobytes())}
    async with serve_orders(socket_path(tmp_path, "bench"), lambda _: {"single_lag": model}):
        assert (await order("status"))["single_lag"]["matrix"] == matrix.tolist()


@asynchronous
async def test_among_several_the_rig_must_be_named_even_if_its_file_is_gone(tmp_path):
    async with controller(tmp_path, "north"), controller(tmp_path, "south"):
        with pytest.raises(InputError, match=r"more than one controller is running \(north, south"):
            await order("arm")
        assert (await order("disarm", "south"))["rig"] == "south"
        assert (await order("disarm", str(tmp_path / "north.toml")))["rig"] == "north"
        with pytest.raises(InputError, match="no controller is running rig"):
            await order("arm", str(tmp_path / "elsewhere" / "north.toml"))


@asynchronous
async def test_a_dead_controllers_socket_is_ignored_and_then_reused(tmp_path):
    with socket.socket(socket.AF_UNIX) as left_behind:
        left_behind.bind(str(socket_path(tmp_path, "bench")))
    with pytest.raises(InputError, match="no controller is running"):
        await order("status")
    async with controller(tmp_path, "bench"):
        assert (await order("status"))["rig"] == "bench"


@pytest.mark.parametrize("line", [b"arm", b"[]", b'{"version": 2, "order": "arm"}', b"\xff"])
@asynchronous
async def test_a_request_that_is_not_understood_gets_an_error(tmp_path, line):
    async with controller(tmp_path, "bench") as path:
        reader, writer = await asyncio.open_unix_connection(path)
        writer.write(line + b"\n")
        assert json.loads(await reader.readline()).keys() == {"version", "error"}
        writer.close()


def test_a_rig_has_one_controller_at_a_time(tmp_path):
    with (
        claim(tmp_path, "bench"),
        pytest.raises(InputError, match="in use"),
        claim(tmp_path, "bench"),
    ):
        pass


def test_a_folder_that_others_can_open_is_refused(folder, tmp_path):
    folder.chmod(0o755)
    with pytest.raises(InputError, match="only you can open"):
        socket_path(tmp_path, "bench")
