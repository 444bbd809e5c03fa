"""All n distances."""

from functools import partial

import numpy as np

from adadist._fleet import Fleet
from adadist._part import Accuracy, Cost, Part
from adadist._results import Distances
from adadist.kernels.jit import Array


def _on_shard(queries: Array, accuracy: Accuracy, part: Part) -> tuple[Array, Cost]:
    return part.intervals(queries, accuracy, cost := Cost()), cost


def distances(fleet: Fleet, queries: Array, batch: bool, accuracy: Accuracy) -> Distances:
    tables, costs = zip(*fleet.ask(partial(_on_shard, queries), len(queries), accuracy), strict=True)
    table = tables[0] if len(tables) == 1 else np.concatenate(tables, axis=2)
    values, lower, upper = table if batch else table[:, 0]
    work = fleet.work(costs, len(queries))
    return Distances(
        values=values, lower=lower, upper=upper, epsilon=accuracy.epsilon, delta=accuracy.delta, work=work
    )
