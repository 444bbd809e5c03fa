"""Workers and schedulers that die, hang and come back."""

import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import numpy as np
import pytest
from dask import config
from distributed import Client

from adadist import Index, ShardUnavailableError
from adadist_service.cluster import Cluster
from tests.cluster import jobs
from tests.cluster.load import under_load
from tests.cluster.processes import await_even_spread, dask_cluster
from tests.servers import serve, wait_until


def readiness(server):
    return httpx.get(f"{server.url}/readyz", timeout=60, verify=False, trust_env=False)


@pytest.fixture(scope="module")
def running():
    with dask_cluster(workers=0) as dask:
        yield dask


@pytest.fixture
def dask(running):
    """With two live workers, whatever the last test killed."""
    running.workers = [worker for worker in running.workers if worker.process.poll() is None]
    running.add_workers(2 - len(running.workers))
    return running


@pytest.fixture(scope="module")
def server(running, folder):
    running.add_workers(2 - len(running.workers))
    with serve(folder, "--cluster", running.address) as server:
        yield server
        assert not server.events("fault")


def test_kill_9_under_load_gives_no_wrong_answer(server, dask, folder, data):
    await_even_spread(dask.workers, folder, 4)
    with under_load(server.url, data) as load:
        dask.workers[0].kill()
        load.await_answers(30, since=time.monotonic())
    assert len(dask.workers[1].shards(folder)) == 4
    assert readiness(server).status_code == 200


def test_a_new_worker_is_used_and_a_hung_one_is_left_until_it_wakes(server, dask, folder, data):
    await_even_spread(dask.workers, folder, 4)
    sleeper, other = dask.workers
    with under_load(server.url, data) as load:
        sleeper.process.send_signal(signal.SIGSTOP)
        try:
            load.await_answers(30, since=time.monotonic())
            assert len(other.shards(folder)) == 4
        finally:
            sleeper.process.send_signal(signal.SIGCONT)
        await_even_spread(dask.workers, folder, 4)
        load.await_answers(10, since=time.monotonic())


def test_503_while_the_cluster_is_gone_and_whole_answers_after_its_restart(server, dask, folder, data):
    with under_load(server.url, data) as load:
        for node in (dask.scheduler, *dask.workers):
            node.kill()
        gone = time.monotonic()
        wait_until(lambda: 503 in load.statuses(), "a refusal")
        refusal = readiness(server)
        assert refusal.status_code == 503
        assert "4 of 4 shards cannot be reached" in refusal.json()["detail"]
        assert "127.0.0.1" not in refusal.text
        assert {status for sent, status in load.answers if sent > gone} <= {503}

        dask.start_scheduler()
        await_even_spread(dask.add_workers(2), folder, 4)
        load.await_answers(10, since=time.monotonic())
    assert readiness(server).status_code == 200
    assert all(line.startswith('{"time"') for line in server.log().splitlines())


def test_shards_stay_put_when_their_new_home_cannot_load_them(dask, data, tmp_path):
    data.build(tmp_path, shards=4)
    leaving, staying = dask.workers
    with Cluster(dask.address) as cluster:
        index = cluster.open(tmp_path)
        leaving.kill()
        wait_until(lambda: len(staying.shards(tmp_path)) == 4 and not cluster.problem(index))
        for shard in tmp_path.glob("shard-*"):
            shutil.rmtree(shard)
        (newcomer,) = dask.add_workers(1)
        newcomer.await_line("cannot load a shard")
        assert index.search(data.vectors[5]).rows[0] == 5
        assert len(staying.shards(tmp_path)) == 4


def test_a_retry_draws_fresh_randomness(dask, folder, data, tmp_path, wrap_first_task):
    with Cluster(dask.address) as cluster:
        index = cluster.open(folder)
        wrap_first_task(partial(jobs.draw_and_die_the_first_time, tmp_path / "first.npy"))
        values = index.distances(data.queries[0], epsilon=0.3).values
    lost = np.load(tmp_path / "first.npy")[0, 0]
    assert values == pytest.approx(data.truth(data.queries[0]), rel=0.3)
    assert lost == pytest.approx(data.truth(data.queries[0])[:100], rel=0.3)
    assert not np.array_equal(lost, values[:100])


def test_a_build_outlives_a_worker(dask, data, tmp_path):
    with Cluster(dask.address) as cluster:

        def run_jobs(calls):
            return cluster.run_jobs(
                [partial(jobs.die_the_first_time, tmp_path / "died", calls[0]), *calls[1:]]
            )

        data.build(tmp_path / "index", shards=3, run_jobs=run_jobs)
    assert (tmp_path / "died").exists()
    assert Index.open(tmp_path / "index").fingerprint == data.build(None, shards=3).fingerprint


def test_a_job_is_not_started_again_while_its_lost_worker_lives(dask, tmp_path):
    with Cluster(dask.address) as cluster, ThreadPoolExecutor(1) as pool:
        build = pool.submit(cluster.run_jobs, [partial(jobs.sign_and_wait, tmp_path)])
        (started,) = wait_until(lambda: list(tmp_path.iterdir()), "the job to start")
        (busy,) = (worker for worker in dask.workers if started.name == f"started-{worker.pid}")
        try:
            with Client(dask.address, set_as_default=False) as client:
                # What the scheduler does to a worker that has missed its heartbeats.
                address = busy.await_line(r"Start worker at: +(\S+)")[1]
                client.sync(client.scheduler.unregister, address=address, stimulus_id="test")
            with config.set({"distributed.comm.timeouts.connect": "2s"}):
                assert "may still be writing" in str(build.exception(60))
            assert list(tmp_path.iterdir()) == [started]
        finally:
            (tmp_path / "go").touch()
            busy.kill()


def test_workers_of_another_version_are_refused(dask, folder, data):
    (stranger,) = dask.add_workers(1, "--preload", "import adadist; adadist.__version__ = '0.0.1'")
    with Cluster(dask.address) as cluster:
        assert cluster.open(folder).search(data.vectors[5]).rows[0] == 5
        wait_until(lambda: any(link.refused for link in list(cluster._members.links.values())), "a refusal")
        assert not stranger.shards(folder)
        with pytest.raises(ShardUnavailableError, match=r"runs adadist 0\.0\.1"):
            cluster.run_jobs([int] * 6)
        for worker in dask.workers[:2]:
            worker.kill()
        with (
            config.set({"distributed.comm.timeouts.connect": "1s"}),
            pytest.raises(ShardUnavailableError, match=r"runs adadist 0\.0\.1; install adadist"),
        ):
            wait_until(lambda: not cluster.open(folder))
        stranger.kill()
        wait_until(lambda: not cluster._members.links, "the scheduler to notice")
        with (
            config.set({"distributed.comm.timeouts.connect": "0.1s"}),
            pytest.raises(ShardUnavailableError, match="start one with `dask worker"),
        ):
            cluster.open(folder)
