"""Reads and checks an index folder: its manifest, and the arrays that the manifest lists."""

import hashlib
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from adadist.common.arrays import Array
from adadist.common.errors import StorageError
from adadist.storage.sinks import Entry, file_of, map_array, size_of

NAME = "manifest.json"
FORMAT = "adadist-index"
VERSION = 2

Manifest = dict[str, Any]

# The keys that an index shares with its shards, and keeps through writes.
SETTINGS = ("dimension", "metric", "method", "epsilon", "delta", "guarantee", "parameters", "columns")

_MOST_OPEN = 16  # files at once
_LFS_POINTER = b"version https://git-lfs"
_LFS_CURE = "is a Git LFS pointer, not the file itself; run `git lfs pull`"
_CURE = "copy or build the index again"


def fingerprint_of(manifest: Manifest) -> str:
    """Covers all the manifest's facts and, through their checksums, all the files; not the files' names."""
    facts = {key: value for key, value in manifest.items() if key not in ("fingerprint", "generation")}
    return hashlib.sha256(json.dumps(facts, sort_keys=True, separators=(",", ":")).encode()).hexdigest()[:32]


def contents_fingerprint(manifest: Manifest) -> str:
    """What users see: the build's fingerprint, carried on through writes and unchanged by rewriting."""
    fingerprint: str = manifest.get("state") or manifest["fingerprint"]
    return fingerprint


def sealed(facts: Manifest) -> Manifest:
    manifest = {"format": FORMAT, "version": VERSION, **facts}
    return {**manifest, "fingerprint": fingerprint_of(manifest)}


def is_written(manifest: Manifest) -> bool:
    """Whether it lists segments, a mask and logs, as it does from a write until the next compaction."""
    return "segments" in manifest


def shard_folder(folder: Path, number: int, generation: str) -> Path:
    return folder / f"shard-{number:04}.{generation}"


def read_manifest(folder: Path) -> Manifest:
    path = folder / NAME
    try:
        text = path.read_bytes()
    except FileNotFoundError:
        cause = f"it has no {NAME}" if folder.is_dir() else "there is no such folder"
        raise StorageError(f"{folder} is not an index: {cause}; make one with `adadist build`") from None
    except NotADirectoryError:
        raise StorageError(
            f"{folder} is a file, and an index is a folder; make one with `adadist build`"
        ) from None
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from None
    if text.startswith(_LFS_POINTER):
        raise StorageError(f"{path} {_LFS_CURE}")
    try:
        manifest = json.loads(text)
    except (ValueError, RecursionError):
        raise StorageError(f"{path} is truncated or damaged: it is not valid JSON; {_CURE}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise StorageError(f"{path} is not the manifest of an adadist index")
    if isinstance(version := manifest.get("version"), int) and version > VERSION:
        raise StorageError(
            f"{path} has format version {version}, newer than the {VERSION} that this release reads; upgrade adadist"
        )
    named = re.fullmatch("[0-9a-f]{8}", str(manifest.get("generation")))
    if not named or manifest.get("fingerprint") != fingerprint_of(manifest):
        raise StorageError(f"{path} was altered: it does not match its checksum; {_CURE}")
    return manifest


def open_arrays(folder: Path, manifest: Manifest, verify: bool, threads: int) -> dict[str, Array]:
    """Map every array. Sizes are always checked, since reading past the end of a map kills the process."""
    entries = manifest["arrays"]

    def open_one(name: str) -> Array:
        path = file_of(folder, name, manifest["generation"])
        try:
            with path.open("rb") as file:
                return _checked(path, file, entries[name], verify)
        except FileNotFoundError:
            raise StorageError(f"{path} is missing; {_CURE}") from None
        except OSError as error:
            raise StorageError(f"cannot read {path}: {error.strerror}") from None

    with ThreadPoolExecutor(min(threads, _MOST_OPEN)) as pool:
        return dict(zip(entries, pool.map(open_one, entries), strict=True))


def _checked(path: Path, file: BinaryIO, entry: Entry, verify: bool) -> Array:
    start, size, expected = file.read(len(_LFS_POINTER)), file.seek(0, 2), size_of(entry)
    if size != expected:
        cause = (
            f"is {'truncated' if size < expected else 'too long'}: {size:,} bytes, not {expected:,}; {_CURE}"
        )
        raise StorageError(f"{path} {_LFS_CURE if start == _LFS_POINTER else cause}")
    array = map_array(file, entry)
    if verify and hashlib.sha256(array.reshape(-1).view(np.uint8).data).hexdigest() != entry["sha256"]:
        raise StorageError(f"{path} was altered: it does not match its checksum; {_CURE}")
    return array


def stored_bytes(manifest: Manifest) -> int:
    if "snapshot" in manifest:
        return int(manifest["snapshot"]["bytes"])
    if "shards" in manifest:
        return sum(shard["bytes"] for shard in manifest["shards"])
    return sum(map(size_of, manifest["arrays"].values()))
