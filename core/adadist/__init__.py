"""Distance queries over stored vectors, with an error guarantee that holds against adaptive clients.

The public names are those in `__all__` here and in `audit`, `readers`, `shards` and `sklearn`.

    index      the facade: checks arguments, then hands over to a query
    queries    distances, neighbours and kernel sums: a step on each shard, and a merge
    engines    `sampled` and `ensemble`: an interval for each point
    kernels    the compiled loops
    storage    the index format
"""

from adadist.adaptive.estimator import AdaptiveEstimator
from adadist.common.errors import (
    AdadistError,
    InputError,
    MissingExtraError,
    ShardUnavailableError,
    StorageError,
    UnknownIdError,
)
from adadist.common.results import (
    Classification,
    Density,
    Distances,
    Neighbors,
    RadiusNeighbors,
    Regression,
    Work,
)
from adadist.engines.base.protocol import Plan
from adadist.index import Index, plan

__version__ = "0.1.0"
__all__ = [
    "AdadistError",
    "AdaptiveEstimator",
    "Classification",
    "Density",
    "Distances",
    "Index",
    "InputError",
    "MissingExtraError",
    "Neighbors",
    "Plan",
    "RadiusNeighbors",
    "Regression",
    "ShardUnavailableError",
    "StorageError",
    "UnknownIdError",
    "Work",
    "plan",
]
