"""An index as a step of a scikit-learn pipeline."""

import numbers
from typing import Any, Self

import numpy as np
from scipy import sparse

import adadist

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise adadist.MissingExtraError.for_extra("adadist.sklearn", "sklearn") from None

__all__ = ["NeighborsTransformer"]

_SCIKIT_METRICS = {"euclidean": "l2", "manhattan": "l1", "cityblock": "l1"}
_BATCH_NUMBERS = 1 << 22


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Turn X into the sparse graph of its nearest fitted points, as `KNeighborsTransformer` does.

    The graph suits any estimator that takes `metric="precomputed"`.

    Parameters
    ----------
    n_neighbors : int, default=5
        Neighbours in each row. With `mode="distance"` there is one more, as a point is its own neighbour.
    mode : {"distance", "connectivity"}, default="distance"
        Whether an edge holds the exact distance, or 1.
    metric : str, default="l2"
        "l2" or "euclidean", "l1" or "manhattan", "cosine", or "l<p>" with 0 < p <= 2.
    epsilon : float, default=0
        The i-th neighbour is at most 1 + epsilon times as far as the true i-th.
    delta : float, default=1e-6
        The chance that one call of `transform` breaks that promise in any row.

    Attributes
    ----------
    index_ : adadist.Index
    n_samples_fit_ : int
    n_features_in_ : int
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        mode: str = "distance",
        metric: str = "l2",
        epsilon: float = 0.0,
        delta: float = 1e-6,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.epsilon = epsilon
        self.delta = delta

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of X, of shape (n_samples, n_features)."""
        self._check_parameters()
        X = validate_data(self, X, accept_sparse="csr")
        self.index_ = adadist.Index.build(X, metric=_SCIKIT_METRICS.get(self.metric, self.metric))
        self.n_samples_fit_ = self._n_features_out = X.shape[0]
        return self

    def transform(self, X: Any) -> Any:
        """The CSR graph of shape (n_queries, n_samples_fit_), each row sorted by distance."""
        check_is_fitted(self)
        self._check_parameters()
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        k = int(self.n_neighbors) + (self.mode == "distance")
        if k > self.n_samples_fit_:
            raise adadist.InputError(
                f"{k} neighbours are needed but n_samples_fit = {self.n_samples_fit_}. Lower n_neighbors"
            )
        count = X.shape[0]
        rows, weights = np.empty((count, k), np.int64), np.ones((count, k))
        step = max(1, _BATCH_NUMBERS // max(k, X.shape[1]))
        for first in range(0, count, step):
            batch = X[first : first + step]
            queries = batch.toarray() if sparse.issparse(batch) else batch
            share = len(queries) / count
            found = self.index_.search(queries, k, epsilon=self.epsilon, delta=self.delta * share)
            rows[first : first + step] = found.rows
            if self.mode == "distance":
                weights[first : first + step] = found.distances
        graph = sparse.csr_array if get_config().get("sparse_interface") == "sparray" else sparse.csr_matrix
        starts = np.arange(0, count * k + 1, k)
        return graph((weights.ravel(), rows.ravel(), starts), shape=(count, self.n_samples_fit_))

    def _check_parameters(self) -> None:
        valid = {
            "n_neighbors": (
                isinstance(self.n_neighbors, numbers.Integral) and self.n_neighbors > 0,
                "1 or more",
            ),
            "mode": (self.mode in ("distance", "connectivity"), "'distance' or 'connectivity'"),
            "metric": (isinstance(self.metric, str), "a name such as 'l2'"),
            "epsilon": (isinstance(self.epsilon, numbers.Real) and 0 <= self.epsilon < 1, "in [0, 1)"),
            "delta": (isinstance(self.delta, numbers.Real) and 0 < self.delta < 1, "in (0, 1)"),
        }
        for name, (is_valid, expected) in valid.items():
            if not is_valid:
                raise adadist.InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
