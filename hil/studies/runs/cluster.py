"""Makes runs on the workers of a Dask scheduler.

Dask is handed bytes and the standard library's functions alone. So it cannot take an argument for
a task of its own, and the scheduler needs no wadc-hil.
"""

import operator
import pickle
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.studies.runs.edition import edition
from hil.studies.runs.parcel import Files, Packer, Run, unpack

CONNECT_S = 10.0
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\da-fA-F:.]+\]):(?P<port>\d{1,5})")


class Cluster:
    def __init__(self, address: str, tell: Callable[[str], None]) -> None:
        if not (parts := _ADDRESS.fullmatch(address)) or not 0 < int(parts["port"]) < 1 << 16:
            raise InputError(
                f"{address!r} is no address of a Dask scheduler: "
                "give tcp://HOST:PORT or tls://HOST:PORT"
            )
        try:
            import distributed
        except ImportError:
            raise InputError("a cluster needs Dask: pip install 'wadc-hil[cluster]'") from None
        self._dask: Any = distributed
        self._address, self._tell = address, tell

    def __call__(self, runs: Sequence[Run], finished: Callable[[int, Any], None]) -> None:
        """`finished` gets each run's place and result as it ends."""
        packer = Packer()
        parcels = [packer.pack(run) for run in runs]
        with self._connect() as client:
            with self._explained(client):
                if not client.nthreads():
                    self._tell(f"Waiting for a worker to join {self._address}.")
                # As a task of its own, so that the files travel once to each worker.
                maker = pickle.dumps(partial(_make, edition(), packer.files))
                make = client.submit(pickle.loads, maker, pure=False)
                futures = client.map(operator.call, [make] * len(runs), parcels, pure=False)
            places = {future: place for place, future in enumerate(futures)}
            for future in self._dask.as_completed(futures, loop=client.loop):
                with self._explained(client):
                    result = future.result()
                finished(places[future], pickle.loads(result))

    def _connect(self) -> Any:
        try:
            return self._dask.Client(self._address, timeout=CONNECT_S, set_as_default=False)
        except OSError:
            raise InputError(f"no Dask scheduler answers at {self._address}") from None
        except (RuntimeError, TypeError, ValueError) as error:  # such as TLS with no certificate
            raise InputError(f"cannot connect to {self._address}: {error}") from None

    @contextmanager
    def _explained(self, client: Any) -> Iterator[None]:
        try:
            yield
        except ImportError as error:
            trouble = f"a worker cannot load wadc-hil ({error}); install it there"
        except self._dask.KilledWorker:
            trouble = "one run ended every worker that tried it; they may lack memory"
        except Exception as error:  # Dask has several ways to tell of a lost connection
            lost = isinstance(error, CancelledError | self._dask.comm.CommClosedError)
            if not lost and client.status == "running":
                raise
            trouble = "the scheduler has gone; the same command resumes the study"
        else:
            return
        raise InputError(f"cluster {self._address}: {trouble}") from None


def _make(wanted: dict[str, str], files: Files, parcel: bytes) -> bytes:
    """On a worker. Each run checks, since a worker may join at any time."""
    for part, version in wanted.items():
        if (found := edition().get(part)) != version:
            raise InputError(
                f"a worker has {part} {found}, but this machine has {version}: "
                "install the same on both, and restart the worker"
            )
    with tempfile.TemporaryDirectory() as folder:
        work, arguments = unpack(parcel, files, Path(folder))
        return pickle.dumps(work(*arguments))
