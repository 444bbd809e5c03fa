"""Audits of indexes in this process.

A passing audit here sends at most 400 queries at δ = 1e-9, so raises a false alarm less often than
4e-7. The ensembles have many times the paper's l, at which the singular vector does not reach ε.
"""

import numpy as np
import pytest

from adadist import Index, InputError, Writer
from adadist.audit import probe
from tests.audit.commands import BROKEN, audit

POINTS = np.random.default_rng(0).standard_normal((300, 12)).astype(np.float32)
DELTA = 1e-9
ENSEMBLE = {"method": "ensemble", "epsilon": 0.4, "sketches": 300}
ON_ANSWERS = {"stored points", "random probes", "paper's attack", "correlation"}
ON_LISTS = {"search", "radius", "evasion"}
SINGULAR, FOUR, EIGHT = "top singular vector", "4-bit coding error", "8-bit coding error"


@pytest.mark.parametrize(
    ("options", "on_files"),
    [
        ({"metric": "l2", "shards": 3}, {FOUR, EIGHT}),
        ({"metric": "cosine"}, {FOUR, EIGHT}),
        ({"metric": "l1"}, {EIGHT}),
        ({"metric": "l1.5"}, {EIGHT}),
        ({"metric": "l0.5"}, set()),
        ({"metric": "l2", "shards": 2, **ENSEMBLE}, {SINGULAR}),
        ({"metric": "cosine", **ENSEMBLE}, {SINGULAR}),
        ({"metric": "l1", **ENSEMBLE}, {SINGULAR}),
        ({"metric": "l2", "sketch": "countsketch", **ENSEMBLE}, {SINGULAR}),
    ],
    ids=lambda value: str(sorted(value) if isinstance(value, set) else value),
)
def test_a_sound_index_passes_within_its_budget(options, on_files):
    rng = np.random.default_rng(1)
    report = probe(Index.build(POINTS, **options, delta=DELTA, rng=rng), 400, rng=rng)
    assert report.passed, report
    assert {finding.attack for finding in report.findings} == ON_ANSWERS | ON_LISTS | on_files
    sent = {finding.attack: finding.queries for finding in report.findings}
    # A radius query and two searches share one query for the truth; every other query has its own.
    assert report.queries == 400 == 2 * sum(sent.values()) - sent["search"]
    for finding in report.findings:
        assert finding.attack in ON_LISTS or finding.compared == finding.queries * len(POINTS)


AWKWARD = {
    "one point": POINTS[:1],
    "one dimension": POINTS[:20, :1],
    "all equal": np.ones((5, 4)),
    "parallel": POINTS[:1] * np.arange(1, 9, dtype=np.float32)[:, None],
    "duplicates": np.tile(POINTS[:3], (15, 1)),
    "near ties": POINTS[:1] + np.spacing(POINTS[:1]) * np.sign(POINTS[:40]),
    "lattice": np.sign(POINTS[:60, :4]),
    "huge": POINTS[:20] * 1e37,
    "tiny": POINTS[:20] * 1e-40,
    "far from the origin": POINTS[:20] + 1e6,
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, ENSEMBLE], ids=["l2", "cosine", "ensemble"])
def test_awkward_data_raises_no_false_alarm(name, options):
    rng = np.random.default_rng(2)
    report = probe(Index.build(AWKWARD[name], **options, delta=DELTA, rng=rng), 400, rng=rng)
    assert report.passed, report


def test_a_sound_folder_exits_zero(tmp_path):
    Index.build(POINTS, path=tmp_path / "index", shards=2, delta=DELTA)
    done = audit(tmp_path / "index", "--budget", 400, "--epsilon", 0.05)
    assert done.status == 0, done
    assert "PASSED: no answer left its bounds (epsilon 0.05, delta 1e-09, 400 queries sent)" in done.out


def test_an_ensemble_with_too_few_sketches_exits_non_zero(tmp_path):
    # The singular vector gives 1 + √(600 / (10 · 251)) = 1.49, over ten standard deviations beyond 1.1.
    rng = np.random.default_rng(3)
    Index.build(np.eye(3, 600), method="ensemble", sketches=10, path=tmp_path / "index", rng=rng)
    done = audit(tmp_path / "index", "--budget", 400)
    assert done.status == BROKEN
    assert f"  {SINGULAR}: row" in done.out
    assert "--sketches" in done.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 399}, "at least 400"),
        ({"epsilon": 1}, "epsilon must be"),
        ({"vectors": POINTS[:-1]}, "299 vectors and the index has 300"),
        ({"vectors": POINTS[:, :5]}, "have 5 numbers"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        probe(Index.build(POINTS), **arguments)


def test_another_index_is_not_taken_as_the_truth():
    with pytest.raises(InputError, match="not the one being audited"):
        probe(Index.build(POINTS), vectors=Index.build(POINTS + 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing"], "missing"),
        (["missing", "--out", "a.png"], "drop --out"),
        (["--budget", 500], "takes only --out"),
        (["--out", "plot.txt"], "must end in"),
        (["--out", "missing/plot.png"], "cannot write"),
    ],
)
def test_a_mistake_ends_at_once_in_one_message(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = audit(*arguments)
    assert done.status == 1
    assert done.err.startswith("error: ")
    assert message in done.err


def test_a_written_index_is_audited_on_its_live_points(tmp_path):
    rng = np.random.default_rng(1)
    Index.build(POINTS, delta=DELTA, path=tmp_path / "index")
    with Writer(tmp_path / "index") as writer:
        writer.delete([str(row) for row in range(0, 300, 3)])
        writer.upsert(["1", "new"], POINTS[:2] + 1)
        report = probe(writer.index, 400, rng=rng)
    assert report.passed, report
    assert {finding.attack for finding in report.findings} >= ON_ANSWERS | ON_LISTS
