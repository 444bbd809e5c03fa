"""What needs no cluster."""

import socket
import subprocess
import sys
import threading
from collections import Counter

import pytest
from dask import config

from adadist import InputError, ShardUnavailableError
from adadist.shards import ShardRef
from adadist_service.cluster import Cluster
from adadist_service.cluster._placement import preferences


def homes(shards, workers):
    refs = [ShardRef(f"/index/shard-{number}", "0") for number in range(shards)]
    orders = preferences(refs, workers)
    assert all(sorted(order) == sorted(workers) for order in orders)
    return [order[0] for order in orders]


@pytest.mark.parametrize("shards", [1, 2, 7, 64])
@pytest.mark.parametrize("count", [1, 2, 3, 10])
def test_shards_spread_evenly_whatever_the_order_of_the_workers(shards, count):
    workers = [f"worker-{number}" for number in range(count)]
    load = Counter(homes(shards, workers))
    assert {load[worker] for worker in workers} <= {shards // count, -(-shards // count)}
    assert homes(shards, workers) == homes(shards, workers[::-1])


def test_most_shards_stay_when_a_worker_leaves():
    workers = [f"worker-{number}" for number in range(10)]
    before, after = homes(200, workers), homes(200, workers[1:])
    assert sum(old != new for old, new in zip(before, after, strict=True)) <= 2 * 20


@pytest.mark.parametrize(
    "address",
    ["", "local", "local:", "local:0", "local:-1", "local:two", "local:8786", "local:2\n", "tcp://127.0.0.1",
     "127.0.0.1:0", "127.0.0.1:70000", "http://127.0.0.1:1", "\x1b[2J"],
)  # fmt: skip
def test_a_bad_address_is_refused_with_examples(address):
    with pytest.raises(InputError, match="give local:N") as refusal:
        Cluster(address)
    assert str(refusal.value).isprintable()


def test_an_absent_scheduler_is_named_and_no_thread_is_left():
    with socket.socket() as reserved, config.set({"distributed.comm.timeouts.connect": "0s"}):
        reserved.bind(("127.0.0.1", 0))
        address, before = f"tcp://127.0.0.1:{reserved.getsockname()[1]}", set(threading.enumerate())
        with pytest.raises(ShardUnavailableError, match=f"cannot reach a Dask scheduler at {address}: "):
            Cluster(address)
    assert not [thread for thread in set(threading.enumerate()) - before if "adadist" in thread.name]


def test_without_dask_the_error_names_the_extra():
    code = "import sys; sys.modules['distributed'] = None; import adadist_service.cluster"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=240)
    assert 'pip install ".[cluster]"' in done.stderr.splitlines()[-1]
