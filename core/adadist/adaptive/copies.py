"""How many copies of a randomised estimator to keep and to consult, and the fresh draw among them."""

import math
from functools import lru_cache

import numpy as np

from adadist.common.arrays import Array

COPY_FAILURE = 0.025  # how often one copy may fail on a fixed query
BAD_SHARE = 0.1  # the share of copies that may fail on the worst query: the paper's condition (Rep)


@lru_cache(maxsize=256)
def draws_needed(answers: int, delta: float) -> int:
    """The least odd r with answers · P[Binomial(r, 0.1) > r/2] ≤ δ/2."""
    allowed = math.log(delta) - math.log(2 * answers)
    draws = 1
    while _log_majority_bad(draws) > allowed:
        draws += 2
    return draws


def _log_majority_bad(draws: int) -> float:
    least, odds = draws // 2 + 1, BAD_SHARE / (1 - BAD_SHARE)
    first = math.log(math.comb(draws, least)) + least * math.log(odds) + draws * math.log1p(-BAD_SHARE)
    bad = np.arange(least, draws)
    return first + math.log1p(np.cumprod((draws - bad) / (bad + 1) * odds).sum())


def copies_for_vectors(dimension: int, p: float, epsilon: float, delta: float) -> int:
    """The paper's l with constant 1: d + ln(1/δ), times ln(d/ε) for p < 2."""
    net = max(1.0, math.log(dimension / epsilon)) if p < 2 else 1.0
    return math.ceil((dimension - math.log(delta)) * net)


def copies_for_queries(queries: int, delta: float) -> int:
    """An l for which (Rep) holds over a finite set of queries with probability 1 − δ/2, by Chernoff's bound."""
    bad, fail = BAD_SHARE, COPY_FAILURE
    divergence = bad * math.log(bad / fail) + (1 - bad) * math.log((1 - bad) / (1 - fail))
    return math.ceil((math.log(2 * queries) - math.log(delta)) / divergence)


def draw_copies(copies: int, draws: int, rng: np.random.Generator | None) -> Array:
    """Uniform with replacement, from a generator that the operating system seeds now."""
    return np.asarray((rng or np.random.default_rng()).integers(copies, size=draws))
