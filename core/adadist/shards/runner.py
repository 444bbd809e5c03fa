"""Names a stored shard, opens it, and says how tasks reach it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from adadist.common.errors import StorageError
from adadist.common.thread_pool import ThreadPool
from adadist.shards.segment import Segment
from adadist.storage.manifest import Manifest, is_written, open_arrays, read_manifest, shard_folder

T = TypeVar("T")


@dataclass(frozen=True)
class ShardRef:
    """Where a shard is stored, and which build it must be."""

    path: str
    fingerprint: str


class Shard:
    """An open shard, to be handed to tasks. Safe to share among threads."""

    def __init__(self, segment: Segment) -> None:
        self._segment = segment

    @classmethod
    def open(cls, ref: ShardRef, threads: int | None = None, verify: bool = True) -> "Shard":
        return cls(open_segment(ref, ThreadPool(threads), verify))

    def warm(self) -> None:
        """Compile or load the kernels that queries will need."""
        self._segment.warm()

    def close(self) -> None:
        self._segment.pool.close()


class ShardRunner(Protocol):
    def run(self, tasks: Sequence[tuple[ShardRef, Callable[[Shard], T]]]) -> list[T]:
        """Call each task on its shard. Return all results in order, or raise `ShardUnavailableError`."""


def shard_refs(path: str | os.PathLike[str]) -> list[ShardRef]:
    """The shards of the index at `path`, in row order. Reads only its manifest."""
    return refs_of(Path(path), read_manifest(Path(path)))


def refs_of(folder: Path, manifest: Manifest) -> list[ShardRef]:
    if is_written(manifest):
        raise StorageError(
            f"{folder} is empty or has writes outside its shards, which a cluster cannot serve; add points and run `adadist compact`, or serve it without a cluster"
        )
    if "shards" not in manifest:
        return [ShardRef(str(folder.absolute()), manifest["fingerprint"])]
    return [
        ShardRef(str(shard_folder(folder.absolute(), number, manifest["generation"])), shard["fingerprint"])
        for number, shard in enumerate(manifest["shards"])
    ]


def read_shard_manifest(ref: ShardRef) -> Manifest:
    manifest = read_manifest(Path(ref.path))
    if manifest["fingerprint"] != ref.fingerprint:
        raise StorageError(
            f"{ref.path} is of another build: its fingerprint is {manifest['fingerprint']}, not {ref.fingerprint}"
        )
    return manifest


def open_segment(ref: ShardRef, pool: ThreadPool, verify: bool) -> Segment:
    manifest = read_shard_manifest(ref)
    return Segment(manifest, open_arrays(Path(ref.path), manifest, verify, pool.threads), pool)
