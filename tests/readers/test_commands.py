"""`adadist build` and `adadist plan`, as real processes; and that every form builds the same index."""

import json

import numpy as np
import pytest

import adadist
from adadist.readers import read
from tests.readers import forms
from tests.readers.forms import COUNT, FORMS, IDS, LABELS, X
from tests.servers import run_cli


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        done = run_cli(*line.split())
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return command


def assert_answers_are_true(index, order=2):
    query = X[3] + 0.25
    truth = np.linalg.norm(X.astype(np.float64) - query, ord=order, axis=1)
    found = index.search(query, k=5, delta=1e-9)  # under 100 calls a test: false alarms are below 1e-7
    np.testing.assert_array_equal(found.rows, np.argsort(truth, kind="stable")[:5])
    np.testing.assert_allclose(found.distances, np.sort(truth)[:5], rtol=1e-6)
    return found


def test_every_form_gives_the_same_answers(tmp_path):
    for name, write in FORMS.items():
        write(tmp_path / name)
        found = assert_answers_are_true(adadist.Index.build(read(tmp_path / name)))
        assert found.ids[0] == ("3" if name in forms.VECTORS_ONLY else IDS[3])


def test_build_says_what_it_understood_and_keeps_an_existing_index(run, tmp_path):
    forms.wide().rename(columns={"text": "[red]\x1b[2J"}).to_csv("a.csv", index=False, encoding="cp1252")
    done = run("build a.csv --out index --metric l1 --shards 2")
    for fact in ("'x0', 'x1'", "from 'id'", "'label', '[red]\\x1b[2J'", f"{COUNT} vectors", "serve index"):
        assert fact in done.stdout
    assert "\x1b" not in done.stdout
    assert done.stderr.count("warning: a.csv is not UTF-8") == 1
    assert "100%" in done.stderr
    index = adadist.Index.open("index")
    assert (index.ids(), index.shards) == (IDS, 2)
    assert assert_answers_are_true(index, order=1).metadata[0]["label"] == LABELS[3]

    np.save("b.npy", X)
    np.save("labels.npy", LABELS)
    assert "--force" in run("build b.npy --out index", status=1).stderr
    assert adadist.Index.open("index").fingerprint == index.fingerprint
    run(
        "build b.npy --out index --force --metadata label=labels.npy --method ensemble "
        "--sketches 9 --epsilon 0.3"
    )
    index = adadist.Index.open("index")
    assert (index.method, index.epsilon, index.fields) == ("ensemble", 0.3, ("label",))


def test_build_on_a_cluster(run, tmp_path):
    FORMS["list.parquet"](tmp_path / "a.parquet")
    run("build a.parquet --out index --shards 2 --cluster local:1")
    index = adadist.Index.open("index")
    assert (index.ids(), index.shards) == (IDS, 2)
    assert_answers_are_true(index)


@pytest.mark.parametrize(
    ("last_row", "message"), [("r7,1.5,2.5", "'r7'"), ("z,1.5,", "'b' is empty")], ids=["repeated", "empty"]
)
def test_a_late_bad_row_is_named_and_leaves_nothing_behind(run, tmp_path, last_row, message):
    rows = [f"r{row},0.5,{row}.5" for row in range(2000)]
    (tmp_path / "a.csv").write_text("\n".join(["id,a,b", *rows, last_row]))
    error = run("build a.csv --out index", status=1).stderr
    assert "a.csv, line 2002" in error
    assert message in error
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_plan_shows_both_methods(run):
    text = run("plan --count 50000 --dimension 5000 --sketches 200").stdout
    for fact in ("1.0 GB as float32", "proved", "empirical", "sketches 200", "rows 251", "draws 45"):
        assert fact in text
    assert "--count and --dimension" in run("plan --count 5", status=1).stderr


def test_plan_reads_a_file(run):
    np.save("a.npy", X)
    found = json.loads(run("plan a.npy --json --metric l1").stdout)
    assert (found["count"], found["dimension"]) == X.shape
    assert found["methods"]["ensemble"]["index_bytes"] == adadist.plan(*X.shape, "l1", "ensemble").index_bytes
