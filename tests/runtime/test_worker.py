import asyncio
import os
import signal
import subprocess
import sys
from contextlib import asynccontextmanager

import psutil
from support.jobs import Crashes, Hangs, Raises, TellsItsProcess
from support.waiting import PATIENCE_S, asynchronous, wait_for

from hil.loop.loop import JobFailed
from hil.runtime.stopping import background
from hil.runtime.worker import DesignWorker


@asynccontextmanager
async def working(timeout_s=PATIENCE_S):
    answers = asyncio.Queue()
    worker = DesignWorker(answers.put_nowait, timeout_s)

    async def ask(job):
        if job:
            worker.submit(job)
        return await asyncio.wait_for(answers.get(), PATIENCE_S)

    async with background() as running:
        running.start(worker.run())
        yield ask


@asynchronous
async def test_jobs_run_in_another_process_that_is_replaced_when_it_dies():
    async with working() as ask:
        first = int((await ask(TellsItsProcess(1))).change)
        assert await ask(Raises(2)) == JobFailed(2, "ArithmeticError: singular")
        assert int((await ask(TellsItsProcess(3))).change) == first != os.getpid()

        os.kill(first, signal.SIGKILL)
        assert "ended by signal 9" in (await ask(None)).text
        assert await ask(Crashes(4)) == JobFailed(4, "it exited with status 7; starting another")
        last = int((await ask(TellsItsProcess(5))).change)
    assert not psutil.pid_exists(last)


@asynchronous
async def test_a_job_that_hangs_is_given_up():
    async with working(timeout_s=0.5) as ask:
        assert await ask(Hangs(1)) == JobFailed(
            1, "it gave no answer within 0.5 s; starting another"
        )


def test_the_process_dies_in_mid_job_with_its_parent(tmp_path):
    begun = tmp_path / "begun"
    program = f"""
import asyncio, sys
sys.path[:0] = {sys.path!r}
from hil.runtime.worker import DesignWorker
from support.jobs import Hangs
worker = DesignWorker(print, 3600)
worker.submit(Hangs(1, {str(begun)!r}))
asyncio.run(worker.run())
"""
    with subprocess.Popen([sys.executable, "-c", program]) as parent:
        try:
            child = psutil.Process(int(wait_for(lambda: begun.exists() and begun.read_text())))
        finally:
            parent.kill()

    def gone():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_for(gone)
