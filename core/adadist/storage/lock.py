"""Lets one build or writer at a time into an index folder."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from adadist.common.errors import StorageError

LOCK_NAME = ".lock"

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Locks a file, which unlike a folder works on Windows and between NFS clients."""
    import filelock  # slow to import, and readers never need it

    lock: filelock.BaseFileLock = filelock.FileLock(folder / LOCK_NAME, thread_local=False)
    try:
        try:
            lock.acquire(timeout=0)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            lock = filelock.SoftFileLock(folder / f"{LOCK_NAME}-marker", thread_local=False)
            lock.acquire(timeout=0)
    except filelock.Timeout:
        # A marker file, unlike a lock, can outlive its process.
        stale = f", or delete {lock.lock_file} if it has" * isinstance(lock, filelock.SoftFileLock)
        raise StorageError(f"another build or writer has {folder} open; wait for it to end{stale}") from None
    try:
        yield
    finally:
        lock.release()
