"""The sampled engine's loop over cells and queries."""

from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.collector import Collector
from adadist.engines.base.refine import (
    Candidates,
    QueryContext,
    defer_if_mostly_open,
    finalize,
    new_selection,
)
from adadist.engines.base.stopping import StoppingRule
from adadist.engines.sampled.axes import view_cell
from adadist.engines.sampled.bounds import triangle_bounds
from adadist.engines.sampled.cells import AXIS, SLOT, Cells
from adadist.engines.sampled.cost_model import new_probes
from adadist.engines.sampled.scratch import new_scratch
from adadist.engines.sampled.tighten import HISTORY, Planner, tighten
from adadist.kernels.exact import Points, power_sum
from adadist.kernels.heap import sort_pairs
from adadist.kernels.jit import aligned, kernel, step

_NEAR_SHARE = 8  # a batch first visits each query's nearest cell, then the nearest one in this many
_QUERIES_A_TASK = 4  # from here on, each query stays with one thread, which then finds its cutoff sooner


class Task(NamedTuple):
    """One thread's share of a scan."""

    queries: Array
    rule: StoppingRule
    allowed: Array  # marks the rows in play; empty for all
    collector: Collector
    number: int
    tasks: int
    log_inv_delta: float
    random_state: Array


@step
def _order_visits(centres: Array, task: Task, p: float, keys: Array, order: Array) -> None:
    """List cell · queries + query. Near cells lower the cutoff early; a batch shares each cell's read."""
    count, cells = len(task.queries), len(centres)
    for v in range(order.size):
        order[v] = v
    if task.rule.keep == 0:
        return
    for c in range(cells):
        for q in range(count):
            keys[q * cells + c] = power_sum(
                centres[c], 1.0, task.queries[q], p, centres[min(c + 1, cells - 1)]
            )
            order[q * cells + c] = c * count + q
    for first in range(0, order.size, cells):
        sort_pairs(keys[first : first + cells], order[first : first + cells])
        for place in range(cells):
            keys[first + place] = place if count == 1 else (place > 0) + (place > cells // _NEAR_SHARE)
    sort_pairs(keys, order)


@kernel
def scan(points: Points, cells: Cells, task: Task) -> None:
    """Finalize or defer the task's share of the (cell, query) pairs."""
    count, dimension = task.queries.shape
    widest = 0
    for c in range(cells.units.size):
        widest = max(widest, cells.starts[c + 1, SLOT] - cells.starts[c, SLOT])
    scratch = new_scratch(dimension, widest, task.random_state)
    selection = new_selection(widest)
    probes = new_probes()
    residual = aligned(dimension, np.float64)
    base = aligned(widest, np.float64)
    estimate, lower, upper = (
        aligned(widest, np.float64),
        aligned(widest, np.float64),
        aligned(widest, np.float64),
    )
    histories = np.empty(count, HISTORY)
    for q in range(count):
        histories[q].spread = np.nan
        histories[q].futile = histories[q].rests = 0

    order = np.empty(count * cells.units.size, np.int64)
    _order_visits(cells.centres, task, points.p, np.empty(order.size), order)
    for v in range(order.size):
        c, q = divmod(order[v], count)
        if (q if count >= _QUERIES_A_TASK * task.tasks else v) % task.tasks != task.number:
            continue
        query = QueryContext(points, task.queries[q], q, task.rule, task.collector)
        cell = view_cell(cells, c, query.vector, points.p, residual, base)
        width = cell.width
        rows = cells.rows[cells.starts[c, SLOT] : cells.starts[c + 1, SLOT]]
        candidates = Candidates(rows, estimate[:width], lower[:width], upper[:width], selection)
        triangle_bounds(cell, candidates)
        axes = cells.starts[c + 1, AXIS] - cells.starts[c, AXIS]
        task.collector.work.bytes_read += 4 * (1 + axes) * (dimension + width)
        if task.allowed.size > 0:
            for i in range(width):
                lower[i] = lower[i] if task.allowed[rows[i]] else np.nan
        tighten(query, cell, candidates, Planner(probes, task.log_inv_delta, histories[q]), scratch)
        defer_if_mostly_open(query, candidates)
        finalize(query, candidates)
