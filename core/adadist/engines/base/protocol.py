"""What an engine offers, and what it is handed for one sweep over the points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.settings import Progress, Settings
from adadist.common.thread_pool import ThreadPool
from adadist.engines.base.refine import Collector, StoppingRule
from adadist.kernels.exact import Points
from adadist.storage.sinks import Sink

_NO_ROW = 2**62  # in a heap's empty places

Parameters = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """What an index would cost. `query_bytes` is about what one all-n query reads, `exact_bytes` a scan."""

    method: str
    guarantee: str
    index_bytes: int
    query_bytes: int
    exact_bytes: int
    parameters: Parameters


@dataclass
class ScanJob:
    """Some queries, their goal, and the tallies that threads fill in. `delta` is each query's own."""

    queries: Array
    goal: StoppingRule
    allowed: Array | None
    delta: float
    rng: np.random.Generator | None
    pool: ThreadPool
    count: int  # of points
    tallies: list[Collector] = field(default_factory=list)

    def new_tally(self) -> Collector:
        queries, goal = len(self.queries), self.goal
        if self.tallies:
            first = self.tallies[0]
            cutoffs, intervals, put_off = first.cutoffs, first.intervals, first.put_off
        else:
            cutoffs, intervals = (
                np.empty(queries),
                np.empty((3, queries, self.count if goal.ratio > 0 else 0)),
            )
            put_off = np.zeros(self.count if queries == 1 else 0, np.bool_)  # a batch shares its reads anyway
            cutoffs.fill(np.inf if goal.radius < 0 else goal.radius if goal.keep else -1.0)
        levels, rows = np.empty((queries, goal.keep)), np.empty((queries, goal.keep), np.int64)
        levels.fill(np.inf)
        rows.fill(_NO_ROW)
        tally = Collector(
            cutoffs, intervals, levels, rows, np.zeros(queries, np.int64), np.zeros(4, np.int64), put_off
        )
        self.tallies.append(tally)
        return tally


class Engine(Protocol):
    finest_epsilon: float  # asking for less only makes it slower than an exact scan

    def sweep(self, job: ScanJob) -> None:
        """Settle or put off every allowed point for every query, wrongly with probability `job.delta` at most."""


@dataclass(frozen=True)
class Method:
    """`build` writes an engine's arrays, and returns the parameters that `open` needs beside them."""

    plan: Callable[[int, int, Settings], Plan]
    build: Callable[[Points, Settings, Sink, Progress, np.random.Generator | None], Parameters]
    open: Callable[[Points, Mapping[str, Array], Parameters, Metric], Engine]
