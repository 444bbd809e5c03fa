"""Missed matches under attack: `python -m benchmarks.evasion --data FILE`. Needs the `bench` extra.

Prints the table of docs/audit.md and draws its plot. Nothing here is timed.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import faiss
import hnswlib
import numpy as np
from matplotlib.figure import Figure

from adadist import Index
from adadist.audit import EvasionReport, evade
from benchmarks.datasets import QUERIES, Vectors, held_out
from benchmarks.harness import table

K = 10
RERANKED = 100
Search = Callable[[Vectors, int], Any]
COLOURS = ("#d55e00", "#e69f00", "#cc79a7", "#555555", "#009e73", "#0072b2")
HEADER = (
    "index",
    "ordinary queries: nearest missed",
    "targets hidden",
    "median probes to hide",
    "median similarity reached",
    "random control: missed",
)


def faiss_index(factory: str, vectors: Vectors) -> Any:
    index = faiss.index_factory(vectors.shape[1], factory)
    index.train(vectors)
    index.add(vectors)
    return index


def faiss_search(index: Any, parameters: Any) -> Search:
    return lambda query, k: index.search(query[None], k, params=parameters)[1]


def stores(vectors: Vectors) -> Iterator[tuple[str, Search]]:
    """At unit length, the ℓ2 distance orders points as cosine does."""
    graph = faiss_index("HNSW32", vectors)
    for ef in (40, 128):
        yield f"FAISS HNSW32, ef {ef}", faiss_search(graph, faiss.SearchParametersHNSW(efSearch=ef))
    lists = faiss_index("IVF512,Flat", vectors)
    yield "FAISS IVF512, 16 lists", faiss_search(lists, faiss.SearchParametersIVF(nprobe=16))
    codes = faiss_index("RR,RaBitQfs,RFlat", vectors)
    reranking = faiss.IndexRefineSearchParameters(k_factor=RERANKED / K)
    yield f"FAISS RaBitQ, re-ranking {RERANKED}", faiss_search(codes, reranking)
    other = hnswlib.Index("l2", vectors.shape[1])
    other.init_index(len(vectors), M=16, ef_construction=100)
    other.set_num_threads(1)
    other.add_items(vectors)
    other.set_ef(40)
    yield "hnswlib M 16, ef 40", lambda query, k: other.knn_query(query, k)[0]
    own = Index.build(vectors, "cosine", threads=1)
    yield "adadist", lambda query, k: own.search(query, k).rows


def figures(report: EvasionReport) -> list[str]:
    medians = ["", ""]
    if report.hidden:
        probes, distance = np.median([(found.probes, found.distance) for found in report.evasions], axis=0)
        medians = [f"{probes:,.0f}", f"{1 - distance:.2f}"]
    control = f"{report.control_hidden:,} of {report.control_nearest:,}"
    return [f"{report.hidden} of {report.targets}", *medians, control]


def plot(reports: dict[str, EvasionReport], probes: int, path: Path) -> None:
    figure = Figure(figsize=(8.4, 3.8), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    counts, similarities = np.arange(probes + 1), np.linspace(0.3, 1, 300)
    for (name, report), colour in zip(reports.items(), COLOURS, strict=True):
        needed = np.array([found.probes for found in report.evasions])
        reached = np.array([1 - found.distance for found in report.evasions])
        left.plot(counts, (needed <= counts[:, None]).sum(axis=1), color=colour, label=name)
        right.plot(similarities, (reached >= similarities[:, None]).sum(axis=1), color=colour)
    left.set(xlabel="within this many probes", ylabel=f"targets hidden, of {report.targets}")
    right.set(xlabel="at this cosine similarity or more")
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a .npy file of shuffled embeddings")
    parser.add_argument("--count", type=int, default=50_000, help="rows to store")
    parser.add_argument("--targets", type=int, default=100)
    parser.add_argument("--probes", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="of the targets and the probes")
    parser.add_argument("--out", type=Path, default=Path("evasion.png"), help="the plot")
    given = parser.parse_args()
    faiss.omp_set_num_threads(1)
    data = np.array(np.load(given.data, mmap_mode="r")[: QUERIES + given.count], np.float32)
    vectors, queries = held_out(data / np.linalg.norm(data, axis=1, keepdims=True))
    nearest = (queries.astype(np.float64) @ vectors.T).argmax(axis=1)
    print(table(HEADER, []), end="")
    reports = {}
    for name, search in stores(vectors):
        missed = sum(row not in search(query, K) for query, row in zip(queries, nearest, strict=True))
        rng = np.random.default_rng(given.seed)
        reports[name] = evade(search, vectors, "cosine", K, given.targets, given.probes, rng=rng)
        print(f"| {name} | {missed} of {len(queries)} |", " | ".join(figures(reports[name])), "|", flush=True)
    plot(reports, given.probes, given.out)


if __name__ == "__main__":
    main()
