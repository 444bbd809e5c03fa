import pytest

from tests.servers import serve
from tests.service.route_checks import CHECKS, Api, make_data

INDEXES = {
    "sampled": (8192, {}),
    "ensemble": (24, {"method": "ensemble"}),
    "sharded-cosine": (8192, {"metric": "cosine", "shards": 3}),
}


@pytest.fixture(scope="module", params=INDEXES)
def served(request, tmp_path_factory):
    dimension, options = INDEXES[request.param]
    data, path = make_data(dimension=dimension), tmp_path_factory.mktemp("routes") / "index"
    data.build(path, **options).close()
    with serve(path) as server:
        yield server, data
        assert not server.events("fault")


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_route(served, check):
    server, data = served
    check(server.url, data)


def test_equal_requests_draw_fresh_randomness(served):
    """Equal answers need all nine queries to repeat their draws: far less likely than 1e-9."""
    server, data = served
    api = Api(server.url, data)
    body, headers = {"vectors": data.queries.tolist(), "epsilon": 0.4}, {"x-request-id": "same"}
    answers = {api.send("POST", "/v1/distances/batch", json=body, headers=headers).text for _ in range(3)}
    assert len(answers) == 3
