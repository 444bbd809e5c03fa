"""The index being served, and its replacement under traffic."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from adadist import Index
from adadist_service._server.runtime.allocator import trim

if TYPE_CHECKING:
    from adadist_service.cluster import Cluster


class IndexHolder:
    """A request keeps the index it began with; a replaced index is freed after its last request."""

    def __init__(self, path: Path, threads: int | None, cluster: "Cluster | None") -> None:
        self._path = path
        self._threads = threads
        self._cluster = cluster
        self._leases: Counter[int] = Counter()
        self._returned = threading.Condition()
        self.current = self._open()

    def problem(self) -> str | None:
        """Why no whole answer can be given just now."""
        return self._cluster.problem(self.current) if self._cluster else None

    @contextmanager
    def lease(self) -> Iterator[Index]:
        with self._returned:
            index = self.current
            self._leases[id(index)] += 1
        try:
            yield index
        finally:
            with self._returned:
                self._leases[id(index)] -= 1
                self._returned.notify_all()

    def reload(self) -> None:
        """Open, verify and warm what is at the path now, and only then serve it."""
        fresh = self._open()
        with self._returned:
            old, self.current = self.current, fresh
        threading.Thread(target=self._retire, args=(old,), name="retire", daemon=True).start()

    def _open(self) -> Index:
        if self._cluster:
            return self._cluster.open(self._path)
        index = Index.open(self._path, threads=self._threads)
        index.warm()
        return index

    def _retire(self, index: Index) -> None:
        with self._returned:
            self._returned.wait_for(lambda: not self._leases[id(index)])
            del self._leases[id(index)]
        if self._cluster:
            self._cluster.release(index)
        else:
            index.close()
        trim()
