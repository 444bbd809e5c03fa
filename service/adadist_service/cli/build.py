"""`adadist build`."""

import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

import typer

import adadist
from adadist.common import checks
from adadist.common.messages import size_text
from adadist_service.cli import _input
from adadist_service.cli._reader_options import ColumnOptions, FormatOptions, read_files, with_reader_options


@with_reader_options
def build(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Files of vectors, or a folder of them.")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="The index folder to write.")],
    metric: _input.Metric = "l2",
    method: Annotated[str, typer.Option(help="sampled, or the paper's ensemble.")] = "sampled",
    epsilon: _input.Epsilon = 0.1,
    delta: _input.Delta = 1e-6,
    force: Annotated[bool, typer.Option("--force", help="Replace an index that is in DIR.")] = False,
    sketches: _input.Sketches = None,
    sketch: _input.Sketch = "gaussian",
    *,
    columns: ColumnOptions,
    metadata: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]FILE", help="A table of metadata, or one field's values. Repeatable."),
    ] = None,
    file_format: FormatOptions,
    skip_bad_rows: Annotated[
        bool,
        typer.Option(
            "--skip-bad-rows",
            help="Leave out and report rows with NaN, a repeated id, or a zero vector under cosine.",
        ),
    ] = False,
    shards: Annotated[int, typer.Option(min=1, help="Parts to split the index into, for a cluster.")] = 1,
    cluster: Annotated[
        str | None, typer.Option(metavar="local:N|ADDRESS", help="Build the shards on a Dask cluster.")
    ] = None,
) -> None:
    """Build an index from files of vectors.

    Reads .npy, .npz, IDX, .fvecs, .bvecs, .fbin, .u8bin, HDF5, safetensors, Parquet, Arrow, JSON, JSON Lines,
    word2vec, GloVe, CSV, TSV, workbooks, FAISS, MATLAB, Matrix Market, ARFF and libsvm, compressed or not,
    and prints what it understood.
    """
    out = checks.path(out)
    with _input.input_warnings_printed(), ExitStack() as stack:
        dataset = read_files(files, columns, file_format, metadata=metadata or ())
        _input.print_facts(dataset.describe())
        # Unwind on SIGTERM as on Ctrl-C, so that the unfinished folder is removed.
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
        run_jobs = None
        if cluster is not None:
            from adadist_service.cluster import Cluster

            run_jobs = stack.enter_context(Cluster(cluster)).run_jobs
        index = adadist.Index.build(
            dataset,
            metric=metric,
            method=method,
            epsilon=epsilon,
            delta=delta,
            sketches=sketches,
            sketch=sketch,
            path=out,
            force=force,
            shards=shards,
            skip_bad_rows=skip_bad_rows,
            run_jobs=run_jobs,
            progress=stack.enter_context(_progress_bars()),
        )
    parts = f" in {index.shards} shards" if index.shards > 1 else ""
    _input.print_facts(
        {
            "built": f"{out}: {index.count:,} vectors of dimension {index.dimension}{parts}, "
            f"{size_text(index.nbytes)}",
            "answers": f"{index.metric} by {index.method}, epsilon {index.epsilon:g}, delta {index.delta:g}, "
            f"guarantee {index.guarantee}",
            "next": f"adadist serve {shlex.quote(str(out))}",
        }
    )


@contextmanager
def _progress_bars() -> Iterator[Callable[[str, int, int | None], None]]:
    """One bar a stage, on standard error."""
    from rich import progress
    from rich.console import Console

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.completed:,.0f}"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        refresh_per_second=4,
    )
    tasks: dict[str, progress.TaskID] = {}
    counts: dict[str, int] = {}

    def report(stage: str, done: int, total: int | None) -> None:
        if stage not in tasks:
            bars.start()
            tasks[stage] = bars.add_task(stage, total=total)
        counts[stage] = done
        # A text file's total is an estimate, which the count may pass.
        bars.update(tasks[stage], completed=done, total=None if total is None else max(total, done))

    try:
        yield report
        for stage, task in tasks.items():
            bars.update(task, total=counts[stage])
    finally:
        if tasks:
            bars.stop()
