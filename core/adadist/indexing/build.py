"""Builds an index from a dataset, in memory or streamed to a folder, whole or in shards."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.blas import blas_limit
from adadist.common.dataset import Dataset
from adadist.common.errors import InputError, StorageError
from adadist.common.messages import shown, size_text
from adadist.common.metric import inverse_lengths
from adadist.common.resources import usable_cores, usable_memory
from adadist.common.settings import Progress, Settings, no_progress
from adadist.common.thread_pool import ThreadPool
from adadist.engines import ENGINES
from adadist.indexing.live_rows import LiveRows, settings_of
from adadist.shards.segment import Segment, points_of
from adadist.storage.columns import Column, ColumnWriter, first_repeat, merged_facts
from adadist.storage.ids import write_order
from adadist.storage.manifest import SETTINGS, Manifest, open_arrays, sealed, shard_folder, stored_bytes
from adadist.storage.publish import new_generation, write_manifest, write_shard_manifest
from adadist.storage.sinks import FolderSink, MemorySink, Sink

RunJobs = Callable[[Sequence[Callable[[], Any]]], list[Any]]

_MOST_ROWS = 2_000_000_000  # a shard numbers its rows in 32 bits


@dataclass(frozen=True)
class Job:
    """One shard's share of a build."""

    dataset: Dataset
    settings: Settings
    progress: Progress
    rng: np.random.Generator | None
    start: int = 0
    stop: int | None = None

    def split(self, shards: int) -> list["Job"]:
        if shards == 1:
            return [self]
        if shards > (count := self.dataset.count()):
            raise InputError(f"{count:,} vectors cannot fill {shards:,} shards; ask for fewer")
        rngs = [None] * shards if self.rng is None else self.rng.spawn(shards)
        edges = [count * number // shards for number in range(shards + 1)]
        return [replace(self, rng=rng, start=edges[i], stop=edges[i + 1]) for i, rng in enumerate(rngs)]


def build_in_memory(job: Job, shards: int, threads: int | None = None) -> tuple[Manifest, list[Segment]]:
    if memory := usable_memory():
        _check_fit(job, shards, memory, "of memory", True)
    pool, segments = ThreadPool(threads), []
    for piece in job.split(shards):
        manifest = _write_shard(piece, sink := MemorySink())
        segments.append(Segment(manifest, {name: sink.array(name) for name in manifest["arrays"]}, pool))
    _check_ids(job.dataset, [segment.ids for segment in segments if segment.ids])
    return whole_manifest([segment.manifest for segment in segments]), segments


def build_in_folder(job: Job, shards: int, folder: Path, force: bool, run_jobs: RunJobs | None) -> None:
    with new_generation(folder, force) as generation:
        manifests = write_shards(job, shards, folder, generation, run_jobs)
        if manifests[0]["ids"]:
            opened = (
                open_arrays(target, {**manifest, "generation": generation}, False, 1)
                for target, manifest in zip(_targets(folder, shards, generation), manifests, strict=True)
            )
            _check_ids(job.dataset, [Column(arrays, "ids") for arrays in opened])
        write_manifest(folder, whole_manifest(manifests), generation)


def write_shards(
    job: Job, shards: int, folder: Path, generation: str, run_jobs: RunJobs | None
) -> list[Manifest]:
    """Write the files of one generation, without publishing them."""
    _check_fit(job, shards, shutil.disk_usage(folder).free, f"free in {folder}", False)
    pieces = (job if run_jobs is None else replace(job, progress=no_progress)).split(shards)
    targets = _targets(folder.absolute(), shards, generation)
    calls = [
        partial(_write_files, *pair, generation, shards > 1) for pair in zip(pieces, targets, strict=True)
    ]
    if run_jobs is None:
        return [call() for call in calls]
    job.progress("building shards", 0, shards)
    manifests = run_jobs(calls)
    job.progress("building shards", shards, shards)
    return manifests


def save_snapshot(manifest: Manifest, segments: list[Segment], folder: Path, force: bool) -> None:
    """Write a written index's live points as a fresh build, with the same fingerprint."""
    job = Job(LiveRows(segments, manifest), settings_of(manifest, usable_cores()), no_progress, None)
    own = {"state": manifest["fingerprint"], "shard_count": manifest["shard_count"]}
    with new_generation(folder, force) as generation:
        if manifest["count"]:
            shards = write_shards(job, min(own["shard_count"], manifest["count"]), folder, generation, None)
            write_manifest(folder, sealed({**whole_manifest(shards), **own}), generation)
        else:
            facts = {key: manifest[key] for key in (*SETTINGS, "fields") if key in manifest}
            publish_runs(folder, generation, {**facts, **own, "logs": []}, [])


def publish_runs(
    folder: Path, generation: str, facts: Manifest, runs: Sequence[tuple[Manifest, Array]]
) -> Manifest:
    """Write the manifest of a written index, from each segment's entry and mask."""
    sink = FolderSink(folder, generation)
    sink.append("live", np.packbits(np.concatenate([np.ones(0, np.bool_), *(mask for _, mask in runs)])))
    sink.sync()
    manifest = sealed({**facts, "segments": [entry for entry, _ in runs], "arrays": sink.entries()})
    write_manifest(folder, manifest, generation)
    return {**manifest, "generation": generation}


def save(manifest: Manifest, segments: list[Segment], folder: Path, force: bool) -> None:
    with new_generation(folder, force) as generation:
        for segment, target in zip(segments, _targets(folder, len(segments), generation), strict=True):
            sink = FolderSink(target, generation)
            for name, array in segment.arrays.items():
                sink.append(name, array)
            sink.sync()
            if target != folder:
                write_shard_manifest(target, segment.manifest, generation)
        write_manifest(folder, manifest, generation)


def _targets(folder: Path, shards: int, generation: str) -> list[Path]:
    targets = (
        [shard_folder(folder, number, generation) for number in range(shards)] if shards > 1 else [folder]
    )
    for target in targets:
        target.mkdir(exist_ok=True)
    return targets


def _write_files(job: Job, folder: Path, generation: str, is_shard: bool) -> Manifest:
    if not folder.is_dir():
        raise StorageError(
            f"a worker cannot see {folder}; the index must be on storage that all workers share"
        )
    for leftover in folder.glob(f"*.{generation}.bin"):  # of a worker that died in this job
        if not leftover.name.startswith("manifest."):
            leftover.unlink()
    manifest = _write_shard(job, sink := FolderSink(folder, generation, job.settings.threads))
    sink.sync()
    if is_shard:
        write_shard_manifest(folder, manifest, generation)
    return manifest


def _write_shard(job: Job, sink: Sink) -> Manifest:
    settings, engine = job.settings, ENGINES[job.settings.method]
    count, has_ids, fields = _write_rows(job, sink)
    arrays = {name: sink.array(name) for name in ("vectors", "factors")[: 1 + settings.metric.cosine]}
    with blas_limit(settings.threads):
        parameters = engine.build(points_of(arrays, settings.metric), settings, sink, job.progress, job.rng)
    return sealed({
        "count": count,
        "dimension": job.dataset.dimension,
        "metric": settings.metric.name,
        "method": settings.method,
        "epsilon": settings.epsilon,
        "delta": settings.delta,
        "guarantee": engine.plan(count, job.dataset.dimension, settings).guarantee,
        "ids": has_ids,
        "fields": fields,
        **({} if job.dataset.columns is None else {"columns": list(job.dataset.columns)}),
        "parameters": parameters,
        "arrays": sink.entries(),
    })  # fmt: skip


def _write_rows(job: Job, sink: Sink) -> tuple[int, bool, list[dict[str, Any]]]:
    count, ids, fields = 0, None, dict[str, ColumnWriter]()
    expected = job.dataset.estimated_count() if job.stop is None else job.stop - job.start
    job.progress("reading", 0, expected)
    for block in job.dataset.blocks(job.start, job.stop):
        sink.append("vectors", block.vectors)
        if job.settings.metric.cosine:
            factors = inverse_lengths(block.vectors)
            if np.isinf(factors).any():
                place = job.dataset.locate(job.start + count + int(factors.argmax()))
                raise InputError(
                    f"{place} is a zero vector, which has no direction for cosine; remove it, use l2, or pass --skip-bad-rows"
                )
            sink.append("factors", factors)
        if block.ids is not None:
            ids = ids or ColumnWriter(sink, "ids", numeric=False)
            ids.append(block.ids)
        for name, values in block.metadata.items():
            if name not in fields:
                fields[name] = ColumnWriter(sink, f"field-{len(fields)}", numeric=True)
            fields[name].pad_to(count)
            fields[name].append(values, block.types.get(name, ()))
        count += len(block.vectors)
        if count > _MOST_ROWS:
            raise InputError(f"a shard holds at most {_MOST_ROWS:,} vectors; use more shards")
        job.progress("reading", count, max(count, expected))
    if count == 0:
        raise InputError("there are no vectors to index")
    if (job.stop is not None and count != expected) or (ids is not None and ids.count != count):
        raise InputError("the input changed while it was read, or only some of its rows have ids")
    job.progress("reading", count, count)
    if ids is not None:
        write_order(sink)
    for writer in fields.values():
        writer.pad_to(count)
    return count, ids is not None, [{"name": name, **writer.facts} for name, writer in fields.items()]


def whole_manifest(shards: list[Manifest]) -> Manifest:
    """The manifest of an index with these shards. A single shard is the index."""
    if len(shards) == 1:
        return shards[0]
    if len({shard["ids"] for shard in shards}) > 1:
        raise InputError("only some rows of the input have ids; give them to all or to none")
    fields: dict[str, list[dict[str, Any]]] = {}
    for field in (field for shard in shards for field in shard["fields"]):
        fields.setdefault(field["name"], []).append(field)
    return sealed({
        "count": sum(shard["count"] for shard in shards),
        **{key: shards[0][key] for key in (*SETTINGS, "ids") if key in shards[0]},
        "fields": [{"name": name, **merged_facts(facts)} for name, facts in fields.items()],
        "shards": [
            {"count": shard["count"], "bytes": stored_bytes(shard), "fingerprint": shard["fingerprint"]}
            for shard in shards
        ],
    })  # fmt: skip


def _check_ids(dataset: Dataset, columns: list[Column]) -> None:
    if columns and (repeat := first_repeat(columns)):
        value, first, second = repeat
        raise InputError(
            f"{dataset.locate(second)} repeats the id {shown(value)} of {dataset.locate(first)}; make the ids distinct, choose others with --id-column or --no-ids, or keep the first with --skip-bad-rows"
        )


def _check_fit(job: Job, shards: int, room: int, where: str, in_memory: bool) -> None:
    count, dimension, settings = (
        max(1, job.dataset.estimated_count() // shards),
        job.dataset.dimension,
        job.settings,
    )
    needed = shards * ENGINES[settings.method].plan(count, dimension, settings).index_bytes
    if needed <= room:
        return
    options = ["pass path= to build on disk" if in_memory else "free some space or choose another disk"]
    if settings.method == "ensemble":
        sampled = shards * ENGINES["sampled"].plan(count, dimension, settings).index_bytes
        options[:0] = [
            f"use --method sampled ({size_text(sampled)})",
            "fewer --sketches",
            "a larger --epsilon",
        ]
    raise StorageError(
        f"this index needs {size_text(needed)}, and there is {size_text(room)} {where}. Instead: {', or '.join(options)}"
    )
