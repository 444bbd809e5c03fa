"""Attacks that need only answers. Each adds up random steps into a direction that the index may misjudge."""

import numpy as np

from adadist.common.arrays import Array

# Multiples of a length in the data: from the size of a coding error to so far that the data is one point.
REACHES = np.array([1 / 128, 1 / 16, 1 / 3, 1, 4, 1000])


def paper_signs(first: Array, second: Array) -> Array:
    """The paper's (−1)^W for each probe, from its reported distances to two stored points."""
    return np.where(first <= second, -1.0, 1.0)


def correlate(steps: Array, errors: Array) -> Array:
    """Σ (error − mean error) · step: the direction in which the error grows. Unknown errors are NaN."""
    known = np.isfinite(errors)
    direction: Array = (errors[known] - errors[known].sum() / max(1, known.sum())) @ steps[known]
    return direction


def lengths(vectors: Array, p: float) -> Array:
    """The ℓp norm along the last axis."""
    norms: Array = np.linalg.norm(vectors, p, axis=-1)
    return norms


def with_length(vectors: Array, length: float, p: float = 2) -> Array:
    """The vectors scaled to an ℓp length. Zero stays zero."""
    norms = lengths(vectors, p)[..., None]
    scaled: Array = vectors * (length / np.where(norms > 0, norms, 1))
    return scaled


def along(start: Array, direction: Array, length: float, p: float) -> Array:
    """Queries on both sides of `start`, at each of `REACHES` times `length`."""
    queries: Array = start + np.outer([*REACHES, *-REACHES], with_length(direction, length, p))
    return queries
