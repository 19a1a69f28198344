import os
import signal
import subprocess
import sys

import psutil
import pytest
from support.waiting import PATIENCE_S, wait_for

from hil.studies.study import on_all_cores

ENDLESS = """
import signal, sys, time
from pathlib import Path
from hil.studies.study import on_all_cores

def work():
    Path("working").touch()
    time.sleep(3600)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        on_all_cores(work, [()] * 2, print)
    except KeyboardInterrupt:
        sys.exit(130)
"""


def test_results_come_in_the_order_of_the_arguments():
    shares = []
    assert on_all_cores(pow, [(2, 3), (3, 2)], shares.append) == [8, 9]
    assert shares == [0.5, 1.0]


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -signal.SIGKILL)],
    ids=["Ctrl-C", "kill"],
)
def test_a_study_that_is_stopped_leaves_no_worker_and_no_traceback(tmp_path, send, number, status):
    (tmp_path / "endless.py").write_text(ENDLESS)
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "endless.py"], cwd=tmp_path, **options) as study:
        wait_for((tmp_path / "working").exists)
        workers = psutil.Process(study.pid).children()
        send(study.pid, number)
        try:
            # The pipe stays open for as long as any worker lives.
            _, errors = study.communicate(timeout=PATIENCE_S)
        except subprocess.TimeoutExpired:
            for worker in workers:
                worker.kill()
            raise
    assert study.returncode == status
    assert "Traceback" not in errors
