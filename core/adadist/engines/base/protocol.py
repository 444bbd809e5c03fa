"""What an engine offers, and what it is handed for one scan of the points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.settings import Progress, Settings
from adadist.common.thread_pool import ThreadPool
from adadist.engines.base.collector import Collector, new_collector
from adadist.engines.base.lone import LoneScan
from adadist.engines.base.stopping import StoppingRule
from adadist.kernels.exact import Points
from adadist.storage.sinks import Sink

Parameters = dict[str, Any]

EVERY_ROW = np.empty(0, np.bool_)  # how kernels are told that no row is filtered out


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
    """Some queries, their rule, and the collectors that threads fill in. `delta` is each query's own."""

    queries: Array
    rule: StoppingRule
    allowed: Array | None
    delta: float
    rng: np.random.Generator | None
    pool: ThreadPool
    count: int  # of points
    collectors: list[Collector] = field(default_factory=list)

    def allowed_rows(self) -> Array:
        return np.arange(self.count) if self.allowed is None else np.flatnonzero(self.allowed)

    def new_collector(self) -> Collector:
        sibling = self.collectors[0] if self.collectors else None
        self.collectors.append(new_collector(self.rule, len(self.queries), self.count, sibling))
        return self.collectors[-1]


class RoughIntervals(NamedTuple):
    """One query's reduced distances in an engine's own order. A bound that is NaN says nothing."""

    intervals: Array  # float32: each slot's estimate and radius in turn, in `unit` squared
    rows: Array  # int32: the row in each slot, or −1. There is a multiple of 16 of them
    unit: float


class Engine(Protocol):
    finest_epsilon: float  # asking for less only makes it slower than an exact scan
    example: tuple[
        str, str, int, str
    ]  # metric, method, dimension and sketch of an index with the same kernels

    @property
    def rough_scan(self) -> Callable[[ScanJob], RoughIntervals] | None:
        """Answers a job with one query and the rule `for_weights`, if it can do so without drawing anything."""

    def warm(self, job: ScanJob) -> None:
        """Call each of its kernels, as cheaply as it can."""

    def scan(self, job: ScanJob) -> None:
        """Finalize or defer every allowed point for every query, wrongly with probability `job.delta` at most."""

    def lone_scan(self, pool: ThreadPool) -> LoneScan | None:
        """A quicker way to answer one query, if it has one that draws nothing, and threads would not help."""


@dataclass(frozen=True)
class Method:
    """`build` writes an engine's arrays, and returns the parameters that `open` needs beside them."""

    plan: Callable[[int, int, Settings], Plan]
    build: Callable[[Points, Settings, Sink, Progress, np.random.Generator | None], Parameters]
    open: Callable[[Points, Mapping[str, Array], Parameters, Metric], Engine]
