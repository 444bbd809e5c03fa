"""An event loop in a thread of its own, on which all of a front end's talk with the cluster happens."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from adadist import ShardUnavailableError

T = TypeVar("T")

CLOSED = "the connection to the cluster was closed"


class Loop:
    def __init__(self) -> None:
        self.closed = False
        self._loop = asyncio.new_event_loop()
        self._lock = threading.RLock()  # a finalizer may call `soon` at any moment
        self._thread = threading.Thread(target=self._run, name="adadist-cluster", daemon=True)
        self._stop = asyncio.Event()
        self._thread.start()

    def call(self, coroutine: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            if self.closed:
                coroutine.close()
                raise ShardUnavailableError(CLOSED)
            future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result()
        except concurrent.futures.CancelledError:
            raise ShardUnavailableError(CLOSED) from None
        finally:
            future.cancel()  # if a signal ended the wait

    def soon(self, function: Callable[[T], None], argument: T) -> None:
        with self._lock:
            if not self.closed:
                self._loop.call_soon_threadsafe(function, argument)

    def close(self) -> None:
        """Calls still under way end with `ShardUnavailableError`."""
        with self._lock:
            self.closed = True
            self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stop.wait())
