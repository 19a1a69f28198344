"""The design process: slow jobs run there, so that nothing they do can reach the frame path.

Jobs and answers are pickled over its standard input and output, which only its parent holds. The
end of its input ends it at once, in mid-job too, so it cannot outlive a parent that was killed.
"""

import asyncio
import os
import pickle
import queue
import signal
import struct
import sys
import threading
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable
from contextlib import suppress

from hil.control.messages import Finding
from hil.control.schedule import Job
from hil.loop.loop import Input, JobFailed, Noted

_SIZE = struct.Struct(">Q")
_RESTART_S = 1.0
_NICENESS = 5


class _Lost(Exception):
    """The process is of no more use. The message says why."""


class DesignWorker:
    def __init__(
        self, answer: Callable[[Input], None], timeout_s: float, cpus: set[int] | None = None
    ) -> None:
        """Each job is answered once, by a Finding or a JobFailed. `cpus` are where it may run."""
        self.pid: int | None = None
        self._answer, self._timeout_s, self._cpus = answer, timeout_s, cpus
        self._jobs: asyncio.Queue[Job] = asyncio.Queue()
        self._current: Job | None = None

    def submit(self, job: Job) -> None:
        self._jobs.put_nowait(job)

    async def run(self) -> None:
        """Keep a process at work until cancelled."""
        while True:
            try:
                await self._run_one_process()
            except _Lost as loss:
                job, self._current = self._current, None
                why = f"{loss}; starting another"
                self._answer(
                    JobFailed(job.number, why)
                    if job
                    else Noted("alarm", f"the design process failed: {why}")
                )
            await asyncio.sleep(_RESTART_S)

    async def _run_one_process(self) -> None:
        process = await self._start()
        serving = asyncio.create_task(self._serve(process))
        ending = asyncio.create_task(process.wait())
        try:
            await asyncio.wait([serving, ending], return_when=asyncio.FIRST_COMPLETED)
            if serving.done():
                serving.result()
            raise _Lost(_cause_of_death(await ending))
        finally:
            self.pid = None
            serving.cancel()
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def _start(self) -> Process:
        # It must find the modules that we found, and no others from the working directory.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        command = sys.executable, "-P", "-m", __name__
        try:
            # In its own session, a Ctrl-C reaches only the parent, which has an output to ramp.
            process = await asyncio.create_subprocess_exec(
                *command, stdin=PIPE, stdout=PIPE, env=environment, start_new_session=True
            )
        except OSError as error:
            raise _Lost(f"it could not be started: {error.strerror}") from None
        if self._cpus:
            with suppress(OSError):
                os.sched_setaffinity(process.pid, self._cpus)
        self.pid = process.pid
        return process

    async def _serve(self, process: Process) -> None:
        """Returns if the process has gone."""
        assert process.stdin and process.stdout
        while True:
            self._current = await self._jobs.get()
            try:
                async with asyncio.timeout(self._timeout_s):
                    process.stdin.write(_packed(self._current))
                    (size,) = _SIZE.unpack(await process.stdout.readexactly(_SIZE.size))
                    answer = pickle.loads(await process.stdout.readexactly(size))
            except TimeoutError:
                raise _Lost(f"it gave no answer within {self._timeout_s:g} s") from None
            except asyncio.IncompleteReadError:
                return
            self._current = None
            self._answer(answer)


def _cause_of_death(status: int) -> str:
    if status < 0:
        return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"it exited with status {status}"


def _packed(value: object) -> bytes:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return _SIZE.pack(len(data)) + data


def _read_jobs(jobs: queue.SimpleQueue[bytes]) -> None:
    while len(header := sys.stdin.buffer.read(_SIZE.size)) == _SIZE.size:
        (size,) = _SIZE.unpack(header)
        if len(data := sys.stdin.buffer.read(size)) == size:
            jobs.put(data)
    os._exit(0)


def _answer_to(job: Job) -> Finding | JobFailed:
    try:
        return job.run()
    except Exception as error:  # whatever went wrong, control goes on with the gains it has
        return JobFailed(job.number, f"{type(error).__name__}: {error}")


def _work() -> None:
    os.nice(_NICENESS)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not end up among the answers
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_jobs, args=(jobs,), daemon=True).start()
    while True:
        answers.write(_packed(_answer_to(pickle.loads(jobs.get()))))
        answers.flush()


if __name__ == "__main__":
    _work()
