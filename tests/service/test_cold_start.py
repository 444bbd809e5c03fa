"""A server whose kernel cache is empty."""

import numpy as np
import psutil

from tests.servers import serve, wait_until
from tests.service.wire import connect


def test_it_answers_while_compiling_and_leaves_no_process(data, folder, tmp_path):
    with serve(folder, env={"NUMBA_CACHE_DIR": tmp_path}) as server, connect(server) as http:
        answer = http.post(
            "/v1/search", json={"vector": data.queries[0].tolist(), "k": 3, "work": True}
        ).json()
        nearest = np.argsort(data.truth(data.queries[0]))[:3].tolist()
        assert [neighbor["row"] for neighbor in answer["neighbors"]] == nearest
        assert answer["work"]["bytes_read"] == answer["work"]["exact_bytes"] == data.vectors.size * 4
        assert answer["work"]["compiling"]
        (notice,) = wait_until(lambda: server.events("message"), "the notice")
        assert "compiling kernels" in notice["message"]
        compilers = wait_until(psutil.Process(server.process.pid).children, "the compiler")
    assert server.process.returncode == 0
    assert not any(compiler.is_running() for compiler in compilers)
