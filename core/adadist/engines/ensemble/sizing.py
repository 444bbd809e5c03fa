"""The sizes that the paper leaves as Θ(·), and the median of the p-stable law."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache

from adadist.adaptive.copies import BAD_SHARE, COPY_FAILURE, copies_for_vectors, draws_needed
from adadist.common.errors import InputError
from adadist.common.settings import Settings
from adadist.engines.base.protocol import Parameters

TRUSTED = 0.95  # the share of ε to which the sketches are trusted; the rest is room for rounding

_MOST_ROWS = 1 << 24  # beyond this float32 cannot count them, and no disk holds the sketches


@lru_cache
def stable_median(p: float) -> float:
    """Med_p: the median of |Z| where E[exp(itZ)] = exp(−|t|^p)."""
    from scipy.stats import levy_stable  # slow to import, and a server never needs it

    return float(levy_stable.ppf(0.75, p, 0))


@lru_cache
def sketch_rows(p: float, epsilon: float, sketch: str) -> int:
    """The least m at which one sketch is within 1 ± ε of any fixed length with probability 0.975."""
    from scipy import stats

    if sketch == "countsketch":
        # Sparse vectors collide, so no normal law applies. Chebyshev does: Var ‖Πv‖² ≤ 2/m for all v.
        return math.ceil(2 / (COPY_FAILURE * (2 * epsilon - epsilon**2) ** 2))
    if p == 2:
        low, high = (1 - epsilon) ** 2, (1 + epsilon) ** 2
        return _least_rows(lambda m: stats.chi2.cdf(m * low, m) + stats.chi2.sf(m * high, m))
    # The median of 2h − 1 uniform numbers has the law Beta(h, h).
    low, high = (2 * stats.levy_stable.cdf(stable_median(p) * (1 + e), p, 0) - 1 for e in (-epsilon, epsilon))
    return 2 * _least_rows(lambda h: stats.beta.cdf(low, h, h) + stats.beta.sf(high, h, h)) - 1


def _least_rows(failure: Callable[[int], float]) -> int:
    if not failure(_MOST_ROWS // 2) <= COPY_FAILURE:
        raise InputError(
            "an ensemble would need millions of rows a sketch; raise epsilon or p, or use sampled"
        )
    return bisect_left(range(_MOST_ROWS // 2), True, 1, key=lambda rows: failure(rows) <= COPY_FAILURE)


def log_singular_failure(sketches: int, rows: int, dimension: int, epsilon: float, delta: float) -> float:
    """Bounds the chance that over a tenth of the Gaussian sketches misjudge an extreme singular vector.

    Given that the stacked sketches' singular values lie within √(lm) ± (√d + t), which fails with probability
    δ/4. docs/guarantee.md derives it.
    """
    from scipy import special, stats

    shift = (math.sqrt(dimension) + math.sqrt(2 * (math.log(8) - math.log(delta)))) / math.sqrt(
        sketches * rows
    )
    if shift >= 1:
        return 0.0
    share = stats.beta(rows / 2, (sketches - 1) * rows / 2)  # one sketch's, of the squared image
    too_long = share.sf(((1 + TRUSTED * epsilon) / (1 + shift)) ** 2 / sketches)
    too_short = share.cdf(((1 - TRUSTED * epsilon) / (1 - shift)) ** 2 / sketches)
    bad = min(max(too_long, too_short), BAD_SHARE)
    divergence = special.rel_entr([BAD_SHARE, 1 - BAD_SHARE], [bad, 1 - bad]).sum()
    return float(-sketches * divergence)


@lru_cache
def sketches_against_singular_vector(rows: int, dimension: int, epsilon: float, delta: float) -> int:
    allowed = math.log(delta) - math.log(8)  # for each of the two extreme vectors
    return bisect_left(
        range(2**50),
        True,
        2,
        key=lambda count: log_singular_failure(count, rows, dimension, epsilon, delta) <= allowed,
    )


def default_sketches(dimension: int, settings: Settings) -> int:
    """No law is known for the attack on stable sketches, so they get at least as many as Gaussian ones."""
    epsilon = settings.metric.norm_epsilon(settings.epsilon)
    rows = sketch_rows(2.0, epsilon, settings.sketch)
    return max(
        copies_for_vectors(dimension, settings.metric.p, epsilon, settings.delta),
        sketches_against_singular_vector(rows, dimension, epsilon, settings.delta),
    )


def sizes(count: int, dimension: int, settings: Settings) -> Parameters:
    p = settings.metric.p
    epsilon = settings.metric.norm_epsilon(settings.epsilon)
    return {
        "sketch": settings.sketch if p == 2 else "stable",
        "sketches": settings.sketches or default_sketches(dimension, settings),
        "paper_sketches": copies_for_vectors(dimension, p, epsilon, settings.delta),
        "rows": sketch_rows(p, epsilon, settings.sketch),
        "draws": draws_needed(count, settings.delta),
    }
