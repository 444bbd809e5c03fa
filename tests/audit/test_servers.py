"""The attack against real server processes. Each test judges at most 400 queries at δ = 1e-9,
so raises a false alarm less often than 1e-6."""

import numpy as np
import pytest

from adadist import Index
from adadist.audit._experiment import _padded_points, _paper_attack
from adadist.audit._foil import PlainSketch
from adadist.common.settings import no_progress
from adadist_service import Client
from tests.audit.commands import audit
from tests.servers import serve

DELTA = 1e-9
# About half the answers are estimates, so the chance that all 100 are exact is negligible.
PROBES = np.arange(4, 401, 4)


def ratios_under_attack(subject):
    return _paper_attack("", subject, PROBES, 1.0, np.random.default_rng(1), no_progress)[0].ratios


@pytest.mark.parametrize("method", ["sampled", "ensemble"])
def test_the_papers_attack_breaks_jl_and_fails_against_a_server(method, tmp_path, monkeypatch):
    monkeypatch.setattr("adadist.audit._experiment._DELTA", DELTA)
    rng = np.random.default_rng(0)
    if method == "sampled":
        points = _padded_points(4096, rng)[:512]
        index = Index.build(points, delta=DELTA, path=tmp_path / "index")
        answer = index.distances(rng.standard_normal(4096) / 64, rng=np.random.default_rng(3))
        assert answer.work.share_read < 0.7, "it should sample"
    else:
        points = np.outer([-1, 0, 1], np.eye(1, 600)[0])
        Index.build(points, method=method, sketches=100, delta=DELTA, path=tmp_path / "index", rng=rng)
    assert ratios_under_attack(PlainSketch(points, 250, rng))[-1] > 1.25
    with serve(tmp_path / "index") as server, Client(server.url) as client:
        errors = np.abs(ratios_under_attack(client) - 1)
        assert 1e-5 < errors.max() <= 0.1, "the answers should be estimates, and within ε"
        if method == "sampled":
            done = audit(server.url, "--budget", 400, "--vectors", tmp_path / "index")
            assert done.status == 0, done
            assert "4-bit coding error" in done.out


def test_a_strict_server_is_audited_within_its_limits(tmp_path, monkeypatch):
    points = np.random.default_rng(2).standard_normal((200, 16)).astype(np.float32)
    np.save(tmp_path / "points.npy", points)
    (tmp_path / "keys").write_text("# the operator's\nan-operators-test-key\n")
    Index.build(points, ids=[f"p{row}" for row in range(200)], delta=DELTA, path=tmp_path / "index")
    limits = "--min-epsilon 0.2 --min-delta 1e-9 --max-batch 20 --max-k 7 --max-answer-values 5000"
    arguments = *limits.split(), "--rate-limit", 500, "--api-key-file", tmp_path / "keys"
    monkeypatch.delenv("ADADIST_API_KEY", raising=False)
    with serve(tmp_path / "index", *arguments) as server:
        blind = audit(server.url, "--budget", 400, "--api-key-file", tmp_path / "keys")
        assert blind.status == 0, blind
        assert "search gives for 7 of the 200 points" in blind.out
        assert "only that the server agrees with itself" in blind.out
        assert "epsilon 0.2" in blind.out
        with monkeypatch.context() as patch:
            patch.setenv("ADADIST_API_KEY", "an-operators-test-key")
            informed = audit(server.url, "--budget", 400, "--vectors", tmp_path / "points.npy")
        assert informed.status == 0, informed
        assert "\nevasion " in informed.out
        assert "give --vectors" in blind.out
        assert "SciPy in float64 on the vectors, for 200 points" in informed.out
        assert server.metric("adadist_refusals_total", key="an-operators-test-key") == 0
        keyless = audit(server.url)
        assert keyless.status == 1
        assert "401" in keyless.err
