"""The sizes that the paper leaves as Θ(·), and the median of the p-stable law."""

import math
from collections.abc import Callable
from functools import lru_cache

from adadist.adaptive.copies import COPY_FAILURE, copies_for_vectors, draws_needed
from adadist.common.errors import InputError
from adadist.common.settings import Settings
from adadist.engines.base.protocol import Parameters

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
        return _least(lambda m: stats.chi2.cdf(m * low, m) + stats.chi2.sf(m * high, m))
    # The median of 2h − 1 uniform numbers has the law Beta(h, h).
    low, high = (2 * stats.levy_stable.cdf(stable_median(p) * (1 + e), p, 0) - 1 for e in (-epsilon, epsilon))
    return 2 * _least(lambda h: stats.beta.cdf(low, h, h) + stats.beta.sf(high, h, h)) - 1


def _least(failure: Callable[[int], float]) -> int:
    low, high = 0, _MOST_ROWS // 2
    if not failure(high) <= COPY_FAILURE:
        raise InputError(
            "an ensemble would need millions of rows a sketch; raise epsilon or p, or use sampled"
        )
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if failure(middle) <= COPY_FAILURE else (middle, high)
    return high


def sizes(count: int, dimension: int, settings: Settings) -> Parameters:
    p, epsilon = settings.metric.p, settings.metric.norm_epsilon(settings.epsilon)
    in_paper = copies_for_vectors(dimension, p, epsilon, settings.delta)
    return {
        "sketch": settings.sketch if p == 2 else "stable",
        "sketches": settings.sketches or in_paper,
        "paper_sketches": in_paper,
        "rows": sketch_rows(p, epsilon, settings.sketch),
        "draws": draws_needed(count, settings.delta),
    }
