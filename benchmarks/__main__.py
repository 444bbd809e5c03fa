"""`python -m benchmarks [SECTION ...]`: prints Markdown tables, and stops at any wrong answer."""

import argparse
from pathlib import Path

import faiss
from threadpoolctl import threadpool_limits

from benchmarks import applications, approximate, ensemble, hostile, scaling, scans
from benchmarks.datasets import DATASETS

SECTIONS = {
    "scans": scans.run,
    "approximate": approximate.run,
    "growth": scaling.growth,
    "threads": scaling.threads,
    "hostile": hostile.run,
    "ensemble": ensemble.run,
    "build": scaling.build,
    "applications": applications.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"all, or of: {', '.join(SECTIONS)}")
    parser.add_argument(
        "--data", nargs="+", default=list(DATASETS), metavar="NAME|FILE",
        help=f"of: {', '.join(DATASETS)}; or any file of your own that `adadist build` reads",
    )  # fmt: skip
    parser.add_argument("--p", nargs="+", type=float, default=[2, 1, 0.5, 1.5], help="the norms of `scans`")
    parser.add_argument("--out", type=Path, default=Path("reports"), help="where tables and the plot go")
    options = parser.parse_args()
    names = list(SECTIONS) if options.sections == ["all"] else options.sections or ["scans", "approximate"]
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section is called {unknown.pop()!r}")
    if missing := [source for source in options.data if source not in DATASETS and not Path(source).exists()]:
        parser.error(f"{missing[0]!r} is neither a file nor one of: {', '.join(DATASETS)}")
    options.out.mkdir(parents=True, exist_ok=True)
    faiss.omp_set_num_threads(1)
    with threadpool_limits(1):
        for name in names:
            report = "\n".join([f"## {name}\n", *SECTIONS[name](options)])
            (options.out / f"{name}.md").write_text(report, encoding="utf-8")
            print(report, flush=True)


main()
