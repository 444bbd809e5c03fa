"""The log: writes that are acknowledged but not yet in a segment, in an SQLite file.

It uses a rollback journal, not WAL, so that a reader writes nothing and may be on another machine.
"""

import hashlib
import json
import shutil
import sqlite3
import tempfile
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adadist.common.dataset import Block
from adadist.common.errors import StorageError

_PATIENCE = 30  # seconds for which a reader and the writer wait for each other
_SCHEMA = "CREATE TABLE changes (number INTEGER PRIMARY KEY, fingerprint TEXT, facts TEXT, vectors BLOB)"


def log_names(generation: str) -> tuple[str, str]:
    """A log's file, and its journal's."""
    return f"log.{generation}.sqlite", f"log.{generation}.sqlite-journal"


@dataclass(frozen=True)
class Change:
    """Ids to delete, or points to put in place of those with the same ids."""

    ids: Sequence[str]
    points: Block | None  # with the same ids
    facts: str  # all but the vectors, as JSON
    fingerprint: str  # of the index after this change. It covers all earlier ones

    @classmethod
    def of(cls, ids: Sequence[str], points: Block | None, before: str) -> "Change":
        own = {} if points is None else {"metadata": points.metadata, "types": points.types}
        facts = json.dumps({"ids": ids, **own}, separators=(",", ":"))
        return cls(
            ids, points, facts, _chained(before, facts, b"" if points is None else points.vectors.data)
        )

    @property
    def size(self) -> int:
        return len(self.facts) + (0 if self.points is None else self.points.vectors.nbytes)


def _chained(before: str, facts: str, vectors: bytes | memoryview) -> str:
    digest = hashlib.sha256(f"{before}{facts}".encode())
    digest.update(vectors)
    return digest.hexdigest()[:32]


class LogWriter:
    """Creates a log and appends to it. A log that was closed is never written again."""

    def __init__(self, folder: Path, generation: str) -> None:
        self._path = folder / log_names(generation)[0]
        try:
            self._database = sqlite3.connect(
                self._path, _PATIENCE, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise self._failure(error) from None
        try:
            self._database.executescript(
                f"PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; {_SCHEMA}"
            )
        except sqlite3.Error as error:
            self.close()
            raise self._failure(error) from None

    def append(self, changes: Sequence[Change]) -> None:
        """All or none, and on disk when it returns."""
        rows = (
            (c.fingerprint, c.facts, None if c.points is None else c.points.vectors.data) for c in changes
        )
        try:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                self._database.executemany("INSERT INTO changes VALUES (NULL, ?, ?, ?)", rows)
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def close(self) -> None:
        self._database.close()

    def _failure(self, error: sqlite3.Error) -> StorageError:
        cause = f"{error} (is the disk full?)" if "I/O" in str(error) else error
        return StorageError(f"cannot write the log in {self._path.parent}: {cause}")


def read_log(folder: Path, generation: str, skip: int, before: str) -> list[Change]:
    """The changes after the first `skip`, checked against `before`, the fingerprint they must follow."""
    path, journal = (folder / name for name in log_names(generation))
    try:
        rows = _rows(path, journal, skip)
    except (sqlite3.Error, OSError) as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise StorageError(f"another process has kept {path} locked; try again") from None
        cause = f"cannot read {path}: {error}" if path.exists() else f"{path} is missing"
        raise StorageError(f"{cause}; it holds recent writes, so restore the index from a backup") from None
    changes = []
    for fingerprint, facts, vectors in rows:
        whole = isinstance(facts, str) and isinstance(vectors, bytes | None)
        if not whole or fingerprint != _chained(before, facts, vectors or b""):
            raise StorageError(
                f"{path} was altered: it does not match its checksums; restore the index from a backup"
            )
        own, points = json.loads(facts), None
        if vectors is not None:
            matrix = np.frombuffer(vectors, np.float32).reshape(len(own["ids"]), -1)
            points = Block(matrix, own["ids"], own["metadata"], own["types"])
        changes.append(Change(own["ids"], points, facts, fingerprint))
        before = fingerprint
    return changes


def _rows(path: Path, journal: Path, skip: int) -> list[tuple[str, str, bytes | None]]:
    def select(file: Path, mode: str) -> list[tuple[str, str, bytes | None]]:
        with closing(
            sqlite3.connect(f"{file.absolute().as_uri()}?mode={mode}", _PATIENCE, uri=True)
        ) as database:
            query = "SELECT fingerprint, facts, vectors FROM changes WHERE number > ? ORDER BY number"
            return database.execute(query, (skip,)).fetchall()

    try:
        return select(path, "ro")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
            raise
    # The writer died within a commit. Undoing that is a write, so it is done on a copy.
    with tempfile.TemporaryDirectory() as scratch:
        with suppress(FileNotFoundError):
            shutil.copyfile(journal, Path(scratch, journal.name))
        return select(shutil.copyfile(path, Path(scratch, path.name)), "rw")
