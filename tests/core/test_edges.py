"""Answers at the edges of float32 and float64, against long double and 200-digit arithmetic."""

import decimal
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adadist.common.metric import Metric
from adadist.engines.sampled.columns import engine
from tests.core.reference import build, in_columns, long_truth

BUILDS = {
    "sampled": build,
    "columns": in_columns,
    "ensemble": lambda vectors, metric, **options: build(vectors, metric, "ensemble", **options),
}


@pytest.mark.parametrize("kind", BUILDS)
def test_tiny_points_beside_huge_ones_are_their_own_nearest(kind):
    vectors = np.random.default_rng(0).standard_normal((256, 64)).astype(np.float32) * 1e-10
    vectors[:, 0] *= 1e3
    vectors[:4, 0] = [3e38, 3e38, -3e38, -3e38]
    index = BUILDS[kind](vectors, "l2")
    for row, vector in enumerate(vectors):
        assert index.search(vector, 1).rows.tolist() == [row]
        assert index.radius(vector, 0).count == 1


def check_exact_scan(metric, epsilon):
    rng = np.random.default_rng(0)
    vectors = (rng.standard_normal((200, 50)) * 10.0 ** rng.uniform(-6, 0, 50)).astype(np.float32)
    vectors[:20] = vectors[20] * (1 + 1e-7 * rng.standard_normal((20, 50)))
    vectors[20, 0] = 0
    vectors[21] = vectors[20] + np.eye(1, 50) * 1e-17  # for cosine, closer than float64 tells apart
    for query in (vectors[20], rng.standard_normal(50)):
        answer, expected = (
            build(vectors, metric).distances(query, epsilon),
            long_truth(vectors, query, metric),
        )
        assert np.all((answer.lower <= expected) & (expected <= answer.upper))
        assert np.all(answer.upper - answer.lower <= 3e-10 * expected + 1e-15)
        assert np.all(answer.upper >= answer.values * (1 + 82 * 2.0**-53))


@pytest.mark.parametrize("epsilon", [1e-9, 1e-11, 1e-13, 1e-17])
@pytest.mark.parametrize("metric", ["l0.1", "l0.01", "l0.5", "l1", "l1.7", "l2"])
def test_intervals_cover_the_rounding_of_an_exact_scan(metric, epsilon):
    check_exact_scan(metric, epsilon)


@pytest.mark.parametrize("epsilon", [1e-3, 1e-17])
def test_cosine_intervals_cover_the_rounding_of_an_exact_scan(epsilon):
    check_exact_scan("cosine", epsilon)


def test_the_rounding_of_float64_is_the_proofs():
    roundoff, exactly = 2.0**-53, {"rel": 1e-9, "abs": 0}
    for name, expected in {"l2": 132, "cosine": 264, "l0.1": 1320 + 1e-12 / roundoff + 750}.items():
        assert Metric.parse(name).rounding(100) == pytest.approx(expected * roundoff, **exactly)
    distances = np.array([0, 1e-20, 1])
    margins = Metric.parse("cosine").widened(distances, 1e-3)[1] - distances
    assert margins == pytest.approx(1e-3 * distances + 1e-15 * distances**0.5 + 1e-28, **exactly)


def test_nearly_parallel_vectors_have_room_for_their_scaling_to_unit_length():
    """One coordinate differs in its last bit, so the distances are near 1e-17 and err by far more than 1e-28."""
    query = np.random.default_rng(0).standard_normal(40).astype(np.float32)
    vectors = np.where(np.eye(40, dtype=bool), np.nextafter(query, np.float32(np.inf)), query)
    answer = build(vectors, "cosine").distances(query, 1e-13)
    with decimal.localcontext(prec=200):
        own, *rows = ([Decimal(float(x)) for x in row] for row in (query, *vectors))
        for row, lower, upper in zip(rows, answer.lower, answer.upper, strict=True):
            lengths = (sum(x * x for x in row) * sum(q * q for q in own)).sqrt()
            distance = 1 - sum(x * q for x, q in zip(row, own, strict=True)) / lengths
            assert Decimal(lower) <= distance <= Decimal(upper)


