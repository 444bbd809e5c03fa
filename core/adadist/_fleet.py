"""All the shards of one index, wherever they run: the one path from a query to the stored points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import TypeVar

import numpy as np

from adadist._errors import StorageError
from adadist._metric import Metric
from adadist._part import Accuracy, Cost, Part
from adadist._results import Work
from adadist._workers import Workers
from adadist.shards import Shard, ShardRef, ShardRunner, _open_part, _refs
from adadist.storage.manifest import Manifest, read_manifest

T = TypeVar("T")


def _on_shard(task: Callable[[Part], T], shard: Shard) -> T:
    return task(shard._part)


@dataclass(frozen=True)
class _Remote:
    runner: ShardRunner
    refs: list[ShardRef]


class Fleet:
    def __init__(self, manifest: Manifest, shards: Callable[[], list[Part]] | _Remote) -> None:
        self.manifest, self.metric = manifest, Metric.parse(manifest["metric"])
        self.starts = [0, *accumulate(shard["count"] for shard in manifest.get("shards", [manifest]))]
        self.size = len(self.starts) - 1
        self.fields = {field["name"]: field for field in manifest["fields"]}
        self._shards, self._parts = shards, list[Part]()

    @classmethod
    def open(
        cls, folder: Path, threads: int | None, verify: bool, runner: ShardRunner | None, lazy: bool = False
    ) -> "Fleet":
        while True:
            manifest = read_manifest(folder)
            refs, workers = _refs(folder, manifest), Workers(threads)
            if runner is not None:
                return cls(manifest, _Remote(runner, refs))
            fleet = cls(manifest, partial(_open_all, refs, workers, verify))
            try:
                if not lazy:
                    fleet.parts()
            except StorageError:
                if read_manifest(folder)["generation"] == manifest["generation"]:
                    raise
            else:  # otherwise a build replaced the index under us
                return fleet

    def parts(self) -> list[Part]:
        """The shards, which must be in this process."""
        if isinstance(self._shards, _Remote):
            raise StorageError("this index's shards are in other processes; open its folder without a runner")
        if not self._parts:
            self._parts = self._shards()
        return self._parts

    def close(self) -> None:
        for part in self._parts:
            part.workers.close()

    def run(self, tasks: Iterable[tuple[int, Callable[[Part], T]]]) -> list[T]:
        if isinstance(remote := self._shards, _Remote):
            return remote.runner.run(
                [(remote.refs[number], partial(_on_shard, task)) for number, task in tasks]
            )
        parts = self.parts()
        return [task(parts[number]) for number, task in tasks]

    def ask(self, task: Callable[..., T], queries: int, accuracy: Accuracy) -> list[T]:
        """Call task(accuracy, part) on every shard, with δ divided among the queries and the shards."""
        epsilon, delta, rng = accuracy.epsilon, accuracy.delta / (queries * self.size), accuracy.rng
        rngs: Sequence[np.random.Generator | None] = [rng] * self.size
        if rng is not None and self.size > 1:
            rngs = rng.spawn(self.size)  # copies of one generator would repeat each other's numbers
        return self.run(
            (number, partial(task, Accuracy(epsilon, delta, own))) for number, own in enumerate(rngs)
        )

    def work(self, costs: Iterable[Cost], queries: int) -> Work:
        total = Cost()
        for cost in costs:
            total.add(cost.bytes_read, cost.coordinates, cost.refined)
        whole = queries * self.starts[-1] * self.manifest["dimension"]
        return Work(total.bytes_read, total.coordinates / whole, total.refined)


def _open_all(refs: list[ShardRef], workers: Workers, verify: bool) -> list[Part]:
    return [_open_part(ref, workers, verify) for ref in refs]
