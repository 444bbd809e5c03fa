"""All the shards of one index, wherever they run: the one path from a query to the stored points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import TypeVar

import numpy as np

from adadist.common.errors import InputError, StorageError
from adadist.common.metric import Metric
from adadist.common.results import Work
from adadist.common.thread_pool import ThreadPool
from adadist.shards.runner import Shard, ShardRef, ShardRunner, open_segment
from adadist.shards.segment import Accuracy, Cost, Segment
from adadist.storage.columns import merged_facts
from adadist.storage.field_types import TEXT_TYPES
from adadist.storage.manifest import Manifest

T = TypeVar("T")


def _on_shard(task: Callable[[Segment], T], shard: Shard) -> T:
    return task(shard._segment)


@dataclass(frozen=True)
class _Remote:
    runner: ShardRunner
    refs: list[ShardRef]


class ShardSet:
    def __init__(self, manifest: Manifest, shards: Callable[[], list[Segment]] | _Remote) -> None:
        self.manifest, self.metric = manifest, Metric.parse(manifest["metric"])
        self.starts = [0, *accumulate(shard["count"] for shard in manifest.get("shards", [manifest]))]
        self.size = len(self.starts) - 1
        self.count: int = manifest["count"]
        self.fields = {field["name"]: field for field in manifest["fields"]}
        self._shards, self._segments = shards, list[Segment]()
        self._is_direct = False

    @classmethod
    def open(
        cls,
        manifest: Manifest,
        refs: list[ShardRef],
        pool: ThreadPool,
        verify: bool,
        runner: ShardRunner | None,
        lazy: bool,
    ) -> "ShardSet":
        if runner is not None:
            return cls(manifest, _Remote(runner, refs))
        shard_set = cls(manifest, partial(_open_all, refs, pool, verify))
        if not lazy:
            shard_set.segments()
        return shard_set

    @property
    def is_snapshot(self) -> bool:
        """Whether it shows a written index at one moment. Its shards are then that index's segments and tails."""
        return "snapshot" in self.manifest

    def require_points(self, answer: str) -> None:
        if self.count == 0:
            raise InputError(f"this index has no points, so there is no {answer} to give")

    def live_facts(self, field: str) -> Manifest:
        """A field's facts, without the deleted points."""
        return (
            merged_facts([own.live_facts(field) for own in self.segments()])
            if self.is_snapshot
            else self.fields[field]
        )

    def filter_facts(self, field: str) -> Manifest:
        """A field's facts for a filter. Its mix of text types says how dates are read, so only live points count."""
        facts: Manifest = self.fields[field]
        types = set(facts.get("types", ()))
        if not self.is_snapshot or len(types & TEXT_TYPES) < 2:
            return facts
        live = (own.live_text_types(field) for own in self.segments())
        return {**facts, "types": sorted((types - TEXT_TYPES).union(*live))}

    def segments(self) -> list[Segment]:
        """The shards, which must be in this process."""
        if isinstance(self._shards, _Remote):
            raise StorageError("this index's shards are in other processes; open its folder without a runner")
        if not self._segments:
            self._segments = self._shards()
        return self._segments

    def direct_segments(self) -> list[Segment] | None:
        """The shards, if `direct` can answer from them."""
        if not (self._is_direct or isinstance(self._shards, _Remote)):
            self._is_direct = all(own.lone_scan and own.is_compiled(1) for own in self.segments())
        return self._segments if self._is_direct else None

    def close(self) -> None:
        for segment in self._segments:
            segment.pool.close()

    def run(self, tasks: Iterable[tuple[int, Callable[[Segment], T]]]) -> list[T]:
        if isinstance(remote := self._shards, _Remote):
            return remote.runner.run(
                [(remote.refs[number], partial(_on_shard, task)) for number, task in tasks]
            )
        segments = self.segments()
        return [task(segments[number]) for number, task in tasks]

    def ask(self, task: Callable[..., T], queries: int, accuracy: Accuracy) -> list[T]:
        """Call task(accuracy, segment) on every shard, with δ divided among the queries and the shards."""
        epsilon, delta, rng = accuracy.epsilon, accuracy.delta / (queries * self.size), accuracy.rng
        if len(self._segments) == 1:  # the usual case, in the fewest steps
            return [task(Accuracy(epsilon, delta, rng), self._segments[0])]
        rngs: Sequence[np.random.Generator | None] = [rng] * self.size
        if rng is not None and self.size > 1:
            rngs = rng.spawn(self.size)  # copies of one generator would repeat each other's numbers
        return self.run(
            (number, partial(task, Accuracy(epsilon, delta, own))) for number, own in enumerate(rngs)
        )

    def work(self, costs: Iterable[Cost], queries: int) -> Work:
        bytes_read = coordinates = refined = 0
        for cost in costs:
            bytes_read += cost.bytes_read
            coordinates += cost.coordinates
            refined += cost.refined
        whole = queries * self.starts[-1] * self.manifest["dimension"]
        return Work(bytes_read, coordinates / (whole or 1), refined)


def _open_all(refs: list[ShardRef], pool: ThreadPool, verify: bool) -> list[Segment]:
    return [open_segment(ref, pool, verify) for ref in refs]
