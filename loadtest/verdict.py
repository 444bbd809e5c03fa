"""Why a phase fails. Each function returns its reasons, and none if it passes."""

import math
from collections.abc import Sequence

import numpy as np

from adadist.common.messages import size_text
from loadtest.phase import Result
from loadtest.traffic import MIX

HEALTH_P99_MILLISECONDS = 100
_LEAST_SHARE_SENT = 0.95
_MEMORY_GROWTH, _MEMORY_NOISE_BYTES = 0.05, 16 << 20


def faults(result: Result, min_requests: int, swapping: bool = False) -> list[str]:
    """What no run may show."""
    phase, tally, readings = result.phase, result.tally, result.readings
    reasons = [f"{count:,} × {fault}" for fault, count in (tally.faults + readings.faults).most_common()]
    if (right := tally.right.total()) < min_requests:
        reasons.append(f"too few requests: {right:,} were answered correctly, and {min_requests:,} must be")
    elif absent := [kind for kind in MIX if not tally.right[kind]]:
        reasons.append(f"too few requests: no right answer to {', '.join(absent)} traffic")
    if phase.rate:
        due = phase.rate * phase.seconds
        # Arrivals are Poisson: five standard deviations.
        if tally.sent < _LEAST_SHARE_SENT * due - 5 * math.sqrt(due):
            reasons.append(f"too few requests: the generator sent {tally.sent:,} of about {due:,.0f}")
    if swapping and not (readings.swaps and len(tally.fingerprints) > 1):
        reasons.append("no answer came from a swapped index; run longer, or lower --swap-every")
    return reasons


def not_carried(result: Result) -> list[str]:
    busy = result.tally.busy
    return [f"{busy:,} requests were refused at a load that should be carried"] if busy else []


def not_endured(result: Result, index_bytes: int) -> list[str]:
    readings, reasons = result.readings, []
    if not result.tally.busy:
        reasons.append("nothing was refused, so the server was not overloaded")
    if not (p99 := percentile(readings.health_milliseconds, 99)) < HEALTH_P99_MILLISECONDS:
        reasons.append(f"/healthz took {p99:.0f} ms at p99, and must stay under {HEALTH_P99_MILLISECONDS}")
    # How much of a mapped index is resident depends on the time since the last swap.
    for name, samples, leeway in (
        ("private", readings.private_bytes, 0),
        ("resident", readings.resident_bytes, index_bytes),
    ):
        _, early, _, late = quarters(samples)
        if not late <= (1 + _MEMORY_GROWTH) * early + _MEMORY_NOISE_BYTES + leeway:
            reasons.append(f"{name} memory grew from {size_text(early)} to {size_text(late)}")
    return reasons


def percentile(samples: Sequence[float], percent: float) -> float:
    return float(np.percentile(samples, percent)) if len(samples) else math.nan


def quarters(samples: Sequence[float]) -> list[float]:
    """The median of each quarter of a run. The first includes warming up."""
    return [percentile(part.tolist(), 50) for part in np.array_split(np.asarray(samples), 4)]
