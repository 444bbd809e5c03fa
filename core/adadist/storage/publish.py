"""Writes an index folder so that a reader sees the old index or the new one, never a mixture.

Each build names its files after a new *generation*, beside the old ones. Renaming the manifest into place
is the one step that publishes them; only then are older generations deleted.
"""

import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from adadist.common.errors import StorageError
from adadist.storage.manifest import NAME, Manifest, read_manifest

# Only names that a build could have written are ever deleted.
_ARRAYS = (
    "manifest|vectors|factors|codes|stats|rows|starts|axes|centres?|stretches|units|peaks|projections"
    r"|matrices|buckets|signs|(?:ids|field-\d+)-(?:text|offsets|hashes|numbers)"
)
_OWN = re.compile(rf"(?:shard-\d+|{_ARRAYS})\.([0-9a-f]{{8}})(?:\.bin)?")


def write_manifest(folder: Path, manifest: Manifest, generation: str) -> None:
    draft = folder / f"manifest.{generation}.bin"
    with draft.open("w", encoding="ascii") as file:
        json.dump({**manifest, "generation": generation}, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    _sync_folder(folder)
    draft.replace(folder / NAME)
    _sync_folder(folder)


@contextmanager
def new_generation(folder: Path, force: bool) -> Iterator[str]:
    """Claim `folder` for one build, which ends by calling `write_manifest` with the generation yielded."""
    if folder.exists() and not folder.is_dir():
        raise StorageError(f"{folder} is a file; an index needs a folder")
    created, generation = not folder.exists(), secrets.token_hex(4)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            _check_target(folder, force)
            _delete_unused(folder, None)  # what a killed build left may be what fills the disk
            try:
                yield generation
            finally:
                _delete_unused(folder, generation)
                if created:
                    with suppress(OSError):
                        folder.rmdir()  # succeeds only if nothing was published
    except OSError as error:
        raise StorageError(f"cannot write the index in {folder}: {error.strerror or error}") from None


def _check_target(folder: Path, force: bool) -> None:
    names = [entry.name for entry in folder.iterdir()]
    if NAME in names and any(_OWN.fullmatch(name) for name in names):
        if not force:
            raise StorageError(
                f"{folder} already holds an index; replace it with --force (force=True in Python)"
            )
    elif others := [n for n in names if not (_OWN.fullmatch(n) or n.startswith(".") or n == "lost+found")]:
        raise StorageError(f"{folder} holds {others[0]!r} and is not an index; choose a new or empty folder")


def _delete_unused(folder: Path, attempt: str | None) -> None:
    """Delete every generation but the published one. Behind a manifest we cannot read, only `attempt`."""
    current, unreadable = None, False
    if (folder / NAME).exists():
        try:
            current = read_manifest(folder)["generation"]
        except StorageError:
            unreadable = True
    for entry in folder.iterdir():
        own = _OWN.fullmatch(entry.name)
        if own and (own[1] == attempt if unreadable else own[1] != current):
            with suppress(OSError):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(f"another build is writing {folder}; wait for it to end") from None
        except OSError:
            pass  # some network file systems cannot lock a folder
        yield
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
