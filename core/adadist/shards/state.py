"""An index as its manifest and logs describe it: sealed segments, their deleted rows, and the tails.

The writer and every reader build the same state from the same files. Queries see only its snapshots.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from adadist.common.errors import StorageError
from adadist.common.metric import Metric
from adadist.common.thread_pool import ThreadPool
from adadist.shards.runner import ShardRunner, read_shard_manifest, refs_of
from adadist.shards.runs import Run, Sealed, Tail
from adadist.shards.segment import Segment
from adadist.shards.shard_set import ShardSet
from adadist.storage.columns import merged_facts
from adadist.storage.log import Change, read_log
from adadist.storage.manifest import (
    SETTINGS,
    Manifest,
    contents_fingerprint,
    is_written,
    open_arrays,
    read_manifest,
)

T = TypeVar("T")
Opened = dict[tuple[str, str], Segment]  # by folder and generation


def _retrying(folder: Path, attempt: Callable[[Manifest], T]) -> T:
    """A build or a writer may delete the files of a manifest that was just read."""
    manifest = read_manifest(folder)
    while True:
        try:
            return attempt(manifest)
        except StorageError:
            tried, manifest = manifest, read_manifest(folder)
            if manifest["generation"] == tried["generation"]:
                raise


def open_shard_set(
    folder: Path, threads: int | None, verify: bool, runner: ShardRunner | None, lazy: bool = False
) -> ShardSet:
    pool, opened = ThreadPool(threads), Opened()

    def attempt(manifest: Manifest) -> ShardSet:
        if is_written(manifest) and runner is None:
            return State(folder, manifest, pool, verify, opened).snapshot()
        return ShardSet.open(manifest, refs_of(folder, manifest), pool, verify, runner, lazy)

    return _retrying(folder, attempt)


def lineage_of(manifest: Manifest) -> str:
    """The same for a build and for all that is written to it."""
    lineage: str = manifest.get("lineage") or manifest["fingerprint"]
    return lineage


def _entries(folder: Path, manifest: Manifest) -> list[Manifest]:
    """Each segment's place and own manifest. A shard, or an ensemble, is `fixed`: never merged in the background."""
    if is_written(manifest):
        return list(manifest["segments"])
    if "shards" not in manifest:
        return [
            {"folder": "", "first_id": 0, "fixed": manifest["method"] == "ensemble", "manifest": manifest}
        ]
    entries, first_id = [], 0
    for ref in refs_of(folder, manifest):
        own = read_shard_manifest(ref)
        entries.append({"folder": Path(ref.path).name, "first_id": first_id, "fixed": True, "manifest": own})
        first_id += own["count"]
    return entries


