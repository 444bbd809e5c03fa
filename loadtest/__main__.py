"""`python -m loadtest`."""

import importlib.util
import signal
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from adadist import AdadistError, MissingExtraError
from adadist.common.resources import usable_cores
from loadtest import summary, verdict
from loadtest.options import parse
from loadtest.phase import Phase, Result

if TYPE_CHECKING:
    from loadtest.rig import Rig

_CARRIED, _OVERLOAD = 0.5, 2.0  # times the capacity


def main() -> int:
    options = parse()
    if not all(map(importlib.util.find_spec, ("locust", "psutil"))):
        raise MissingExtraError.for_extra("The load test", "loadtest")
    from loadtest.rig import own_server, running_server

    # Unwind as on Ctrl+C, so that the server and the generator are stopped.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    options.reports.mkdir(parents=True, exist_ok=True)
    print("Preparing the index and the true answers.", file=sys.stderr)
    if options.writes:
        return _run_writes(options)
    with (
        tempfile.TemporaryDirectory(prefix="adadist-loadtest-") as scratch,
        (running_server if options.index else own_server)(options, Path(scratch)) as rig,
    ):
        results, failures = _run_phases(rig, options)

    truth = next(iter(rig.target.truths.values()))
    count, dimension = truth.vectors.shape
    parts = [
        f"{count:,} × {dimension:,} vectors, {truth.metric}, ε = {truth.epsilon:g}; "
        f"server and generator on the same {usable_cores()} cores.\n",
        summary.phases_table(results),
        summary.requests_table(results[min(1, len(results) - 1)]),
        "".join(f"- FAILED, {failure}\n" for failure in failures) or "Passed.\n",
    ]
    print(text := "\n".join(parts))
    (options.reports / "loadtest.md").write_text(text, encoding="utf-8")
    print("Reports:", *(result.phase.report for result in results), file=sys.stderr)
    return 1 if failures else 0


def _run_writes(options: Namespace) -> int:
    from loadtest import writes
    from loadtest.rig import own_data

    with tempfile.TemporaryDirectory(prefix="adadist-loadtest-") as scratch:
        right, failures = writes.run(options, Path(scratch), *own_data(options))
    rows = "".join(f"| {kind} | {count:,} |\n" for kind, count in sorted(right.items()))
    outcome = "".join(f"- FAILED, {failure}\n" for failure in failures) or "Passed.\n"
    print(text := f"| request | correct answers |\n| --- | --- |\n{rows}\n{outcome}")
    (options.reports / "loadtest.md").write_text(text, encoding="utf-8")
    return 1 if failures else 0


def _run_phases(rig: "Rig", options: Namespace) -> tuple[list[Result], list[str]]:
    results: list[Result] = []
    failures: list[str] = []

    def run(name: str, seconds: float, rate: float | None, swapping: bool = False) -> Result:
        pace = f"{rate:,.0f} requests a second" if rate else "the pace of the answers"
        print(f"{name}: {seconds:g} s at {pace}.", file=sys.stderr)
        result = rig.run(Phase(name, seconds, rate, options.reports / f"{name}.html"), swapping)
        results.append(result)
        fail(result, verdict.faults(result, options.min_requests, swapping))
        return result

    def fail(result: Result, reasons: list[str]) -> None:
        failures.extend(f"{result.phase.name}: {reason}" for reason in reasons)

    if not options.overload:
        run("load", options.seconds, options.rate, swapping=bool(options.swap_every))
        return results, failures
    capacity = run("capacity", min(30, options.seconds / 2), None).tally.throughput
    if not failures:
        carried = run("carried", min(60, options.seconds / 2), _CARRIED * capacity)
        fail(carried, verdict.not_carried(carried))
        overload = run("overload", options.seconds, _OVERLOAD * capacity, swapping=True)
        fail(overload, verdict.not_endured(overload, rig.index_bytes))
    return results, failures


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (AdadistError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
