"""Named columns, typed operands and warnings, over HTTP and through the client."""

import numpy as np
import pandas as pd
import pytest

from adadist import Index, InputWarning
from adadist_service import Client
from tests.servers import serve
from tests.service.wire import connect

POINTS = pd.DataFrame({"height": [1.5, 1.9, 1.7], "age": [90.5, 20.5, 40.5]})
FIELDS = pd.DataFrame({
    "score": np.float32([0.1, 0.2, 0.7]),
    "day": pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-03"]),
    "tags": [["red", "new"], ["new"], []],
})  # fmt: skip


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    path = tmp_path_factory.mktemp("named") / "index"
    Index.build(POINTS, metadata=FIELDS, path=path, shards=2).close()
    with serve(path) as server, connect(server) as http, Client(server.url) as client:
        yield http, client


def test_a_request_may_name_its_columns(named):
    http, _ = named
    body = {"vector": [20.5, 1.9], "columns": ["age", "height"], "k": 1}
    (nearest,) = http.post("/v1/search", json=body).json()["neighbors"]
    assert (nearest["row"], nearest["distance"]) == (1, 0)
    refused = http.post("/v1/search", json=body | {"columns": ["age", "age"]})
    assert (refused.status_code, "'height', 'age'" in refused.text) == (422, True)


def test_the_client_matches_a_frame_by_name(named):
    _, client = named
    assert client.columns == ("height", "age")
    assert client.search(POINTS[["age", "height"]], 1).distances.max() == 0


def test_the_client_sends_typed_operands(named):
    _, client = named
    for spec in ({"score": {"in": FIELDS.score[:2]}}, {"day": {"lte": FIELDS.day[1]}}, {"tags": "new"}):
        assert sorted(client.search(id="0", filter=spec).rows) == [0, 1]


def test_warnings_are_listed_once_and_absent_when_empty(named):
    http, client = named
    routes = {"search": {"id": "0"}, "radius": {"id": "0", "radius": 1}, "search/batch": {"ids": ["0"] * 5}}
    for route, body in routes.items():
        assert "warnings" not in http.post(f"/v1/{route}", json=body).json()
        (message,) = http.post(f"/v1/{route}", json=body | {"filter": {"score": "a"}}).json()["warnings"]
        assert "'score'" in message
    with pytest.warns(InputWarning, match="'score'"):
        client.search(id="0", filter={"score": "a"})
