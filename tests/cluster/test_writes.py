"""A cluster never answers from an index that lacks acknowledged writes."""

import numpy as np

from adadist import Index, Writer
from tests.servers import serve, wait_until
from tests.service.wire import assert_problem, connect


def test_a_front_end_refuses_from_a_write_until_the_compaction(tmp_path):
    Index.build(np.eye(4), path=tmp_path, shards=2).close()
    with serve(tmp_path, "--cluster", "local:1") as server, connect(server) as http:
        assert http.post("/v1/points/get", json={"ids": ["3"]}).json()["points"][0]["row"] == 3
        with Writer(tmp_path) as writer:
            writer.upsert(["new"], [[2, 2, 2, 2]])
            wait_until(lambda: http.get("/readyz").status_code == 503, "the refusal")
            for answer in (
                http.get("/readyz"),
                http.get("/v1/index"),
                http.post("/v1/search", json={"id": "0"}),
            ):
                assert_problem(answer, 503, "shard_unavailable", "adadist compact")
            writer.compact()
        wait_until(lambda: http.get("/readyz").status_code == 200, "the recovery")
        answer = http.post("/v1/search", json={"vector": [2, 2, 2, 2], "k": 1}).json()
        assert answer["neighbors"][0]["id"] == "new"
