"""Kernel sums from a sample of the points."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import binom

from adadist.kernels import weights
from adadist.queries.sums import betting, certify
from adadist.shards.segment import Segment
from tests.core.reference import build, truth


@pytest.mark.parametrize("error", [-1.0, -0.2, 0.1, 1.0])
def test_a_bet_fails_no_more_often_than_it_says(error):
    """Exactly, for 400 points with the same error and 3 that are always drawn."""
    count, chance, rate, log_inv_delta = 400, 0.1, 0.085, 3.0
    bounds = [
        betting.least_sum(
            np.r_[[error] * drawn, 5, 5, 5], np.r_[[chance] * drawn, 1, 1, 1], rate, log_inv_delta
        )
        for drawn in range(count + 1)
    ]
    failing = binom.pmf(range(count + 1), count, chance) @ (np.array(bounds) > count * error + 15)
    assert failing <= math.exp(-log_inv_delta)
    assert bounds[40] == pytest.approx(15 + (40 * math.log1p(0.85 * error) - 3) / rate)


def test_each_side_takes_the_unfavourable_end_of_a_drawn_error():
    errors = np.array([[0.0], [-2.0], [3.0]])
    sums = betting.narrowed(np.array([10.0, 0, 20]), errors, np.ones(1), 1.0, 1.0)
    assert sums.tolist() == [10, 7, 14]


@pytest.fixture(scope="module")
def sphere():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((20_005, 128)).astype(np.float32)
    data /= np.linalg.norm(data, axis=1, keepdims=True)
    targets = np.where(rng.random(20_000) < 0.1, np.nan, data[5:, 0].astype(float))
    index = build(data[5:], metadata={"y": [None if np.isnan(y) else y for y in targets]})
    return index, data[:5], truth(data[5:], data[:5], "l2"), targets


@pytest.mark.parametrize("bandwidth", [0.05, 0.2, 0.5, 2.0])
def test_sampled_sums_hold_the_truth_and_spare_most_points(sphere, bandwidth):
    index, queries, expected, targets = sphere
    logs = -((expected / bandwidth) ** 2) / 2
    own = np.exp(logs - logs.max(axis=1, keepdims=True)) * ~np.isnan(targets)
    log_mean, mean = logsumexp(logs, axis=1, b=1 / 20_000), own @ np.nan_to_num(targets) / own.sum(axis=1)
    rng = np.random.default_rng(0)
    density, fit = index.density(queries, bandwidth, rng=rng), index.regress(queries, "y", bandwidth, rng=rng)
    assert np.all((density.log_lower <= log_mean) & (log_mean <= density.log_upper))
    assert np.all(density.log_upper - density.log_lower <= math.log1p(0.01))
    assert np.all((fit.lower <= mean) & (mean <= fit.upper))
    assert np.all(fit.upper - fit.lower <= 0.01 * (np.nanmax(targets) - np.nanmin(targets)))
    assert max(density.work.points_refined, fit.work.points_refined) < 0.6 * expected.size


def test_every_sum_draws_afresh(sphere):
    """Two samples of thousands of points agree with probability under 1e-20."""
    index, queries, _, _ = sphere
    assert len(set(index.density([queries[0]] * 3, 0.5).log_value)) == 3


def test_no_bet_can_lose_all(sphere, monkeypatch):
    """The premise of the proof, for the points that were drawn, under each of a regression's bets."""
    index, queries, _, _ = sphere
    drawn, losses = [], []

    def draw(terms, rates, state, rows, chances):
        count = original_draw(terms, rates, state, rows, chances)
        estimate, lower, upper = terms.weights[:, rows[:count]]
        doubts = np.maximum(upper - estimate, estimate - lower)
        drawn[:] = [doubts, doubts * np.abs(terms.targets[rows[:count]] - rates.centre)]
        assert np.all(chances[:count] * 65536 % 1 == 0)
        return count

    def narrowed(sums, errors, chances, rate, log_inv_delta):
        losses.append((rate * drawn.pop(0) / chances)[chances < 1].max())
        return original_narrowed(sums, errors, chances, rate, log_inv_delta)

    original_draw, original_narrowed = weights.draw, betting.narrowed
    monkeypatch.setattr(weights, "draw", draw)
    monkeypatch.setattr(betting, "narrowed", narrowed)
    index.regress(queries, "y", 0.5, rng=np.random.default_rng(0))
    assert len(losses) >= 2
    assert 0.8 < max(losses) < 1


@pytest.mark.parametrize("far", [False, True])
def test_delta_is_shared_among_intervals_bets_and_anchors(far, monkeypatch):
    seen = []
    index = build([[0, 0], [0, 1]], metadata={"y": [0, 1]}, shards=2)
    original = Segment.intervals
    monkeypatch.setattr(Segment, "intervals", lambda *given: seen.append(given[2].delta) or original(*given))
    monkeypatch.setattr(certify._Summation, "is_met", lambda state: False)
    monkeypatch.setattr(certify._Summation, "is_in_sight", lambda state: True)
    monkeypatch.setattr(certify._Summation, "sample", lambda *given: seen.append(4 * math.exp(-given[2])))
    if far:
        index.regress([[1e8, 0]] * 3, "y", 0.7, delta=0.12)
        assert sum(seen) == pytest.approx(0.06 + 0.06 / 6)  # one anchor of the six allowed
    else:
        index.density([[1, 0]] * 3, 0.7, delta=0.12)
        assert sum(seen) == pytest.approx(0.12)
