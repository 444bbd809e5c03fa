"""Probes /healthz, samples memory and swaps the index, apart from the generator and its delays."""

import http.client
import json
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from loadtest.phase import Readings
from loadtest.server import Server

_PROBE_SECONDS, _SAMPLE_SECONDS, _SWAP_PATIENCE = 0.05, 0.25, 60


def get(port: int, path: str, headers: dict[str, str]) -> Any:
    """On a new connection, as an orchestrator's probe comes."""
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        body = response.read()
    if response.status != 200:
        raise http.client.HTTPException(f"unexpected status {response.status}")
    return json.loads(body)


@dataclass(frozen=True)
class Swapper:
    """Points the served link at the other of two indexes, and has the server load it."""

    server: Server
    headers: dict[str, str]
    link: Path
    folders: dict[str, Path]  # by fingerprint
    every: float

    def swap(self) -> None:
        (wanted,) = self.folders.keys() - {self._serving()}
        draft = self.link.with_suffix(".next")
        draft.symlink_to(self.folders[wanted])
        draft.replace(self.link)
        self.server.process.send_signal(signal.SIGHUP)
        deadline = time.monotonic() + _SWAP_PATIENCE
        while self._serving() != wanted:
            if time.monotonic() > deadline:
                raise TimeoutError(f"the new index was not served within {_SWAP_PATIENCE} s")
            time.sleep(0.1)

    def _serving(self) -> Any:
        return get(self.server.port, "/v1/index", self.headers)["index"]


@contextmanager
def monitored(port: int, pid: int | None, swapper: Swapper | None) -> Iterator[Readings]:
    readings, done = Readings(), threading.Event()

    def probe() -> None:
        start = time.perf_counter()
        get(port, "/healthz", {})
        readings.health_milliseconds.append(1000 * (time.perf_counter() - start))

    def sample() -> None:
        memory = psutil.Process(pid).memory_info()
        readings.resident_bytes.append(memory.rss)
        readings.private_bytes.append(memory.rss - getattr(memory, "shared", 0))  # only Linux tells

    def swap() -> None:
        assert swapper
        swapper.swap()
        readings.swaps += 1

    def repeat(name: str, action: Callable[[], None], pause: float) -> None:
        while not done.wait(pause):
            try:
                action()
            except Exception as error:
                readings.faults[f"{name}: {error!r}"] += 1

    jobs = [("/healthz", probe, _PROBE_SECONDS)]
    if pid:
        jobs.append(("memory", sample, _SAMPLE_SECONDS))
    if swapper:
        jobs.append(("swap", swap, swapper.every))
    threads = [threading.Thread(target=repeat, args=job, daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    try:
        yield readings
    finally:
        done.set()
    for thread in threads:
        thread.join()
