"""What Python callers hold in memory."""

import datetime
import json
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from adadist import InputError
from adadist.readers import as_dataset
from tests.readers.reading import collect

X = np.random.default_rng(0).integers(-9, 9, (10, 4)).astype(np.float32)
HELD_AS = {
    "big-endian": X.astype(">f8"),
    "Fortran": np.asfortranarray(X),
    "images": X.reshape(10, 2, 2).astype(np.int8),
    "objects": X.astype(object),
    "lists": X.tolist(),
    "arrays": list(X),
    "coo": sparse.coo_matrix(X),
    "csc": sparse.csc_array(X),
    "pandas": pd.DataFrame(X),
    "pandas nullable": pd.DataFrame(X).astype("Int64"),
    "pandas column": pd.DataFrame({"embedding": list(X)}),
    "pandas series": pd.Series(list(X), index=range(10, 0, -1)),
    "polars": pl.DataFrame(X),
    "polars array": pl.DataFrame({"embedding": X}),
    "polars list": pl.DataFrame({"embedding": X.tolist()}),
    "polars series": pl.Series(X.tolist()),
}


@pytest.mark.parametrize("form", HELD_AS)
def test_every_container_gives_the_same_rows(monkeypatch, form):
    monkeypatch.setattr("adadist.readers.table.vectors.BLOCK_ROWS", 3)
    dataset = as_dataset(HELD_AS[form], ids=np.arange(10) * 2, metadata={"n": range(10)})
    found = collect(dataset, 2, 9)
    assert (dataset.count(), dataset.dimension) == X.shape
    np.testing.assert_array_equal(found.vectors, X[2:9])
    assert (found.ids, found.metadata) == ([str(2 * row) for row in range(2, 9)], {"n": list(range(2, 9))})


def test_nothing_is_copied_whole():
    huge = np.broadcast_to(np.float64(1), (10**6, 1000))
    tracemalloc.start()
    try:
        next(as_dataset(huge).blocks(500_000))
        assert tracemalloc.get_traced_memory()[1] < huge.nbytes / 100
    finally:
        tracemalloc.stop()


def test_metadata_becomes_plain_values():
    metadata = {
        "a": np.array([0.1, np.nan], np.float32),
        "b": pd.Series([2**53 + 1, None], dtype="Int64"),
        "c": pd.Series(pd.to_datetime(["2024-01-02 03:04:05", None])),
        "d": pl.Series([datetime.date(2024, 1, 2), None]),
        "e": [np.array([1, 2]), {"k": np.bool_(True)}],
        "f": [Decimal("1.5"), b"bytes"],
        "g": np.array(["2024-01-02", "NaT"], "datetime64[ns]"),
        "h": pd.Categorical(["x", None]),
    }
    expected = {
        "a": [0.1, None],
        "b": [2**53 + 1, None],
        "c": ["2024-01-02T03:04:05", None],
        "d": ["2024-01-02", None],
        "e": [[1, 2], {"k": True}],
        "f": [1.5, "bytes"],
        "g": ["2024-01-02T00:00:00", None],
        "h": ["x", None],
    }
    assert json.dumps(collect(as_dataset(X[:2], metadata=metadata)).metadata) == json.dumps(expected)


@pytest.mark.parametrize(
    "metadata", [[{"a": 1}, {"a": 2}], pd.DataFrame({"a": [1, 2]}), pl.DataFrame({"a": [1, 2]})]
)
def test_metadata_as_records_or_a_frame(metadata):
    assert collect(as_dataset(X[:2], metadata=metadata)).metadata == {"a": [1, 2]}


@pytest.mark.parametrize(
    ("vectors", "options", "message"),
    [
        ([], {}, "empty"),
        (pd.DataFrame(), {}, "empty"),
        ([[], []], {}, "empty"),
        ([1.0, 2.0], {}, "must be 2-D"),
        ("a.npy", {}, r"read\(path\)"),
        (None, {}, "NoneType"),
        ([[1, 2], [3]], {}, "row 1: the vector has 1 numbers"),
        ([[1, 2], None], {}, "row 1: the vector is missing"),
        ([[1, 2], [3, "4"]], {}, "row 1: coordinate 1 is '4'"),
        ([[1, 2], [3, 10**400]], {}, "row 1: .*too large"),
        ([[1, 2], [np.inf, 1]], {}, "row 1: coordinate 0 is infinite"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), {}, "row 1: coordinate 1 is NaN or missing"),
        (np.ones((2, 2), complex), {}, "complex"),
        (pl.DataFrame({"v": [[1.5, 2.5], None]}), {}, "row 1"),
        (X, {"ids": ["a"]}, "1 values for 10 vectors"),
        (X[:2], {"ids": "ab"}, "must be a list"),
        (X[:2], {"ids": ["a", None]}, "row 1: the id is empty"),
        (X, {"metadata": {"a": [1]}}, "'a' has 1 values"),
        (X, {"metadata": list(range(10))}, "must map each field"),
    ],
)
def test_bad_input_names_the_cause(vectors, options, message):
    with pytest.raises(InputError, match=message):
        collect(as_dataset(vectors, **options))
