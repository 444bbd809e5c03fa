"""A lone query on the band layout, whose segments share one heap and whose masks may wait for the first plane."""

import numpy as np
import pytest

from adadist import Index, Writer
from tests.core.reference import clustered, truth

COUNT, DIMENSION = 9000, 200
VECTORS = clustered(np.random.default_rng(0), COUNT, DIMENSION)
SHARES = np.random.default_rng(1).random(COUNT)


@pytest.fixture(scope="module", params=[1, 3], ids="{} shards".format)
def written(request, tmp_path_factory):
    """An index with a tenth of its points deleted and some written again, and its points' original rows."""
    folder = tmp_path_factory.mktemp("direct")
    Index.build(VECTORS, metadata={"share": SHARES}, path=folder, shards=request.param)
    again = np.arange(1, COUNT, 90)
    with Writer(folder, threads=1) as writer:
        writer.delete([str(row) for row in range(0, COUNT, 10)])
        writer.upsert(list(map(str, again)), VECTORS[again], {"share": SHARES[again]})
        index = writer.index
    index.warm()
    assert len(index._shard_set.direct_segments()) == request.param + 1
    return index, np.r_[np.setdiff1d(np.flatnonzero(np.arange(COUNT) % 10), again), again]


@pytest.mark.parametrize("most", [0.02, 0.4, 0.8, 1.0])
@pytest.mark.parametrize("query", [VECTORS[0], VECTORS[91], VECTORS[5] + 1, 1e6 * VECTORS[7]], ids=range(4))
def test_deleted_and_filtered_points_are_in_no_answer(written, query, most):
    index, original = written
    distances = np.where(SHARES[original] < most, truth(VECTORS[original], query, "l2")[0], np.inf)
    order, spec = distances.argsort(), {"share": {"lt": most}}
    for k in (1, 10, 100):
        found = index.search(query, k, filter=spec)
        assert found.rows.tolist() == order[:k].tolist()
        assert found.ids.tolist() == [str(row) for row in original[order[:k]]]
        assert found.metadata == [{"share": share} for share in SHARES[original[order[:k]]]]
        np.testing.assert_allclose(found.distances, distances[order[:k]], rtol=1e-12)
        assert np.all(index.search(query, k, 0.2, filter=spec).distances <= 1.2 * distances[order[:k]])
    inside = index.radius(query, distances[order[59:61]].mean(), 7, filter=spec)
    assert (inside.count, inside.truncated, inside.rows.tolist()) == (60, True, order[:7].tolist())


def test_ties_across_segments_go_to_the_first_rows():
    index = Index.build(VECTORS[np.arange(COUNT) % 3], shards=3, threads=1)
    assert index.search(VECTORS[1], 5).rows.tolist() == [1, 4, 7, 10, 13]
    assert index.radius(VECTORS[1], 0, None).rows.tolist() == list(range(1, COUNT, 3))
