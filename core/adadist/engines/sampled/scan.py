"""The sampled engine's query loop: for each cell, ever finer passes while they beat exact refinement."""

import math

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.refine import (
    Candidates,
    Collector,
    StoppingRule,
    flag_open,
    is_open,
    promote,
    put_off_crowd,
    settle,
)
from adadist.engines.sampled import cost_model
from adadist.engines.sampled.axes import split_query
from adadist.engines.sampled.bounds import (
    COARSE,
    FINE,
    SAMPLE,
    TRIMMED,
    first_guess,
    norm_terms,
    read_codes,
    triangle_bounds,
)
from adadist.engines.sampled.cells import AXIS, NORM, SLOT, STAT, Cell, Cells, Scratch
from adadist.engines.sampled.sampling import (
    Draw,
    draw_coordinates,
    set_chances,
    set_shares,
    take_all,
    take_largest,
)
from adadist.kernels.exact import Points, exact_level, power_sum
from adadist.kernels.heap import sort_pairs
from adadist.kernels.jit import aligned, kernel, step

ROUNDS = 2  # partial passes that a point can take part in; δ is divided among them
_PILOTS = 4


@step
def _pilot_spread(points: Points, query: Array, span: Candidates, tally: Collector) -> float:
    """How far off the first guesses are, from a few exact distances."""
    squares = 0.0
    for k in range(_PILOTS):
        i = cost_model.open_point(span, k, _PILOTS)
        squares += (exact_level(points, span.rows[i], query, span.rows[i]) / span.estimate[i] - 1) ** 2
    tally.work[0] += 4 * _PILOTS * query.size
    tally.work[1] += _PILOTS * query.size
    return math.sqrt(squares / _PILOTS)


@step
def _seen_spread(cell: Cell, p: float, span: Candidates) -> float:
    """How far off the first guesses turned out to be: the next cell is planned on this."""
    (own, unit), squares, count = norm_terms(cell, p), 0.0, 0
    for i in range(0, cell.width, 32):
        if span.lower[i] >= 0:
            guess = first_guess(own, cell.stats[NORM, i] * unit, p) + cell.base[i]
            squares += (span.estimate[i] / guess - 1) ** 2
            count += 1
    return math.sqrt(squares / count)


@step
def _plan_partial_pass(
    cell: Cell, p: float, goal: StoppingRule, cutoff: float, span: Candidates, spread: float, refining: float,
    log_inv_delta: float, state: Array, scratch: Scratch, probes: Array,
) -> tuple[int, Draw, float]:  # fmt: skip
    """The kind and coordinates of the best partial pass, and the spread it would leave; COARSE if none pays."""
    spike = cost_model.describe_probes(cell, p, span, probes)
    one_pass = cost_model.full_cost(p) * cell.centre.size * cell.width
    sure = cost_model.sure_cost(goal, cutoff, p, probes, spread, one_pass, refining)
    set_shares(scratch, cell.mass, p)
    least, cost = cost_model.choose_trim(
        goal, cutoff, cell, p, probes, spread, scratch.shares, refining, sure
    )
    precision, left = cost_model.choose_precision(
        goal, cutoff, cell, p, probes, spread, log_inv_delta, refining, sure
    )
    to_beat = min(cost, cost_model.WORTHWHILE * sure)
    if left < to_beat:
        chances = set_chances(scratch, p, precision, spike, log_inv_delta)
        if chances.size * cost_model.sample_cost(p) * cell.width + left < to_beat:
            return SAMPLE, draw_coordinates(scratch, chances, state), precision / math.sqrt(2 * log_inv_delta)
    if cost < cost_model.WORTHWHILE * sure:
        return TRIMMED, take_largest(scratch, least), min(spread, 0.05)
    return COARSE, Draw(0, 0.0, 0.0, 0.0), spread


@step
def _tighten(
    points: Points, codes: Array, cell: Cell, query: Array, goal: StoppingRule, tally: Collector, q: int,
    span: Candidates, log_inv_delta: float, state: Array, scratch: Scratch, probes: Array, spreads: Array,
) -> None:  # fmt: skip
    p, dimension = points.p, query.size
    one_pass = cost_model.full_cost(p) * dimension * cell.width
    partial = cost_model.can_sample(dimension, p, log_inv_delta) and cell.mass > 0
    rounds, last, spread = 0, SAMPLE, spreads[q]
    while last != FINE:
        cutoff, kind = tally.cutoffs[q], COARSE
        refining = flag_open(goal, cutoff, span) * cost_model.refine_cost(dimension)
        if partial and last != COARSE and rounds < ROUNDS and refining > 0.05 * one_pass:
            if not spread >= 0:
                spread = _pilot_spread(points, query, span, tally)
            kind, draw, spread = _plan_partial_pass(
                cell, p, goal, cutoff, span, spread, refining, log_inv_delta, state, scratch, probes
            )
            rounds += 1
        if kind == COARSE:
            if refining <= one_pass:
                return
            kind, draw = COARSE if p == 2.0 and last != COARSE else FINE, take_all(scratch)
        read = read_codes(codes, cell, query, p, kind, draw, log_inv_delta, scratch, span)
        tally.work[0] += read + 4 * (dimension + 2 * cell.width)  # the stretches and two rows of stats
        tally.work[1] += 0 if last == COARSE else draw.size * cell.width  # two nibbles are one coordinate
        last = kind
        if partial:
            spreads[q] = _seen_spread(cell, p, span)
        if goal.keep > 0:
            promote(points, query, goal, tally, q, span)


