"""A dict and float64 NumPy, which every answer of a written index must agree with."""

import numpy as np
import pytest
from scipy.special import logsumexp

from adadist import InputError
from tests.core.reference import check_distances, check_neighbors, truth


def put(model, ids, vectors, records=None):
    for place, (id, vector) in enumerate(zip(ids, vectors, strict=True)):
        model.pop(id, None)
        model[id] = np.float32(vector), records[place] if records else {}


def check_contents(index, model):
    assert (index.count, index.ids()) == (len(model), list(model))
    *points, unknown = index.get([*model, "no such id"], vectors=True)
    assert unknown is None
    for row, (point, (id, (vector, record))) in enumerate(zip(points, model.items(), strict=True)):
        assert (point.row, point.id) == (row, id)
        assert point.metadata == dict.fromkeys(index.fields) | record
        np.testing.assert_array_equal(point.vector, vector)


def check_queries(index, model, query):
    """Points may have a number `y` and a text `tag`."""
    if not model:
        assert index.distances(query).values.shape == index.search(query).rows.shape == (0,)
        assert index.search([query] * 2).rows.shape == (2, 0)
        assert index.radius(query, 1e9).count == 0
        for ask in (
            index.density,
            lambda q, h: index.regress(q, "y", h),
            lambda q, h: index.classify(q, "tag"),
        ):
            with pytest.raises(InputError, match="no points"):
                ask(query, 1.0)
        return
    ids, records = np.array(list(model)), [record for _, record in model.values()]
    expected = truth([vector for vector, _ in model.values()], query, index.metric)
    check_distances(index.distances(query), expected)
    check_neighbors(index.search([query] * 2, 4), np.vstack([expected] * 2), 4)
    nearest, distances = index.search(query, 4), expected[0]
    check_neighbors(nearest, expected, 4)
    assert nearest.ids.tolist() == ids[nearest.rows].tolist()
    assert nearest.metadata == [dict.fromkeys(index.fields) | records[row] for row in nearest.rows]

    radius = np.median(distances) * (1 + 1e-9) + 1e-9
    assert index.radius(query, radius, 2).count == np.count_nonzero(distances <= radius)
    logs = -((distances / radius) ** 2) / 2
    density = index.density(query, radius)
    assert density.log_lower <= logsumexp(logs, b=1 / len(logs)) <= density.log_upper

    targets = np.array([record.get("y", np.nan) for record in records], float)
    if (has := ~np.isnan(targets)).any():
        fit, weights = index.regress(query, "y", radius), np.exp(logs[has] - logs[has].max())
        assert fit.lower - 1e-12 <= weights @ targets[has] / weights.sum() <= fit.upper + 1e-12
        assert fit.upper - fit.lower <= 0.01 * np.ptp(targets[has])
    tags = np.array([record.get("tag") for record in records])
    if (has := tags != None).any():  # noqa: E711
        assert index.classify(query, "tag", 1).label == tags[has][distances[has].argmin()]
        matching = index.search(query, len(model), filter={"tag": "a"})
        assert sorted(matching.ids) == sorted(ids[tags == "a"])
