"""The results as Markdown."""

from collections.abc import Iterable, Sequence

from loadtest.phase import Result
from loadtest.verdict import percentile, quarters


def phases_table(results: Sequence[Result]) -> str:
    """A column for each phase."""
    columns = [_facts(result) for result in results]
    rows = ([name, *(column.get(name, "") for column in columns)] for name in columns[-1])
    return _table(["", *(result.phase.name for result in results)], rows)


def requests_table(result: Result) -> str:
    tally = result.tally
    rows = (
        [name, f"{len(times):,}", f"{len(times) / tally.seconds:,.1f}", *_percentiles(times)]
        for name, times in sorted(tally.milliseconds.items())
    )
    return _table([f"request ({result.phase.name})", "answered", "per second", "p50, ms", "p99, ms"], rows)


def _facts(result: Result) -> dict[str, str]:
    phase, tally, readings = result.phase, result.tally, result.readings
    times = [time for times in tally.milliseconds.values() for time in times]
    facts = {
        "seconds": f"{phase.seconds:g}",
        "requests sent per second": f"{tally.sent / phase.seconds:,.0f}",
        "correct answers per second": f"{tally.throughput:,.0f}",
        "correct answers": f"{tally.right.total():,}",
        "refused with 503": f"{tally.busy:,}",
        "wrong answers and other faults": f"{tally.faults.total() + readings.faults.total():,}",
        "answers: p50 / p99, ms": " / ".join(_percentiles(times)),
        "`/healthz`: p50 / p99, ms": " / ".join(_percentiles(readings.health_milliseconds)),
        "index swaps": str(readings.swaps),
        "generator's CPU, cores": f"{tally.cpu_seconds / tally.seconds:.2f}",
    }
    for name, samples in (("private", readings.private_bytes), ("resident", readings.resident_bytes)):
        if samples:
            medians = ", ".join(f"{median / 1e6:.0f}" for median in quarters(samples))
            facts[f"{name} MB by quarter (peak)"] = f"{medians} ({max(samples) / 1e6:.0f})"
    return facts


def _percentiles(milliseconds: Sequence[float]) -> list[str]:
    return [f"{percentile(milliseconds, percent):,.1f}" for percent in (50, 99)]


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