@step
def _mostly_open(goal: StoppingRule, tally: Collector, q: int, span: Candidates) -> bool:
    """Judged on every 16th point. Points that await a first cutoff do not count."""
    cutoff, count = tally.cutoffs[q], 0
    for i in range(0, span.lower.size, 16):
        count += is_open(goal, cutoff, span.lower[i], span.upper[i])
    return 16 * count > 0.75 * span.lower.size and (goal.ratio > 0 or cutoff < np.inf)


@step
def _order_visits(
    centres: Array, queries: Array, p: float, near_first: bool, keys: Array, order: Array
) -> None:
    """List cell · queries + query. Near cells lower the cutoff early; a batch shares each cell's read."""
    count, cells = len(queries), len(centres)
    for v in range(order.size):
        order[v] = v
    if not near_first:
        return
    for c in range(cells):
        for q in range(count):
            keys[q * cells + c] = power_sum(centres[c], 1.0, queries[q], p, centres[min(c + 1, cells - 1)])
            order[q * cells + c] = c * count + q
    for first in range(0, order.size, cells):
        sort_pairs(keys[first : first + cells], order[first : first + cells])
        for place in range(cells):
            keys[first + place] = place if count == 1 else (place > 0) + (place > cells // 8)
    sort_pairs(keys, order)


@kernel
def sweep(
    points: Points, cells: Cells, queries: Array, share: int, shares: int, allowed: Array, goal: StoppingRule, tally: Collector,
    log_inv_delta: float, state: Array,
) -> None:  # fmt: skip
    """Settle one thread's share of the (cell, query) pairs.

    `allowed` marks the rows in play, or is empty for all. `state` is this call's own random state.
    """
    size, widest = queries.shape[1], 0
    for c in range(cells.units.size):
        widest = max(widest, cells.starts[c + 1, SLOT] - cells.starts[c, SLOT])
    scratch = Scratch(
        aligned(size, np.float64), aligned(size, np.float32), aligned(size, np.int32),
        np.empty(size // 4 + 1, np.uint64), np.empty(size + 64, np.uint8), np.empty(size, np.uint32),
        aligned(size, np.float64),
        aligned(3 * size, np.float64).reshape(3, size),
        np.empty(3 * size + 64, np.int64), np.empty(3 * size + 64, np.int8),
        np.empty((size + 64, 3), np.float32), aligned(widest, np.float64), aligned(widest, np.int32),
        aligned(widest, np.float32), aligned(widest, np.float32),
    )  # fmt: skip
    levels = aligned(4 * widest, np.float64).reshape(4, widest)
    estimate, lower, upper, base = levels[0], levels[1], levels[2], levels[3]
    flags, chosen, keys = np.empty(widest + 64, np.uint8), np.empty(widest, np.int64), np.empty(widest)
    probes, spreads = np.empty((4, cost_model.PROBES)), np.empty(len(queries))
    futile, rests = np.empty(len(queries), np.int64), np.empty(len(queries), np.int64)
    for q in range(len(queries)):
        spreads[q], futile[q], rests[q] = np.nan, 0, 0

    order = np.empty(len(queries) * cells.units.size, np.int64)
    _order_visits(cells.centres, queries, points.p, goal.keep > 0, np.empty(order.size), order)
    for v in range(order.size):
        c, q = divmod(order[v], len(queries))
        # A thread that has a query to itself finds its cutoff sooner.
        if (q if len(queries) >= 4 * shares else v) % shares != share:
            continue
        query, start, stop = queries[q], cells.starts[c, SLOT], cells.starts[c + 1, SLOT]
        width, centre, unit = stop - start, cells.centres[c], cells.units[c]
        axes = cells.axes[cells.starts[c, AXIS] : cells.starts[c + 1, AXIS]]
        stats = cells.stats[cells.starts[c, STAT] : cells.starts[c + 1, STAT]].reshape(-1, width)
        mass, along = split_query(query, centre, axes, stats, unit, points.p, scratch.offset, base)
        cell = Cell(stats, centre, cells.stretches[c], unit, width, mass, along, base)
        span = Candidates(
            cells.rows[start:stop], estimate[:width], lower[:width], upper[:width], flags, chosen, keys
        )
        triangle_bounds(cell, points.p, span)
        tally.work[0] += 4 * (1 + len(axes)) * (size + width)
        if allowed.size > 0:
            for i in range(width):
                lower[i] = lower[i] if allowed[span.rows[i]] else np.nan
        codes = cells.codes[size * start : size * stop]
        # Passes that left most of a cell open will do so again, so a few such cells go without.
        if rests[q] and _mostly_open(goal, tally, q, span):
            rests[q] -= 1
        else:
            _tighten(
                points,
                codes,
                cell,
                query,
                goal,
                tally,
                q,
                span,
                log_inv_delta,
                state,
                scratch,
                probes,
                spreads,
            )
            futile[q] = futile[q] + 1 if _mostly_open(goal, tally, q, span) else 0
            rests[q] = 2 * futile[q] ** 2
        put_off_crowd(goal, tally, q, span)
        settle(points, query, goal, tally, q, span)
