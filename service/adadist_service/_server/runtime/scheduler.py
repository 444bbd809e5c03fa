"""Worker threads on which clients take turns.

A job is a generator that yields between bounded pieces of work. Jobs wait in lanes; the lanes take turns,
and so do the jobs of one lane. However much a lane holds, it delays another by one turn at a time.
"""

import asyncio
import contextlib
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Steps: TypeAlias = Generator[None, None, T]

_TURN_SECONDS = 0.01
_NICENESS = 5


def lower_thread_priority() -> None:
    """Lower this thread's priority, or on busy cores the loop waits for a time slice at every event."""
    if sys.platform == "linux":  # elsewhere niceness belongs to the whole process
        with contextlib.suppress(OSError):
            os.nice(_NICENESS)


@dataclass(eq=False)
class _Job:
    lane: Hashable
    steps: Steps[Any]
    future: "asyncio.Future[Any]"
    submitted: float | None = field(default_factory=time.perf_counter)


class Scheduler:
    def __init__(self, workers: int, observe_wait: Callable[[float], None], name: str = "query") -> None:
        self._observe_wait = observe_wait
        self._lanes: dict[Hashable, deque[_Job]] = {}  # in the order of their next turn
        self._changed = threading.Condition()
        for number in range(workers):
            threading.Thread(target=self._work, name=f"{name}-{number}", daemon=True).start()

    def submit(self, lane: Hashable, steps: Steps[T]) -> "asyncio.Future[T]":
        """Queue a job. Cancelling the future drops it, at once or after its current step."""
        job = _Job(lane, steps, asyncio.get_running_loop().create_future())
        self._enqueue(job)
        job.future.add_done_callback(lambda future: self._withdraw(job) if future.cancelled() else None)
        return job.future

    def _enqueue(self, job: _Job) -> None:
        with self._changed:
            if job.future.cancelled():
                job.steps.close()
            else:
                self._lanes.setdefault(job.lane, deque()).append(job)
                self._changed.notify()

    def _withdraw(self, job: _Job) -> None:
        with self._changed:
            waiting = self._lanes.get(job.lane)
            if waiting and job in waiting:
                waiting.remove(job)
                if not waiting:
                    del self._lanes[job.lane]
                job.steps.close()

    def _next(self) -> _Job:
        with self._changed:
            self._changed.wait_for(lambda: self._lanes)
            lane = next(iter(self._lanes))
            waiting = self._lanes.pop(lane)
            job = waiting.popleft()
            if waiting:
                self._lanes[lane] = waiting
            return job

    def _work(self) -> None:
        lower_thread_priority()
        while True:
            self._take_turn(self._next())

    def _take_turn(self, job: _Job) -> None:
        start = time.perf_counter()
        if job.submitted is not None:
            self._observe_wait(start - job.submitted)
            job.submitted = None
        try:
            while not job.future.cancelled() and time.perf_counter() - start < _TURN_SECONDS:
                next(job.steps)
        except StopIteration as end:
            _resolve(job.future, job.future.set_result, end.value)
        except Exception as error:
            _resolve(job.future, job.future.set_exception, error)
        else:
            self._enqueue(job)


def _resolve(future: "asyncio.Future[Any]", setter: Callable[[Any], None], outcome: Any) -> None:
    with contextlib.suppress(RuntimeError):  # the loop has closed
        future.get_loop().call_soon_threadsafe(lambda: None if future.done() else setter(outcome))
