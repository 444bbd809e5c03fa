"""One plain Johnson–Lindenstrauss sketch: what the attacks break. It cannot be saved or served."""

import numpy as np

from adadist.common.arrays import Array
from adadist.common.results import Distances, Work


class PlainSketch:
    """Answers batches as an `Index` does, claiming the 1 ± ε that holds only for queries fixed in advance."""

    metric, epsilon, delta, fingerprint = "l2", 0.1, 1e-6, ""

    def __init__(self, points: Array, rows: int, rng: np.random.Generator) -> None:
        self.points, (self.count, self.dimension) = points, points.shape
        self.matrix = rng.standard_normal((self.dimension, rows)) / np.sqrt(rows)

    def distances(self, q: Array, epsilon: float = epsilon, delta: float = delta) -> Distances:
        from scipy.spatial.distance import cdist

        values = cdist(q @ self.matrix, self.points @ self.matrix) if epsilon else cdist(q, self.points)
        lower, upper, work = values / (1 + epsilon), values / (1 - epsilon), Work(0, 0.0, 0)
        return Distances(values=values, lower=lower, upper=upper, epsilon=epsilon, delta=delta, work=work)
