"""Runs a build's jobs as Dask tasks, never the same one twice at once.

Dask reruns the tasks of a worker it has lost, though that worker may only be cut off, and still writing.
So a task first claims its key on the scheduler, and a rerun only reports who holds the claim. The job is
submitted anew once that worker is known to have ended.
"""

import asyncio
import logging
import pickle
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

from distributed import Client, Scheduler, Security, Worker, get_worker
from distributed.comm.addressing import get_address_host_port
from distributed.protocol.pickle import dumps
from distributed.utils import sync

import adadist
from adadist import ShardUnavailableError
from adadist_service.cluster._host import ShardHost, install, is_open
from adadist_service.cluster._members import connect_timeout
from adadist_service.cluster._payload import Outcome

T = TypeVar("T")

_ATTEMPTS = 3
_POLL_SECONDS = 0.05
_logger = logging.getLogger("adadist.cluster")


@dataclass(frozen=True)
class _Claim:
    address: str
    worker_id: str


def _claim(key: str, claim: _Claim, dask_scheduler: Scheduler) -> _Claim | None:
    """Returns the earlier claim, if there is one."""
    claims = dask_scheduler.task_metadata.setdefault("adadist-claims", {})
    first: _Claim = claims.setdefault(key, claim)
    return None if first is claim else first


async def _begin(key: str, worker: Worker, running: ExitStack) -> _Claim | None:
    """None if the job may run here; otherwise the worker that must end before it runs anywhere."""
    own = _Claim(worker.address, worker.id)
    await install(adadist.__version__, worker)
    reply = await worker.scheduler.run_function(function=pickle.dumps(_claim), args=pickle.dumps((key, own)))
    earlier: _Claim | None = reply["result"]
    if earlier or not is_open(worker):
        return earlier or own
    jobs = cast(ShardHost, worker.plugins[ShardHost.name]).jobs
    jobs.add(key)
    running.callback(jobs.discard, key)
    return None


def _run_once(version: str, job: bytes) -> Outcome[Any] | _Claim:
    worker = get_worker()
    if version != adadist.__version__:
        cause = f"the worker at {worker.address} runs adadist {adadist.__version__}"
        return Outcome(error=ShardUnavailableError(f"{cause}; install adadist {version} on it"))
    with ExitStack() as running:
        earlier = sync(worker.loop, _begin, worker.get_current_task(), worker, running)
        return earlier or Outcome.of(lambda: pickle.loads(job)())


def _has_ended(claim: _Claim, client: Client) -> bool:
    """Whether nothing listens at the worker's address, or another worker does."""

    async def identify() -> Any:
        return await asyncio.wait_for(client.rpc(claim.address).identity(), 1)

    try:
        socket.create_connection(get_address_host_port(claim.address), 1).close()
        return bool(client.sync(identify)["id"] != claim.worker_id)
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)


def _await_end(claim: _Claim, client: Client) -> None:
    deadline = time.monotonic() + connect_timeout()
    while not _has_ended(claim, client):
        if time.monotonic() > deadline:
            raise ShardUnavailableError(
                f"the worker at {claim.address} was lost during the build and may still be writing; "
                "stop it, and build again"
            )
        time.sleep(0.25)
    _logger.warning("the worker at %s ended during the build; its shard is built again", claim.address)


def run_jobs(
    jobs: Sequence[Callable[[], T]], address: str, security: Security, wait_for_workers: Callable[[], None]
) -> list[T]:
    results: dict[int, T] = {}
    attempts = [1] * len(jobs)
    # Leaving the client cancels the jobs that have not begun.
    with Client(address, security=security, set_as_default=False) as client:
        # The scheduler gets each job as bytes, so that it opens no input of ours.
        submit = partial(client.submit, _run_once, adadist.__version__, pure=False)
        pending = {number: submit(dumps(job)) for number, job in enumerate(jobs)}
        while pending:
            wait_for_workers()
            time.sleep(_POLL_SECONDS)
            for number in [number for number, future in pending.items() if future.done()]:
                try:
                    outcome = pending.pop(number).result()
                except Exception as error:
                    raise ShardUnavailableError(f"the cluster failed during the build: {error}") from None
                if isinstance(outcome, Outcome):
                    results[number] = outcome.get()
                    continue
                if attempts[number] == _ATTEMPTS:
                    raise ShardUnavailableError(
                        f"{_ATTEMPTS} workers ended while building shard {number}; "
                        "if they ran out of memory, build with more --shards"
                    )
                _await_end(outcome, client)
                attempts[number] += 1
                pending[number] = submit(dumps(jobs[number]))
    return [results[number] for number in range(len(jobs))]
