"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int | None], None]]:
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
