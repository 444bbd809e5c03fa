"""Indexes survive few file descriptors, locks that do not work, and network file systems."""

import contextlib
import errno
import os
import stat
import sys

import httpx
import numpy as np
import pandas as pd
import pytest

from adadist import Index, StorageError
from adadist.storage import publish
from tests.servers import run_cli, serve

VECTORS = np.random.default_rng(0).standard_normal((2000, 16)).astype(np.float32)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and locks")


def few_descriptors():
    import resource

    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))


@posix_only
@pytest.mark.parametrize(("count", "shards", "fields"), [(320, 32, 6), (9000, 1, 260)])
def test_any_index_builds_verifies_and_serves_with_256_descriptors(count, shards, fields, tmp_path):
    frame = pd.DataFrame({f"{chr(97 + i // 26)}{chr(97 + i % 26)}_x": ["a"] * count for i in range(fields)})
    frame["embedding"] = list(np.random.default_rng(0).standard_normal((count, 4), np.float32))
    frame.to_parquet(tmp_path / "wide.parquet")
    for command in (
        ("build", tmp_path / "wide.parquet", "--shards", shards, "--out", tmp_path / "index"),
        ("verify", tmp_path / "index"),
    ):
        done = run_cli(*command, preexec_fn=few_descriptors)
        assert done.returncode == 0, done.stderr
    with serve(tmp_path / "index", preexec_fn=few_descriptors) as server:
        answer = httpx.post(f"{server.url}/v1/search", json={"id": "7", "k": 1}, timeout=60, trust_env=False)
    (nearest,) = answer.json()["neighbors"]
    assert (nearest["id"], len(nearest["metadata"])) == ("7", fields)


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize("moment", [0, 3, -1])
def test_without_a_lock_the_disturbed_build_fails_and_the_other_stands(moment, shards, tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "locked", lambda folder: contextlib.nullcontext())
    reports = []
    Index.build(VECTORS, path=tmp_path, shards=shards, progress=lambda *report: reports.append(report))
    countdown = iter(range(moment % len(reports), -len(reports), -1))

    def intrude(*report):
        if next(countdown) == 0:
            Index.build(VECTORS[:5], path=tmp_path, force=True)

    with pytest.raises(StorageError):
        Index.build(VECTORS + 1, path=tmp_path, shards=shards, force=True, progress=intrude)
    assert Index.open(tmp_path).count == 5


@pytest.mark.parametrize("shards", [1, 2])
def test_a_manifest_is_not_published_over_a_missing_file(shards, tmp_path):
    Index.build(VECTORS[:5], path=tmp_path)
    before = set(tmp_path.rglob("*"))

    def run_and_lose_a_file(jobs):
        results = [job() for job in jobs]
        min(set(tmp_path.rglob("codes.*")) - before).unlink()
        return results

    with pytest.raises(StorageError, match="not published"):
        Index.build(VECTORS, path=tmp_path, force=True, shards=shards, run_jobs=run_and_lose_a_file)
    assert set(tmp_path.rglob("*")) == before


@posix_only
def test_a_file_system_without_locks_still_admits_one_build_at_a_time(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    def intrude(*report):
        with pytest.raises(StorageError, match="another build"):
            Index.build(VECTORS, path=tmp_path, force=True)

    monkeypatch.setattr("fcntl.flock", refuse)
    assert Index.build(VECTORS, path=tmp_path, progress=intrude).count == 2000


@posix_only
@pytest.mark.parametrize("shards", [1, 2])
def test_replaced_files_stay_until_the_next_build_and_while_they_are_mapped(shards, tmp_path):
    def rebuild():
        Index.build(VECTORS[:5], path=tmp_path, force=True)

    reader = Index.build(np.tile(VECTORS, 2), path=tmp_path, shards=shards)
    old = set(tmp_path.rglob("*.bin"))
    rebuild()
    assert old <= set(tmp_path.rglob("*.bin"))
    rebuild()
    assert {path for path in old if path.name.startswith("vectors")} <= set(tmp_path.rglob("*.bin"))
    del reader
    rebuild()
    assert not old & set(tmp_path.rglob("*.bin"))


@posix_only
@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EIO])
def test_a_folder_that_cannot_be_synced_is_no_error_unless_the_disk_failed(code, tmp_path, monkeypatch):
    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(StorageError) if code == errno.EIO else contextlib.nullcontext():
        assert Index.build(VECTORS, path=tmp_path, shards=2).count == 2000
