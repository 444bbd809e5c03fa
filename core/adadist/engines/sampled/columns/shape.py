"""Judges a cell's shape from a sample of its residuals. A poor judgement costs time, never correctness."""

import numpy as np

from adadist.common.arrays import Array

MOST_AXES = 12  # the rounding allowance in `bounds` covers up to 16


def principal_axes(sample: Array) -> Array:
    """The directions that hold enough of the spread to be worth storing whole, as orthonormal rows."""
    count, dimension = sample.shape
    most = min(MOST_AXES, dimension // 64)
    if count < 64 or most == 0:
        return sample[:0]
    # Found on one part and judged on the rest, since any few points seem to have principal axes.
    found, judged = sample[: count * 3 // 4], sample[count * 3 // 4 :]
    span = np.random.default_rng(0).standard_normal((len(found), most + 4), np.float32)
    for _ in range(2):
        span = np.linalg.qr(found @ (found.T @ span))[0]
    axes = np.linalg.svd((span.T @ found).astype(np.float64), full_matrices=False)[2][:most]
    spreads = np.square(judged @ axes.T).sum(axis=0)
    left = np.square(judged, dtype=np.float64).sum() - spreads.cumsum() + spreads
    # An axis adds 4 bytes to a point's d / 2, which are read even where the codes are not.
    worthwhile = np.flatnonzero(spreads > (0.03 + 32 / dimension) * np.maximum(left, 1e-5 * left[0]))
    kept: Array = axes[: worthwhile[-1] + 1 if len(worthwhile) else 0].astype(np.float32)
    return kept


def column_stretches(sample: Array) -> Array:
    """A few wide columns would set each point's scale and leave the others no bits, so they get their own."""
    sizes = np.abs(sample[:: len(sample) // 48 + 1])
    spread = np.sort(sizes, axis=0)[len(sizes) // 2].astype(np.float64)
    usual = 1.5 * float(np.quantile(spread, 0.9))
    stretch: Array = np.clip(spread, usual, 16 * usual) / usual if usual > 0 else np.ones(len(spread))
    return stretch.astype(np.float32)
