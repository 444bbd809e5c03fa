"""Named columns, skipped rows, rounding and `~`, from the input through to an answer."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.neighbors import KNeighborsTransformer
from typer.testing import CliRunner

from adadist import Index, InputError, InputWarning
from adadist.readers import read
from adadist.sklearn import NeighborsTransformer
from adadist_service.cli import _application

PEOPLE = pd.DataFrame({"height": [1.5, 1.9, 1.7], "weight": [50.5, 90.5, 70.5], "age": [90.5, 20.5, 40.5]})
SHUFFLED = PEOPLE[["age", "weight", "height"]]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # `build` would replace pytest's handler
    return lambda line: CliRunner().invoke(_application(), line.split(), catch_exceptions=False)


@pytest.mark.parametrize("shards", [1, 2])
def test_columns_are_matched_by_name(shards):
    index = Index.build(PEOPLE, shards=shards)
    assert index.columns == ("height", "weight", "age")
    columns = SHUFFLED.to_dict("list")
    wider = SHUFFLED.assign(note="a", score=0.5).rename(columns=str.upper)
    for batch in (SHUFFLED, wider, pl.DataFrame(columns), pa.table(columns), SHUFFLED.to_dict("records")):
        found = index.search(batch, 1)
        assert (found.rows.ravel().tolist(), found.distances.max()) == ([0, 1, 2], 0)
    for one in (SHUFFLED.iloc[1], wider.iloc[1], SHUFFLED.iloc[1].to_dict(), PEOPLE.to_numpy()[1]):
        assert index.search(one, 1).distances.tolist() == [0]


def test_other_names_warn_or_stop():
    index = Index.build(PEOPLE)
    with pytest.warns(InputWarning, match="matched by position"):
        assert index.search(PEOPLE.rename(columns={"age": "years"}), 1).distances.max() == 0
    with pytest.raises(InputError, match="lacks the index's columns 'age'"):
        index.search(SHUFFLED.rename(columns={"age": "years"}))


def test_a_query_file_is_matched_by_name(run):
    PEOPLE.to_csv("base.csv", index=False)
    SHUFFLED.assign(score=0.5).to_csv("query.csv", index=False)
    run("build base.csv --out index")
    answers = map(json.loads, run("query index query.csv -k 1 --json").stdout.splitlines())
    assert [(it["neighbors"][0]["row"], it["neighbors"][0]["distance"]) for it in answers] == [
        (0, 0),
        (1, 0),
        (2, 0),
    ]


def test_a_column_of_vectors_is_a_batch():
    frame = pd.DataFrame({"embedding": list(np.eye(3)), "kind": list("abc")})
    index = Index.build(frame)
    for batch in (frame.embedding, frame, pl.Series(np.eye(3).tolist())):
        assert index.search(batch, 1).rows.ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize("shards", [1, 3])
def test_bad_rows_are_skipped_and_reported(shards, run, tmp_path):
    (tmp_path / "a.txt").write_text("<pad> 0 0\na 1 2\nb nan 1\na 5 5\nb 2 1\nc 3 1\nd inf 1\n")
    with pytest.raises(InputError, match="--skip-bad-rows"):
        run("build a.txt --out index --metric cosine")
    report = run(f"build a.txt --out index --metric cosine --skip-bad-rows --shards {shards}").stderr
    for words in ("a zero vector: 0.", "infinite number: 2, 6.", "a repeated id: 3."):
        assert words in report
    index = Index.open("index")
    assert (index.ids(), index.vector("a").tolist()) == (["a", "b", "c"], [1, 2])


def test_skipping_keeps_row_numbers_as_ids_and_metadata_in_step(tmp_path):
    (tmp_path / "a.csv").write_text("x0,x1\n1.5,2.5\n,1.5\n3.5,4.5\n")
    for vectors in (read(tmp_path / "a.csv"), [[1.5, 2.5], [None, 1.5], [3.5, 4.5]]):
        with pytest.warns(InputWarning, match="left out 1 of 3 rows"):
            index = Index.build(vectors, metadata={"kind": list("abc")}, skip_bad_rows=True)
        found = index.search([3.5, 4.5])
        assert (found.ids.tolist(), found.metadata) == (["2", "0"], [{"kind": "c"}, {"kind": "a"}])


@pytest.mark.parametrize("build", [Index.build, NeighborsTransformer().fit])
def test_rounding_that_merges_values_is_pointed_out(build):
    with pytest.warns(InputWarning, match="float32 loses differences"):
        build(np.array([[1.7e9, 0], [1.7e9 + 50, 0], [1.7e9 + 51, 0]]))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    "options",
    [{"metric": "minkowski", "n_jobs": 1}, {"metric": "minkowski", "p": 1}, {"metric": "cosine"}],
    ids=str,
)
def test_the_transformer_stands_in_for_scikit_learns(options, form):
    fitted, queries = np.random.default_rng(0).standard_normal((2, 8, 3))
    fitted[2] = queries[5] = 0
    ours, theirs = (
        kind(n_neighbors=6, **options).fit(form(fitted)).transform(form(queries))
        for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    np.testing.assert_allclose(ours.data, theirs.data, atol=1e-6)


def test_a_tilde_is_the_home_folder(run, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    np.save(home / "v.npy", np.eye(3))
    (home / "m.csv").write_text("kind\na\nb\nc\n")
    run("build ~/v.npy --metadata=~/m.csv --out=~/i")
    Index.open("~/i").save("~/j")
    assert Index.open(home / "j").fields == ("kind",)
    assert not (tmp_path / "~").exists()