def exact_sums(vectors, targets, query, metric, kernel, bandwidth):
    """The log of the mean weight, and the weighted mean."""
    with decimal.localcontext(prec=200, Emin=decimal.MIN_EMIN):
        rows = [[Decimal(float(x)) for x in np.float32(row)] for row in (query, *vectors)]
        if metric == "cosine":
            rows = [[x / sum(y * y for y in row).sqrt() for x in row] for row in rows]
        p = Decimal(2 if metric == "cosine" else float(metric[1:]))
        sums = [sum(abs(x - q) ** p for x, q in zip(row, rows[0], strict=True)) for row in rows[1:]]
        z = [(own / 2 if metric == "cosine" else own ** (1 / p)) / Decimal(bandwidth) for own in sums]
        logs = [-own * own / 2 if kernel == "gaussian" else -own for own in z]
        weights = [max(own - max(logs), Decimal(-5000)).exp() for own in logs]
        mean = sum(w * Decimal(y) for w, y in zip(weights, targets, strict=True)) / sum(weights)
        return max(logs) + (sum(weights) / len(weights)).ln(), mean


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize("x", [0, 1e2, 1e4, 1e6, 1e8, 1e16, 3e38])
def test_regression_keeps_its_digits_however_far_the_query(x, shards):
    index = build([[0, 0], [0, 1]], metadata={"y": [0, 1]}, shards=shards)
    expected = 1 / (1 + np.exp(1 / np.longdouble(0.98)))
    assert expected == pytest.approx(0.26494790, abs=1e-8)
    for tolerance in (None, 1e-6):
        fit = index.regress([x, 0], "y", 0.7, tolerance=tolerance)
        assert fit.lower <= expected <= fit.upper <= fit.lower + (tolerance or 0.01)
    assert index.regress([x, 0], "y", 0.7, tolerance=0).value == pytest.approx(float(expected), abs=1e-11)


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
@pytest.mark.parametrize("metric", ["l2", "l1", "l1.5", "l0.5", "cosine"])
def test_kernel_sums_hold_the_truth_when_log_weights_are_huge(metric, kernel):
    rng = np.random.default_rng(0)
    vectors, targets = rng.standard_normal((7, 3)).astype(np.float32), rng.random(7).tolist()
    vectors[:, 0], vectors[1] = 1, vectors[0]
    index = build(vectors, metric, metadata={"y": targets}, shards=2)
    for far in (1e3, 1e7, 1e12, 1e30):
        query = [far, 0.5, 0.25]
        distances = np.unique(long_truth(vectors, query, metric).astype(float))
        for bandwidth in (1.0, *(distances[0] * 10.0 ** -np.array([7, 9.1, 13, 20]))):
            log_mean, mean = exact_sums(vectors, targets, query, metric, kernel, bandwidth)
            for tolerance in (0.01, 1e-15):
                density = index.density(query, bandwidth, kernel, tolerance)
                fit = index.regress(query, "y", bandwidth, kernel, tolerance)
                assert Decimal(density.log_lower) <= log_mean <= Decimal(density.log_upper)
                assert Decimal(fit.lower) <= mean <= Decimal(fit.upper)
                assert metric == "cosine" or fit.upper - fit.lower <= 0.01


def test_a_density_covers_the_rounding_of_its_logarithms():
    vectors = np.random.default_rng(0).standard_normal((20, 40))
    index = build(vectors)
    for query in vectors * 1e6:
        density = index.density(query, 0.7)
        log_mean, _ = exact_sums(vectors, [0] * 20, query, "l2", "gaussian", 0.7)
        assert Decimal(density.log_lower) <= log_mean <= Decimal(density.log_upper)


def test_relative_weights_cover_their_last_steps():
    fit = build([[0] * 40, np.eye(40)[1]], metadata={"y": [0, 1]}).regress(
        np.eye(40)[0] * 1e8, "y", 0.7, tolerance=1e-15
    )
    assert 1e-10 < fit.upper - fit.lower < 1e-9


def test_a_mean_that_cancels_beyond_float64_gets_a_wide_interval():
    """The points are nearer by 1e20 in one coordinate each, and their squared distances differ by 2.

    Float64 loses that difference within each coordinate, in whatever order they are summed.
    """
    vectors, query = [[2, 0, 0], [0, 1, 1]], [1e20] * 3
    fit = build(vectors, metadata={"y": [0, 1]}).regress(query, "y", 0.7)
    assert fit.lower <= exact_sums(vectors, [0, 1], query, "l2", "gaussian", 0.7)[1] <= fit.upper


@pytest.mark.parametrize("shards", [1, 2])
def test_a_huge_target_counts_at_a_weight_that_float64_barely_holds(shards):
    vectors, targets = [[0], [705]], [1.0, 1.7e308]
    fit = build(vectors, metadata={"y": targets}, shards=shards).regress([0], "y", 1, "exponential", 1e-3)
    assert (
        fit.lower
        <= exact_sums(vectors, targets, [0], "l2", "exponential", 1)[1]
        <= fit.upper
        < fit.lower + 1e-3
    )


