"""A mock server on loopback that answers wrongly in one way at a time."""

import base64
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests.audit.commands import BROKEN, audit

POINTS = np.random.default_rng(0).standard_normal((20, 8)).astype(np.float32)


def around(values):
    return values, values * 0.99, values * 1.01


def honest(true, epsilon):
    return around(true)


def in_one_row(factor):
    return lambda true, epsilon: around(true * np.where((np.arange(20) == 13) & (epsilon > 0), factor, 1))


def unchanged(value):
    return value


def listed(rows, true):
    return [{"row": int(row), "id": str(row), "distance": true[row], "metadata": {}} for row in rows]


def radius_reply(request, ranking=unchanged, count=unchanged, truncated=unchanged):
    (true,) = cdist([np.frombuffer(base64.b64decode(request["vector"]), "<f4")], POINTS)
    inside = [row for row in ranking(true.argsort()) if true[row] <= request["radius"]]
    return {
        "neighbors": listed(inside[: request["limit"]], true),
        "count": count(len(inside)),
        "truncated": truncated(count(len(inside)) > request["limit"]),
    }


def reply(path, request, lie, least_epsilon, fingerprint, ranking=unchanged, radius=None):
    if path == "/v1/index":
        limits = {"max_batch": 64, "max_k": 20, "max_answer_values": 10**6, "max_body_bytes": 10**6}
        limits |= {"min_epsilon": least_epsilon, "min_delta": 1e-300, "rate_limit": 0}
        facts = {"count": 20, "dimension": 8, "metric": "l2", "method": "sampled", "guarantee": "proved"}
        return facts | {"epsilon": 0.1, "delta": 1e-6, "limits": limits, "index": "first"}
    if path.startswith("/v1/ids"):
        page = {name: int(value) for name, (value,) in parse_qs(urlsplit(path).query).items()}
        return {"ids": [str(page["offset"] + i) for i in range(page["limit"])], "index": "first"}
    if path == "/v1/radius":
        head = {"epsilon": request["epsilon"], "delta": 1e-6, "index": fingerprint}
        return head | radius_reply(request, **radius or {})
    if "ids" in request:
        queries = POINTS[list(map(int, request["ids"]))]
    else:
        queries = [np.frombuffer(base64.b64decode(text), "<f4") for text in request["vectors"]]
    results = []
    for true in cdist(queries, POINTS):
        if path == "/v1/search/batch":
            rows = true.argsort() if request["k"] == len(POINTS) else ranking(true.argsort())
            results.append({"neighbors": listed(rows[: request["k"]], true)})
            continue
        columns = lie(true, request["epsilon"])
        if request["encoding"] == "base64":
            columns = [base64.b64encode(column.astype("<f4")).decode() for column in columns]
        else:
            columns = [column.tolist() for column in columns]
        results.append(dict(zip(("distances", "lower", "upper"), columns, strict=True)))
    return {"results": results, "epsilon": request["epsilon"], "delta": 1e-6, "index": fingerprint}


@contextmanager
def mock_server(lie, least_epsilon=0, fingerprint="first", **lists):
    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            request = json.loads(self.rfile.read(int(self.headers.get("content-length", 0))) or "{}")
            body = json.dumps(reply(self.path, request, lie, least_epsilon, fingerprint, **lists)).encode()
            self.send_response(200)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST = answer

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()


@pytest.mark.parametrize("least_epsilon", [0, 0.1])
@pytest.mark.parametrize(
    ("lie", "status"),
    [
        pytest.param(honest, 0, id="honest"),
        pytest.param(in_one_row(1.02), BROKEN, id="within epsilon, but outside its interval"),
        pytest.param(in_one_row(np.nan), BROKEN, id="NaN"),
        pytest.param(lambda t, e: (t * (1 + 1.01 * e), t * 0.5, t * 2), BROKEN, id="just too long"),
        pytest.param(lambda t, e: (t * (1 - 1.01 * e), t * 0.5, t * 2), BROKEN, id="just too short"),
        pytest.param(lambda t, e: (t * (1 + 0.99 * e), t * 0.5, t * 2), 0, id="just inside"),
        pytest.param(lambda t, e: around(t * 1.5), BROKEN, id="wrong at epsilon 0 too"),
    ],
)
def test_a_lie_is_caught_without_the_vectors(lie, status, least_epsilon):
    with mock_server(lie, least_epsilon) as url:
        done = audit(url, "--budget", 400)
    assert done.status == status, done
    assert ("FAILED" if status else "PASSED") in done.out


def without_nearest(rows):
    return rows[1:]


@pytest.mark.parametrize("least_epsilon", [0, 0.1])
@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ({"ranking": without_nearest}, "was left out"),
        ({"ranking": lambda rows: rows[:5]}, "5 points were listed in place of 10"),
        ({"ranking": lambda rows: rows.repeat(2)}, "listed twice"),
        ({"ranking": lambda rows: rows[:10][::-1]}, "nearest first"),
        ({"radius": {"ranking": lambda rows: rows[rows != 13]}}, "  radius: "),
        ({"radius": {"count": lambda count: count + 1}}, "  radius: "),
        ({"radius": {"count": lambda count: max(count - 1, 0)}}, "  radius: "),
        ({"radius": {"truncated": lambda truncated: not truncated}}, "truncated was"),
    ],
)
def test_a_wrong_list_is_caught_without_the_vectors(lists, message, least_epsilon):
    with mock_server(honest, least_epsilon, **lists) as url:
        done = audit(url, "--budget", 400)
    assert done.status == BROKEN, done
    assert message in done.out


def test_only_the_vectors_show_that_a_server_holds_other_points(tmp_path):
    np.save(tmp_path / "points.npy", POINTS + 0.001 * (np.arange(20) == 4)[:, None])
    with mock_server(honest) as url:
        done = audit(url, "--budget", 400, "--vectors", tmp_path / "points.npy")
    assert done.status == BROKEN
    assert "row 4 was reported" in done.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lie": honest, "fingerprint": "second"}, "changed its index"),
        ({"lie": honest, "ranking": lambda rows: rows[: 9 + rows[0] % 2], "least_epsilon": 0.1}, "malformed"),
        ({"lie": lambda true, epsilon: around(true[1:])}, "one distance for each of the 20 points"),
    ],
)
def test_answers_that_cannot_be_judged_end_the_audit(options, message):
    with mock_server(**options) as url:
        done = audit(url, "--budget", 400)
    assert done.status == 1
    assert message in done.err
