"""The load test accepts what a real server answers, and notices each way of spoiling an answer."""

import base64
import os
from types import SimpleNamespace

import httpx
import numpy as np
import orjson
import pytest
from scipy.spatial.distance import cdist

from loadtest import options, traffic
from loadtest.checks import Fault, judge
from loadtest.monitor import monitored
from loadtest.rig import own_server, running_server
from loadtest.truth import true_distances
from tests.servers import wait_until


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loadtest")
    np.save(folder / "data.npy", np.random.default_rng(0).standard_normal((300, 24), np.float32))
    arguments = ["--data", str(folder / "data.npy"), "--swap-every", "0.01", "--reports", str(folder)]
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("ADADIST_")]:
            patch.delenv(name)
        patch.setenv("ADADIST_API_KEY", "first-key-of-two,second-key-of-two")
        with own_server(options.parse(arguments), folder) as rig:
            yield rig


@pytest.fixture(scope="module")
def site(rig):
    target = rig.target
    queries = next(iter(target.truths.values())).queries[:3]
    requests = [
        *traffic.top_k(queries),
        *traffic.all_n(queries),
        *traffic.batches(queries)[:4],
        *traffic.malformed(queries, target.max_batch),
        traffic.Prober(queries, np.random.default_rng(0)).next_request(),
    ]
    with httpx.Client(base_url=target.url, headers=target.headers, trust_env=False, timeout=120) as client:
        yield SimpleNamespace(
            requests=requests,
            named={request.name: request for request in requests},
            queries=queries,
            send=lambda request: client.post(request.path, content=request.body),
            judge=lambda request, status, body, headers=(): judge(
                request, status, dict(headers), body, target.truths
            ),
        )


@pytest.mark.parametrize("metric", ["l2", "l1", "l0.5", "cosine"])
def test_truth_agrees_with_scipy(metric):
    points = np.random.default_rng(0).standard_normal((103, 2000), np.float32)
    how = {"metric": "cosine"} if metric == "cosine" else {"metric": "minkowski", "p": float(metric[1:])}
    expected = cdist(points[:3], points[3:], **how)
    np.testing.assert_allclose(true_distances(points[3:], points[:3], metric), expected, rtol=1e-12)


def test_right_answers_pass_before_and_after_a_swap(rig, site):
    """False alarm: under 1e-6, as each of fewer than 1,000 requests has delta 1e-9."""
    seen = set()
    for _ in range(2):
        for request in site.requests:
            response = site.send(request)
            seen.add(site.judge(request, response.status_code, response.content).fingerprint)
        rig.swapper.swap()
    assert seen == {None, *rig.target.truths}


def test_an_answer_is_held_to_the_index_it_names(rig, site):
    for request in site.named.values():
        if request.check:
            answer = site.send(request).json()
            (answer["index"],) = rig.target.truths.keys() - {answer["index"]}
            with pytest.raises(Fault, match="wrong answer"):
                site.judge(request, 200, orjson.dumps(answer))


def scale(holder, key, factor, rows=-1):
    if isinstance(holder[key], str):
        values = np.frombuffer(base64.b64decode(holder[key]), "<f4").copy()
        values[rows] *= factor
        holder[key] = base64.b64encode(values).decode()
    else:
        holder[key] *= factor


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("top-10", lambda a: a["neighbors"].pop(), "10 different points"),
        ("top-10", lambda a: a["neighbors"].reverse(), "true nearest"),
        ("top-10", lambda a: a["neighbors"][9].update(a["neighbors"][8]), "10 different points"),
        ("top-10", lambda a: a["neighbors"][9].update(row=300), "unreadable"),
        ("top-10", lambda a: scale(a["neighbors"][9], "distance", 1.000001), "not exact"),
        ("top-10", lambda a: a.update(index="0"), "unknown index"),
        ("top-10", lambda a: a.pop("neighbors"), "unreadable"),
        ("all-n, JSON", lambda a: scale(a["distances"], 7, 1.25), "epsilon"),
        ("all-n, JSON", lambda a: a["distances"].pop(), "one value a point"),
        ("all-n, base64", lambda a: scale(a, "distances", 0.8), "epsilon"),
        ("all-n, base64", lambda a: scale(a, "distances", np.nan), "epsilon"),
        ("all-n with bounds, base64", lambda a: scale(a, "lower", 1.25), "lower bound"),
        ("all-n with bounds, base64", lambda a: scale(a, "upper", 0.8), "upper bound"),
        ("batch of 16, top-10", lambda a: a["results"].pop(), "one result a query"),
        ("batch of 4, all-n", lambda a: scale(a["results"][3], "distances", 1.25), "epsilon"),
        ("adaptive all-n", lambda a: scale(a, "distances", 0.01), "epsilon"),
        ("malformed", lambda a: a.update(detail=""), "name its cause"),
    ],
)
def test_a_spoilt_answer_is_a_fault(site, name, spoil, message):
    response = site.send(site.named[name])
    answer = response.json()
    spoil(answer)
    with pytest.raises(Fault, match=message):
        site.judge(site.named[name], response.status_code, orjson.dumps(answer))


@pytest.mark.parametrize(
    ("name", "status", "code", "headers"),
    [
        ("top-10", 500, "internal", {}),
        ("top-10", 429, "rate_limited", {"retry-after": "1"}),
        ("top-10", 503, "queue_full", {}),
        ("top-10", 503, "shard_unavailable", {"retry-after": "1"}),
        ("malformed", 200, "", {}),
    ],
)
def test_only_the_intended_503_is_excused(site, name, status, code, headers):
    request = site.named[name]
    assert site.judge(request, 503, b'{"code": "queue_full"}', {"retry-after": "1"}).busy
    with pytest.raises(Fault, match=f"unexpected status {status}"):
        site.judge(request, status, orjson.dumps({"code": code}), headers)


def test_the_prober_defeats_a_fixed_sketch(rig):
    truth = next(iter(rig.target.truths.values()))
    sketch = np.random.default_rng(0).standard_normal((24, 4)) / 2
    lenient = type(truth)(**vars(truth) | {"epsilon": np.inf, "vectors": truth.vectors[:1]})
    prober, errors = traffic.Prober(truth.queries, np.random.default_rng(0)), []
    for _ in range(500):
        request = prober.next_request()
        gap = np.frombuffer(base64.b64decode(orjson.loads(request.body)["vector"]), "<f4") - truth.vectors[0]
        estimate = np.linalg.norm(gap @ sketch)
        request.check({"distances": [estimate]}, lenient)
        errors.append(abs(estimate / np.linalg.norm(gap) - 1))
    assert np.median(errors[-50:]) > 0.7


def test_the_monitor_probes_samples_and_swaps(rig):
    with monitored(rig.port, rig.pid, rig.swapper) as readings:
        wait_until(lambda: readings.swaps and readings.health_milliseconds and readings.private_bytes)
    assert not readings.faults
    assert 0 < readings.private_bytes[0] <= readings.resident_bytes[0]


def test_a_running_server_is_held_to_the_vectors_in_its_index(rig, tmp_path):
    arguments = ["--port", str(rig.port), "--index", str(rig.swapper.link)]
    with running_server(options.parse(arguments), tmp_path) as attached:
        ((fingerprint, truth),) = attached.target.truths.items()
    np.testing.assert_array_equal(truth.vectors, rig.target.truths[fingerprint].vectors)