def test_a_tiny_target_beside_a_huge_one_stays_inside():
    fit = build([[0], [1e4], [1e4]], metadata={"y": [1e-20, 1e308, -1.0]}).regress(
        [0], "y", 1, tolerance=1e-30
    )
    assert fit.lower <= 1e-20 <= fit.upper


def test_sums_over_many_equal_weights_cover_their_own_rounding():
    targets = np.random.default_rng(0).random(5000)
    index = build(np.zeros((5000, 40)), metadata={"y": targets})
    fit, density = (
        index.regress([0] * 40, "y", 1, tolerance=1e-300),
        index.density([0] * 40, 1, tolerance=1e-300),
    )
    assert fit.lower < targets.astype(np.longdouble).mean() < fit.upper
    assert density.log_lower < -(5e-13 + 5000 * 2.0**-52) * 0.99
    assert density.log_upper == 0
    assert fit.upper - fit.lower > 5000 * 2.0**-53


def test_a_delta_that_no_seed_can_back_makes_samples_useless():
    assert engine._log_inv_delta(1, 1e-29) < engine._log_inv_delta(1, 1e-31) == np.inf


@pytest.mark.parametrize("kind", ["columns", "ensemble"])
def test_nothing_is_drawn_at_a_delta_that_no_seed_can_back(kind):
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((130, 30_000 if kind == "columns" else 20))
    index = in_columns(vectors, axes=False) if kind == "columns" else build(vectors, method="ensemble")
    for delta, repeats in ((1e-20, False), (1e-40, True)):
        answers = [index.distances(-vectors[0], 0.5, delta, rng=rng).values for _ in range(2)]
        assert np.array_equal(*answers) == repeats


@st.composite
def mixed_scales(draw):
    """Up to 200 points, so one cell, whose rows, columns or entries have sizes from 1e-38 to 3e38."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    count, dimension = draw(st.sampled_from([5, 70, 200])), draw(st.sampled_from([3, 40, 64, 140]))
    shape = draw(st.sampled_from([(count + 1, 1), (1, dimension), (count + 1, dimension)]))
    exponents = draw(st.lists(st.sampled_from([-38, -30, -15, -7, 0, 7, 15, 30, 38]), min_size=2, max_size=4))
    odds = np.array([1.0] + [draw(st.sampled_from([0.02, 1.0]))] * (len(exponents) - 1))
    data = rng.uniform(-3, 3, (count + 1, dimension)) * 10.0 ** rng.choice(
        exponents, shape, p=odds / odds.sum()
    )
    if draw(st.booleans()):
        data[:4, 0] = [3e38, 3e38, -3e38, -3e38]
    data = data.astype(np.float32)
    return data[:-1], data[draw(st.integers(0, count))]


@pytest.mark.parametrize(
    ("kind", "metric"),
    [
        *(("sampled", metric) for metric in ("l2", "cosine", "l1.5", "l1", "l0.5")),
        *((kind, "l2") for kind in ("columns", "ensemble")),
        ("columns", "cosine"),
        ("ensemble", "l1"),
    ],
)
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(mixed_scales())
def test_every_query_holds_on_mixed_scales(kind, metric, case):
    vectors, query = case
    labels = np.arange(len(vectors)) % 3
    index = BUILDS[kind](vectors, metric, metadata={"label": labels})
    expected = long_truth(vectors, query, metric)
    ordered = np.sort(expected)
    blur = 1e-11 * ordered + (1e-14 * np.sqrt(ordered) + 1e-27) * (metric == "cosine")  # of float64

    answer = index.distances(query)
    assert np.all((answer.lower <= expected) & (expected <= answer.upper))
    assert np.all(
        np.abs(answer.values - expected) <= answer.epsilon * expected + 1e-27 * (metric == "cosine")
    )
    nearest = index.search(query, 3)
    assert np.all(np.abs(expected[nearest.rows] - ordered[:3]) <= 2 * blur[:3])
    assert index.classify(query, "label", 1).label in labels[expected <= ordered[0] + 2 * blur[0]]
    for place in (0, 2, len(vectors) // 2, -1):
        radius = float(ordered[place] + 2 * blur[place])
        count = index.radius(query, radius, 2).count
        assert np.sum(expected <= ordered[place]) <= count <= np.sum(expected <= radius + 2 * blur[place])
        if radius > 0:
            weights = np.exp(-((expected / radius) ** 2) / 2)
            density, fit = index.density(query, radius), index.regress(query, "label", radius)
            assert density.log_lower <= np.log(weights.mean()) <= density.log_upper
            assert fit.lower <= weights @ labels / weights.sum() <= fit.upper
