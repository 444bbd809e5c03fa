"""The paper's Theorem 1.3 for any randomised estimator."""

import statistics
from collections import Counter
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import numpy as np

from adadist.adaptive.copies import copies_for_queries, draw_copies, draws_needed
from adadist.common import checks
from adadist.common.errors import InputError

Query = TypeVar("Query")
Result = TypeVar("Result")


class AdaptiveEstimator(Generic[Query, Result]):
    """Makes a randomised estimator safe against queries chosen from its earlier answers.

    It keeps l independent copies. Each call consults r of them, drawn afresh, and returns the median or
    the majority. If for *every* query at least 0.9 · l copies are right, each call is right with
    probability 1 − δ/2 however its query was chosen (Cherapanamjeri and Nelson, Theorem 1.3).

    Args:
        make: builds one copy from the generator it is given, and returns a function of the query. A copy
            must be right on any fixed query with probability 0.975.
        possible_queries: how many different queries exist. l then follows from a Chernoff bound, and each
            call is right with probability 1 − δ.
        copies: l itself, for an infinite set of queries, where the condition is yours to establish.
        combine: "median", where the right answers form an interval, or "majority".
        answers: how many numbers a call returns. The median of arrays is taken entry by entry.
    """

    def __init__(
        self,
        make: Callable[[np.random.Generator], Callable[[Query], Result]],
        *,
        possible_queries: int | None = None,
        copies: int | None = None,
        delta: float = 1e-6,
        combine: str = "median",
        answers: int = 1,
        rng: np.random.Generator | None = None,
    ) -> None:
        if (copies is None) == (possible_queries is None):
            raise InputError("give either possible_queries or copies")
        delta = checks.delta(delta)
        if copies is None:
            copies = copies_for_queries(checks.whole("possible_queries", possible_queries), delta)
        self.copies = checks.whole("copies", copies)
        self._answers = checks.whole("answers", answers)
        self.draws = draws_needed(self._answers, delta)
        self._median = checks.choice("combine", combine, ("median", "majority")) == "median"
        self._estimators = [make(own) for own in (rng or np.random.default_rng()).spawn(self.copies)]

    def __call__(self, query: Query, *, rng: np.random.Generator | None = None) -> Result:
        """Answer one query. `rng` is for tests: reusing randomness voids the guarantee."""
        results: list[Any] = [self._estimators[i](query) for i in draw_copies(self.copies, self.draws, rng)]
        combined: Any
        if not self._median:
            combined = Counter(results).most_common(1)[0][0]
        elif np.ndim(results[0]) == 0:
            # NaN is a wrong answer like any other, but would derail the sort.
            combined = statistics.median_low([np.inf if result != result else result for result in results])
        elif np.size(results[0]) > self._answers:
            raise InputError(f"each call returns {np.size(results[0])} numbers; pass that as `answers`")
        else:
            combined = np.sort(results, axis=0)[self.draws // 2]
        return cast(Result, combined)
