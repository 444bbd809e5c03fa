"""Which columns become the vector, the id and the metadata; several files; side files."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from adadist import InputError
from adadist.readers import InputWarning, as_dataset, read
from tests.readers.reading import collect, load

X = np.random.default_rng(0).normal(size=(8, 3)).astype(np.float32)
NAMED = {"height": X[:, 0], "width": X[:, 1], "depth": X[:, 2]}
NUMBERED = {f"e_{j}": X[:, j] for j in range(3)}
CODES = [11, 5, 8, 3, 20, 1, 7, 9]
LABELS = [0, 1, 1, 0, 2, 2, 1, 0]


@pytest.fixture(params=["csv", "parquet", "jsonl", "frame"])
def opened(request, tmp_path):
    def open_as(columns, **options):
        frame, path = pd.DataFrame(columns), tmp_path / f"a.{request.param}"
        if request.param == "frame":
            return as_dataset(frame, **options)
        if request.param == "csv":
            frame.to_csv(path, index=False)
        elif request.param == "parquet":
            frame.to_parquet(path)
        else:
            frame.to_json(path, orient="records", lines=True, double_precision=15)
        return read(path, **options)

    return open_as


@pytest.mark.parametrize(
    ("name", "values", "is_id"),
    [
        *[(name, CODES, True) for name in ("id", "ID", "_id", "movieId", "doc_id")],
        *[(name, LABELS, False) for name in ("user_id", "label", "Class", "y", "true_label")],
        *[(name, list(range(8)), False) for name in ("Unnamed: 0", "index")],
    ],
)
def test_ids_and_labels_are_no_dimensions(opened, name, values, is_id):
    found = collect(opened({name: values} | NAMED))
    np.testing.assert_array_equal(found.vectors, X)
    assert (found.ids, found.metadata) == ((list(map(str, values)), {}) if is_id else (None, {name: values}))


def test_numbers_beside_numbered_columns_are_metadata(opened):
    found = collect(opened({"year": CODES} | NUMBERED))
    np.testing.assert_array_equal(found.vectors, X)
    assert found.metadata == {"year": CODES}
    with pytest.warns(InputWarning, match="'price' became metadata"):
        assert opened({"price": X[:, 0]} | NUMBERED).dimension == 3


def test_unexplained_whole_numbers_are_never_silent(opened):
    with pytest.warns(InputWarning, match="'quality' holds whole numbers"):
        assert opened(NAMED | {"quality": LABELS}).dimension == 4
    with pytest.raises(InputError, match=r"'serial'.*--vector-column 'height:depth'"):
        opened({"serial": range(1, 9)} | NAMED)


def test_a_label_under_pandas_default_names_is_pointed_out(opened):
    with pytest.warns(InputWarning, match="'3' holds whole numbers"):
        opened(dict(zip("0123", [*X.T, LABELS], strict=True)))


def test_numbered_columns_are_taken_in_order(opened):
    with pytest.warns(InputWarning, match=r"order of their numbers.*'e_2:e_0'"):
        np.testing.assert_array_equal(collect(opened(dict(reversed(NUMBERED.items())))).vectors, X)


def test_numbered_labels_and_boxes_stay_out_of_an_embedding(opened):
    embedding = {f"emb{j}": X[:, j % 3] for j in range(40)}
    beside = {"label_0": LABELS, "label_1": LABELS, "x1": CODES, "x2": CODES}
    assert collect(opened(beside | embedding)).metadata == beside


def test_a_short_list_does_not_displace_the_features(opened):
    np.testing.assert_array_equal(collect(opened(NUMBERED | {"tags": [[1, 2]] * 8})).vectors, X)
    with pytest.raises(InputError, match="could be 'place' or the columns"):
        opened(NAMED | {"place": ["48.1, 11.5"] * 8})


def test_y_is_a_coordinate_beside_x(opened):
    assert opened(dict(zip("xyz", X.T, strict=True))).dimension == 3


@pytest.mark.parametrize("choice", ["e_*", "E_0:e_2", "e_0, e_1,e_2", "e_0:", ["e_0", "e_1", "e_2"]])
def test_columns_can_be_chosen(opened, choice):
    found = collect(opened({"code": CODES, "w": X[:, 0]} | NUMBERED, vector_column=choice, id_column="CODE"))
    np.testing.assert_array_equal(found.vectors, X)
    assert (found.ids, list(found.metadata)) == (list(map(str, CODES)), ["w"])


def test_two_list_columns_need_a_choice(opened):
    columns = {"title": X.tolist(), "body": np.tile(X, 20).tolist(), "tags": [[1], [2, 3]] * 4}
    with pytest.raises(InputError, match="'title', 'body' could each be the vector"):
        opened(columns)
    with pytest.raises(InputError, match=r"no column 'nope'.*'title'"):
        opened(columns, vector_column="nope")
    dataset = opened(columns, vector_column="title")
    np.testing.assert_array_equal(collect(dataset).vectors, X)
    assert "'body'" in dataset.describe()["left out"]


@pytest.mark.parametrize("bad", [[None] * 8, [0.5] * 7 + [None], ["x"] * 8])
def test_a_bad_numbered_column_is_an_error_and_not_metadata(opened, bad):
    with pytest.raises(InputError, match=r"row [07].*column 'e_1'"):
        collect(opened(NUMBERED | {"e_1": bad}))


@pytest.mark.parametrize("bad", [None, [1.5], [1.5, None, 2.5], []])
def test_a_bad_list_names_its_row(opened, bad):
    with pytest.raises(InputError, match="row 5"):
        collect(opened({"id": CODES, "v": [*X.tolist()[:5], bad, *X.tolist()[6:]]}))


def test_timestamps_draw_a_warning(opened):
    with pytest.warns(InputWarning, match=r"float32 loses .* column 'time'"):
        opened(NAMED | {"time": 1.7e9 + np.array(CODES)}, vector_column="*")


def test_without_a_header(tmp_path):
    path = tmp_path / "a.csv"
    np.savetxt(path, np.column_stack([CODES, X]), delimiter=",", fmt="%.9g")
    with pytest.raises(InputError, match="'column1' holds whole numbers"):
        read(path)
    for options in ({"id_column": "1"}, {"vector_column": "2:4"}):
        np.testing.assert_array_equal(load(path, **options).vectors, X)
    pixels = np.random.default_rng(0).integers(0, 256, (8, 5))
    np.savetxt(path, np.column_stack([LABELS, pixels]), delimiter=",", fmt="%d")
    with pytest.warns(InputWarning, match="'column1' holds whole numbers"):
        read(path)


@pytest.mark.parametrize("index", [pd.RangeIndex(1, 9), pd.Index(CODES), pd.Index(CODES, name="code")])
def test_a_frame_index_gives_the_ids(tmp_path, index):
    frame = pd.DataFrame(NAMED, index=index)
    frame.to_parquet(tmp_path / "a.parquet")
    for dataset in (as_dataset(frame), read(tmp_path / "a.parquet")):
        found = collect(dataset)
        np.testing.assert_array_equal(found.vectors, X)
        assert found.ids == list(map(str, index))


def test_arrow_metadata_is_plain(tmp_path):
    when = pa.array([1_700_000_000_000_000_001, None], pa.timestamp("ns", "UTC"))
    columns = {"v": [[1.5], [2.5]], "when": when, "share": pa.array([0.1, None], pa.float32())}
    columns["image"] = [{"bytes": bytes(99), "path": None}] * 2
    pq.write_table(pa.table(columns | {"metadata": [{"tags": ["a"]}, None]}), tmp_path / "a.parquet")
    expected = {"when": ["2023-11-14T22:13:20+00:00", None], "share": [0.1, None], "tags": [["a"], None]}
    assert load(tmp_path / "a.parquet").metadata == expected


def test_several_files_in_any_range(tmp_path):
    frame = pd.DataFrame({"id": CODES, "label": LABELS} | NUMBERED)
    frame[:3].to_csv(tmp_path / "part2.csv", index=False)
    frame[3:4].iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "part9.csv", index=False)
    frame[4:].to_csv(tmp_path / "part10.csv", index=False)
    dataset = read(tmp_path)
    assert dataset.locate(5).endswith("part10.csv, line 3 (row 1)")
    for start in range(8):
        for stop in (*range(start + 1, 10), None):
            found = collect(dataset, start, stop)
            np.testing.assert_array_equal(found.vectors, X[start:stop])
            assert found.ids == list(map(str, CODES[start:stop]))
            assert found.metadata == {"label": LABELS[start:stop]}
    assert read(str(tmp_path / "part*.csv")).count() == 8


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (NUMBERED, "lacks 'id'"),
        ({"id": CODES, "e_0": X[:, 0], "e_1": X[:, 1]}, "lacks 'e_2'"),
        ({"id": CODES, "e_3": X[:, 0]} | NUMBERED, "has 'e_3'"),
        ({"id": CODES, "v": X[:, :2].tolist()}, "vectors of 2 numbers"),
    ],
)
def test_files_that_disagree(tmp_path, second, message):
    pd.DataFrame({"id": CODES} | NUMBERED).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame(second).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match=rf"b\.parquet.*{message}"):
        read([tmp_path / "a.csv", tmp_path / "b.parquet"])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("adadist.readers.table.vectors.BLOCK_ROWS", 3)
    np.save("x.npy", X)
    pd.DataFrame({"id": CODES} | NUMBERED).to_csv("x.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("labels-idx1-ubyte", bytes([0, 0, 8, 1, 0, 0, 0, 8, *LABELS])),
        ("labels.txt", "\n".join(map(str, LABELS)).encode()),
        ("labels.csv", "\n".join(map(str, ["digit", *LABELS])).encode()),
        ("labels.json", str(LABELS).encode()),
        ("table.csv", pd.DataFrame({"other": CODES, "Label": LABELS}).to_csv().encode()),
    ],
)
def test_a_side_file_of_one_field(folder, name, content):
    (folder / name).write_bytes(content)
    dataset = pickle.loads(pickle.dumps(read("x.npy", metadata=f"label={name}")))
    assert collect(dataset).metadata == {"label": LABELS}
    assert collect(dataset, 2, 7).metadata == {"label": LABELS[2:7]}


def test_side_files_give_ids_and_whole_lines(folder):
    ids, titles = [f"00{code}" for code in CODES], [f'"A", b; {code}' for code in CODES]
    (folder / "ids.txt").write_text("\n".join(ids))
    (folder / "titles.txt").write_text("\n".join(titles))
    found = collect(read("x.npy", metadata=["id=ids.txt", "title=titles.txt"]))
    assert (found.ids, found.metadata) == (ids, {"title": titles})


def test_a_side_table_joins_by_id_or_by_row(folder):
    pd.DataFrame({"id": CODES, "label": LABELS})[::-1].to_csv("side.csv", index=False)
    assert collect(read("x.csv", metadata="side.csv")).metadata == {"label": LABELS}
    found = collect(read("x.npy", metadata="side.csv"))
    assert (found.ids, found.metadata) == (list(map(str, CODES[::-1])), {"label": LABELS[::-1]})


def test_side_rows_without_a_partner_are_reported(folder):
    pd.DataFrame({"id": [99, *CODES[1:]], "label": LABELS}).to_parquet("side.parquet")
    with pytest.warns(InputWarning) as caught:
        assert collect(read("x.csv", metadata="side.parquet")).metadata == {"label": [None, *LABELS[1:]]}
    assert "no row for 1 id(s), such as '11'" in str(caught[0].message)
    assert "belong to no vector" in str(caught[1].message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("label\n1\n2\n", "2 rows for 8 vectors"),
        ("id,label\n11,1\n11,2\n", r"line 3 \(row 1\): the id '11' is repeated"),
        ("id,label\nq,1\n", "no id in side.csv"),
        ("1\n2\n", "NAME=side.csv"),
    ],
)
def test_a_side_file_that_does_not_fit(folder, content, message):
    (folder / "side.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        collect(read("x.csv", metadata="side.csv"))
