"""A Dask scheduler and worker on loopback."""

import json
import operator
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from support.waiting import PATIENCE_S, wait_for

from hil.errors import InputError
from hil.plant import load_case
from hil.studies.runs import cluster
from hil.studies.study import on_all_cores, resumable

distributed = pytest.importorskip("distributed", reason="the extra `cluster` is not installed")

RAW = Path(__file__).parents[2] / "examples" / "two_area.raw"


@contextmanager
def on_loopback(workers):
    with distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        # Even with no dashboard, a scheduler serves HTTP.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local:
        yield local


@pytest.fixture(scope="module")
def address():
    with on_loopback(workers=1) as local:
        yield local.scheduler_address


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", PATIENCE_S)

    def run(address, work, arguments, tell=print):
        with resumable(tmp_path / "runs", tell, address):
            return on_all_cores(work, arguments, lambda share: None)

    return run


@pytest.mark.slow
def test_a_study_gives_the_same_figures_as_on_this_machine(hil, address, tmp_path):
    """This seed draws the given case, which is small and must travel to the worker."""
    command = "study", "grids", "--seeds", 1, "--first-seed", 1, "--case", RAW, "--json"
    here = hil(*command, cwd=tmp_path)
    there = hil(*command, "--cluster", address, cwd=tmp_path)
    assert len(json.loads(here.stdout)["cases"][-1]["draws"]) == 1
    assert (there.stdout, there.stderr) == (here.stdout, "")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["grids.html"]


def test_arguments_that_look_like_tasks_arrive_as_they_are(study, address):
    arguments = [(pow, 2, 3), (len, (pow, 2, 3)), (sorted, {"b", "a"})]
    assert study(address, operator.call, arguments) == [8, 3, ["a", "b"]]


def test_a_case_travels_with_its_dynamics(study, address):
    place, case = study(address, operator.call, [(str, RAW), (load_case, RAW)])
    assert place != str(RAW)
    assert case == load_case(RAW)


def test_a_worker_with_other_code_is_refused(study, address, monkeypatch):
    ours = cluster.edition() | {"NumPy": "1.0"}
    monkeypatch.setattr(cluster, "edition", lambda: ours)
    with pytest.raises(InputError, match=r"a worker has NumPy .*, but this machine has 1\.0"):
        study(address, pow, [(2, 3)])


def test_a_worker_that_lacks_a_module_says_so(study, address):
    with pytest.raises(InputError, match=r"a worker cannot load wadc-hil .*hil\.absent"):
        study(address, __import__, [("hil.absent",)])


def test_a_scheduler_that_goes_ends_the_study(study):
    with on_loopback(workers=0) as local, ThreadPoolExecutor() as aside:

        def close_once_it_has_work():
            wait_for(lambda: len(local.scheduler.tasks) == 2)
            local.close()

        def tell(text):
            assert text.startswith("Waiting for a worker")
            aside.submit(close_once_it_has_work)

        with pytest.raises(InputError, match="the scheduler has gone"):
            study(local.scheduler_address, pow, [(2, 3)], tell)


def test_a_port_where_nothing_listens_is_named(study, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            study(address, pow, [(2, 3)])


@pytest.mark.parametrize("text", ["", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:99999"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match="give tcp://HOST:PORT"):
        cluster.Cluster(text, print)


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"wadc-hil\[cluster\]"):
        cluster.Cluster("127.0.0.1:1", print)
