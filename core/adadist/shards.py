"""The seam for running an index's shards elsewhere, as a cluster does.

Every index is one or more shards. `Index` turns a query into a task for each, hands the tasks to a
`ShardRunner`, and merges what comes back. Tasks and their results can be pickled. A task draws fresh
randomness each time it is called, so it is safe to retry.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from adadist._errors import StorageError
from adadist._part import Part
from adadist._workers import Workers
from adadist.storage.manifest import Manifest, open_arrays, read_manifest, shard_folder

__all__ = ["Shard", "ShardRef", "ShardRunner", "shard_refs"]

T = TypeVar("T")


@dataclass(frozen=True)
class ShardRef:
    """Where a shard is stored, and which build it must be."""

    path: str
    fingerprint: str


class Shard:
    """An open shard, to be handed to tasks. Safe to share among threads."""

    def __init__(self, part: Part) -> None:
        self._part = part

    @classmethod
    def open(cls, ref: ShardRef, threads: int | None = None, verify: bool = True) -> "Shard":
        return cls(_open_part(ref, Workers(threads), verify))

    def warm(self) -> None:
        """Compile or load the kernels that queries will need."""
        self._part.warm()

    def close(self) -> None:
        self._part.workers.close()


class ShardRunner(Protocol):
    def run(self, tasks: Sequence[tuple[ShardRef, Callable[[Shard], T]]]) -> list[T]:
        """Call each task on its shard. Return all results in order, or raise `ShardUnavailableError`."""


def shard_refs(path: str | os.PathLike[str]) -> list[ShardRef]:
    """The shards of the index at `path`, in row order. Reads only its manifest."""
    return _refs(Path(path), read_manifest(Path(path)))


def _refs(folder: Path, manifest: Manifest) -> list[ShardRef]:
    if "shards" not in manifest:
        return [ShardRef(str(folder.absolute()), manifest["fingerprint"])]
    return [
        ShardRef(str(shard_folder(folder.absolute(), number, manifest["generation"])), shard["fingerprint"])
        for number, shard in enumerate(manifest["shards"])
    ]


def _open_part(ref: ShardRef, workers: Workers, verify: bool) -> Part:
    manifest = read_manifest(Path(ref.path))
    if manifest["fingerprint"] != ref.fingerprint:
        raise StorageError(
            f"{ref.path} is of another build: its fingerprint is {manifest['fingerprint']}, not {ref.fingerprint}"
        )
    return Part(manifest, open_arrays(Path(ref.path), manifest, verify, workers.threads), workers)
