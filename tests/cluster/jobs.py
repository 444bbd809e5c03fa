"""Jobs and tasks that the tests send to workers."""

import os
import signal
import time
from pathlib import Path

import numpy as np


def _await_file(path):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def meet(folder, name, other):
    """Ends only if the other job runs at the same time."""
    Path(folder, name).touch()
    _await_file(Path(folder, other))
    return os.getpid()


def sign_and_wait(folder):
    Path(folder, f"started-{os.getpid()}").touch()
    _await_file(Path(folder, "go"))
    return os.getpid()


def die_the_first_time(marker, job):
    """After the job has written its files, so that the next attempt finds them."""
    result = job()
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return result


def draw_and_die_the_first_time(record, task, shard):
    result = task(shard)
    if not record.exists():
        np.save(record, result[0])
        os.kill(os.getpid(), signal.SIGKILL)
    return result


def stall(folder, task, shard):
    _await_file(Path(folder, "go"))
    return task(shard)