class State:
    """Not safe among threads. Segments that are in `opened` are neither opened nor verified again."""

    def __init__(
        self, folder: Path, manifest: Manifest, pool: ThreadPool, verify: bool, opened: Opened
    ) -> None:
        self.folder, self.manifest, self.pool = folder, manifest, pool
        self.metric = Metric.parse(manifest["metric"])
        self.fingerprint: str = contents_fingerprint(manifest)
        self.fields = dict.fromkeys(field["name"] for field in manifest["fields"])
        self.tails: list[Tail] = []
        self._snapshot: ShardSet | None = None

        # The files that are replaced soonest are read first.
        logs, before = {}, self.fingerprint
        for generation in manifest.get("logs", ()):
            logs[generation] = changes = read_log(folder, generation, 0, before)
            before = changes[-1].fingerprint if changes else before
        entries = _entries(folder, manifest)
        ends = np.cumsum([0, *(entry["manifest"]["count"] for entry in entries)])
        live = np.ones(ends[-1], np.bool_)
        if is_written(manifest):
            live = np.unpackbits(open_arrays(folder, manifest, True, 1)["live"], count=ends[-1]).astype(
                np.bool_
            )
        segments = [self.open_segment(entry, verify, opened) for entry in reversed(entries)][::-1]
        self.sealed = list(map(Sealed, entries, segments, np.split(live, ends[1:-1])))
        for generation, changes in logs.items():
            self.begin_log(generation)
            self.apply(changes)

    @classmethod
    def open(cls, folder: Path, pool: ThreadPool, verify: bool, known: "State | None" = None) -> "State":
        opened = {_key(run.entry): run.segment for run in known.sealed} if known else {}
        return _retrying(folder, partial(cls, folder, pool=pool, verify=verify, opened=opened))

    def open_segment(self, entry: Manifest, verify: bool, opened: Opened) -> Segment:
        if _key(entry) not in opened:
            arrays = open_arrays(self.folder / entry["folder"], entry["manifest"], verify, self.pool.threads)
            opened[_key(entry)] = Segment(entry["manifest"], arrays, self.pool, entry["first_id"])
        return opened[_key(entry)]

    @property
    def runs(self) -> list[Run]:
        return [*self.sealed, *self.tails]

    @property
    def settings(self) -> Manifest:
        """What every manifest of this index says alike."""
        return {
            **{key: self.manifest[key] for key in SETTINGS if key in self.manifest},
            "lineage": lineage_of(self.manifest),
            "shard_count": self.manifest.get("shard_count", len(self.manifest.get("shards", ())) or 1),
        }

    def begin_log(self, generation: str) -> None:
        self.tails.append(
            Tail(generation, self.fingerprint, self.metric, self.manifest["dimension"], self.pool)
        )

    def apply(self, changes: Iterable[Change]) -> None:
        """Changes of the last log. Deleting a row that a later mask already omits does no harm."""
        for change in changes:
            for run in self.runs:
                run.delete(change.ids)
            self.tails[-1].append(change)
            self.fields.update(dict.fromkeys(change.points.metadata if change.points else ()))
            self.fingerprint = change.fingerprint
            self._snapshot = None

    def catch_up(self) -> None:
        """Apply what another process has added to the last log."""
        if self.tails:
            self.apply(
                read_log(self.folder, self.tails[-1].generation, self.tails[-1].changes, self.fingerprint)
            )

    def rearrange(self, manifest: Manifest, sealed: list[Sealed], tails: list[Tail]) -> None:
        """Hold the same points in other runs."""
        self.manifest, self.sealed, self.tails = manifest, sealed, tails
        self._snapshot = None

    def live_ids(self, ids: Sequence[str]) -> list[str]:
        return [id for run in self.runs for id in run.rows_of(ids)]

    def snapshot(self) -> ShardSet:
        if self._snapshot is None:
            self._snapshot = self._take_snapshot()
        return self._snapshot

    def _take_snapshot(self) -> ShardSet:
        if not is_written(self.manifest):
            return ShardSet(self.manifest, [run.segment for run in self.sealed].copy)
        views = [run.view() for run in self.runs if run.live_count]
        views = views or [Tail("", "", self.metric, self.manifest["dimension"], self.pool).view()]
        facts: dict[str, list[Manifest]] = {name: [] for name in self.fields}
        for field in (field for view in views for field in view.manifest["fields"]):
            facts[field["name"]].append(field)
        manifest = {
            **self.settings,
            "count": sum(view.live_count for view in views),
            "fingerprint": self.fingerprint,
            "ids": True,
            "fields": [{"name": name, **merged_facts(own)} for name, own in facts.items()],
            "shards": [{"count": view.live_count} for view in views],
            "snapshot": {
                "bytes": sum(run.segment.nbytes for run in self.sealed)
                + sum(tail.size for tail in self.tails),
                "segments": len(self.sealed),
                "deleted": sum(run.deleted for run in self.runs),
                "unsealed": sum(tail.live_count for tail in self.tails),
            },
        }
        return ShardSet(manifest, views.copy)


def _key(entry: Manifest) -> tuple[str, str]:
    return entry["folder"], entry["manifest"]["generation"]
