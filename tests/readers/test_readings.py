"""Files that are easy to misread: each gives the right vectors, or says what was left out."""

import base64
import json
import struct
import zipfile

import faiss
import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from adadist import InputError, InputWarning
from adadist.readers import as_dataset
from tests.readers.reading import collect, load

X = np.random.default_rng(0).standard_normal((6, 4)).round(2).astype(np.float32)
ROWS = X.tolist()
IDS = [f"node-{letter}" for letter in "abcdef"]
KINDS = list("xyxyxy")


def encoded(array):
    return base64.b64encode(array.tobytes()).decode()


def joined(row, mark=" "):
    return mark.join(map(str, row))


def lines(rows):
    return "".join(f"{row}\n" for row in rows)


def by_id(values):
    return dict(zip(IDS, values, strict=True))


def hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(arrays)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("X", data=X.T).attrs["MATLAB_class"] = "single"


def faiss_index(path, kind, ids=None):
    index = faiss.index_factory(4, kind)
    index.add(X) if ids is None else index.add_with_ids(X, ids)
    faiss.write_index(index, str(path))


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["id", "x0", "x1", "x2", "x3", "kind"])
    for number, row in enumerate(ROWS):
        book.active.append([number, *row, KINDS[number]])
    book.save(path)


def partitioned(path):
    frame = pd.DataFrame({"id": IDS, "embedding": ROWS, "lang": list("aaabbb"), "year": [2020] * 6})
    frame.to_parquet(path, partition_cols=["lang", "year"])


def permuted_tensors(path):
    kind = pa.fixed_shape_tensor(pa.float32(), [2, 2], permutation=[1, 0])
    stored = pa.FixedSizeListArray.from_arrays(X.reshape(6, 2, 2).transpose(0, 2, 1).ravel(), 4)
    pq.write_table(pa.table({"image": pa.ExtensionArray.from_storage(kind, stored)}), path)


def npy_version_3(path):
    records = np.array(list(zip(X, KINDS, strict=True)), [("vector", "f4", 4), ("вид", "U1")])
    with path.open("wb") as file:
        np.lib.format.write_array(file, records, version=(3, 0))


def batch_answer(number):
    data = [{"embedding": row} for row in ROWS[2 * number : 2 * number + 2]]
    return json.dumps({"id": f"r{number}", "custom_id": f"c{number}", "response": {"body": {"data": data}}})


TIMES = [1_700_000_000 + 4096 * row**2 for row in range(6)]
ARFF = "% one, two, three\n@relation r\n" + lines(f"@attribute f{at} numeric" for at in range(4))
# name: its content or writer, its ids, and some of its fields
FILES = {
    "per_id.h5": (lambda path: hdf5(path, by_id(X)), IDS, {}),
    "per_id.npz": (lambda path: np.savez(path, **by_id(X)), IDS, {}),
    "user_block.dat": (lambda path: hdf5(path, {"data": X}, userblock_size=1024), None, {}),
    "packed.json": (
        {"dim": 4, "data": [{"__id__": id, "at": at} for id, at in by_id(TIMES).items()], "matrix": encoded(X)},
        IDS, {"at": TIMES},
    ),
    "store.json": (
        {"embedding_dict": by_id(ROWS), "metadata_dict": by_id({"kind": kind} for kind in KINDS)},
        IDS, {"kind": KINDS},
    ),
    "base64.json": ({"data": [{"embedding": encoded(row)} for row in X]}, None, {}),
    "quoted.json": ([{"id": id, "v": list(map(str, row))} for id, row in by_id(ROWS).items()], IDS, {}),
    "quoted_rows.json": ([list(map(str, row)) for row in ROWS], None, {}),
    "batch.jsonl": (lines(map(batch_answer, range(3))), None, {"custom_id": ["c0", "c0", "c1", "c1", "c2", "c2"]}),
    "bars.csv": ("item_id;vectors\n" + lines(f"{id};{joined(row, '|')}" for id, row in by_id(X).items()), IDS, {}),
    "gpu.csv": ("embedding,text\n" + lines(f"\"tensor({row}, device='cuda:0')\",a" for row in ROWS), None, {}),
    "named.data": (lines(f"{id}  {joined(row, '  ')}  in" for id, row in by_id(X).items()), IDS, {"column6": ["in"] * 6}),
    "categorical.arrow": (
        pl.DataFrame({"vector": X, "kind": pl.Series(KINDS, dtype=pl.Categorical)}).write_ipc, None, {"kind": KINDS}
    ),
    "flat.index": (lambda path: faiss_index(path, "Flat"), None, {}),
    "ids.faiss": (lambda path: faiss_index(path, "IDMap,Flat", np.arange(10, 16)), list(map(str, range(10, 16))), {}),
    "table.mat": (lambda path: scipy.io.savemat(path, {"X": X, "Y": [1, 2] * 3}), None, {"Y": [1, 2] * 3}),
    "large.mat": (matlab_73, None, {}),
    "counts.mtx": (lambda path: scipy.io.mmwrite(path, sparse.coo_array(X), comment='{"a": 1, "b"'), None, {}),
    "libsvm.txt": (
        lambda path: dump_svmlight_file(X, [1, -1] * 3, str(path), zero_based=False), None, {"label": [1, -1] * 3}
    ),
    "table.arff": (
        ARFF + "@attribute class {a,b}\n@data\n" + lines(f"{joined(row, ',')},a" for row in X), None, {"class": ["a"] * 6}
    ),
    "table.xlsx": (workbook, list("012345"), {"kind": KINDS}),
    "partitioned": (partitioned, IDS, {"lang": list("aaabbb"), "year": [2020] * 6}),
    "permuted.parquet": (permuted_tensors, None, {}),
    "version3.npy": (npy_version_3, None, {"вид": KINDS}),
}  # fmt: skip


@pytest.mark.parametrize("name", FILES)
def test_the_file_gives_its_vectors(name, tmp_path):
    content, ids, fields = FILES[name]
    if callable(content):
        content(tmp_path / name)
    else:
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
    found = load(tmp_path / name)
    np.testing.assert_array_equal(found.vectors, X)
    assert found.ids == ids
    assert {field: found.metadata[field] for field in fields} == fields


def test_a_pyarrow_table_is_a_frame():
    found = collect(as_dataset(pa.table({"id": IDS, "embedding": list(X)})))
    assert (found.vectors.tolist(), found.ids) == (ROWS, IDS)


@pytest.mark.parametrize("names", [["age", "mass", "size"], ["p1", "p2", "p3"]])
def test_arrays_that_may_be_rows_or_columns_warn_and_both_cures_work(names, tmp_path):
    np.savez(path := tmp_path / "a.npz", **dict(zip(names, X[:3], strict=True)))
    with pytest.warns(InputWarning, match=r"--vector-column '\*'"):
        load(path)
    assert load(path, vector_column="*").vectors.tolist() == X[:3].T.tolist()
    rows = load(path, id_column="id")
    assert (rows.vectors.tolist(), rows.ids) == (ROWS[:3], names)


def test_two_vectors_for_each_word_ask_for_a_choice(tmp_path):
    content = json.dumps(by_id({"v": row[:2], "u": row[2:]} for row in ROWS))
    with pytest.raises(InputError, match="'v', 'u' could each be"):
        load(tmp_path / "a.json", content)
    found = load(tmp_path / "a.json", vector_column="v")
    assert (found.vectors.tolist(), found.ids) == (X[:, :2].tolist(), IDS)


def test_a_label_among_numbered_columns_is_pointed_out(tmp_path):
    content = "V1,V2,V3,V4,V5\n" + lines(f"{joined(row, ',')},{at // 2}" for at, row in enumerate(X))
    with pytest.warns(InputWarning, match="'V5' holds whole numbers"):
        load(tmp_path / "a.csv", content)


def test_boolean_columns_are_pointed_out_and_the_cure_works(tmp_path):
    frame = pd.get_dummies(pd.DataFrame({"size": [1.5, 1.5], "mass": [0.5, 0.5], "colour": ["r", "g"]}))
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    for read in (lambda **it: load(path, **it), lambda **it: collect(as_dataset(frame, **it))):
        with pytest.warns(InputWarning, match="--vector-column 'size:colour_r'"):
            read()
        assert read(vector_column="size:colour_r").vectors.tolist() == [[1.5, 0.5, 0, 1], [1.5, 0.5, 1, 0]]


def test_a_lone_timestamp_is_no_silent_vector(tmp_path):
    with pytest.warns(InputWarning, match="only numbers found are in 'at'"):
        load(tmp_path / "a.json", json.dumps([{"title": "a", "at": time} for time in TIMES]))


def test_nested_further_vectors_are_left_out(tmp_path):
    record = {"embedding": ROWS[0], "kind": "x", "parts": [{"embedding": [0.5] * 40}] * 2}
    assert load(tmp_path / "a.jsonl", lines([json.dumps(record)] * 2)).metadata == {"kind": ["x", "x"]}


def test_pickled_ids_are_left_out_with_a_warning(tmp_path):
    np.savez(tmp_path / "a.npz", embeddings=X, ids=np.array(IDS, object))
    with pytest.warns(InputWarning, match="'ids'.*left out"):
        assert load(tmp_path / "a.npz").vectors.tolist() == ROWS


@pytest.mark.parametrize(("word", "value"), [('"', '"'), ("", None), ("\ufeffa", "\ufeffa")])
def test_a_word_list_keeps_every_line(word, value, tmp_path):
    (tmp_path / "words.tsv").write_text(lines(["a", word, *"bcde"]), "utf-8")
    np.save(tmp_path / "a.npy", X)
    found = load(tmp_path / "a.npy", metadata=f"word={tmp_path}/words.tsv")
    assert found.metadata == {"word": ["a", value, *"bcde"]}


def test_a_word_list_taken_for_a_table_gets_the_cure(tmp_path):
    (tmp_path / "words.tsv").write_text(lines(IDS))
    np.save(tmp_path / "a.npy", X)
    with pytest.raises(InputError, match="--metadata NAME="):
        load(tmp_path / "a.npy", metadata=tmp_path / "words.tsv")


@pytest.mark.parametrize(
    ("word", "id"), [(b" ", " "), ("дом".encode()[:-1], "до\\xd0"), ("\ufeffa".encode(), "\ufeffa")]
)
def test_odd_words_in_word2vec_text(word, id, tmp_path):
    found = load(tmp_path / "a.vec", b"2 2\na 1 2\n" + word + b" 3 4\n")
    assert (found.ids, found.vectors.tolist()) == (["a", id], [[1, 2], [3, 4]])


@pytest.mark.parametrize(("cell", "value"), [('"1,240.0"', 1240), ("$3.10", 3.1), ("#DIV/0!", None)])
def test_one_odd_cell_leaves_a_column_numeric(cell, value, tmp_path):
    found = load(tmp_path / "a.csv", f"embedding,price\n[1.5 2],2.5\n[1.5 3],{cell}\n[1.5 4],4\n")
    assert found.metadata == {"price": [2.5, value, 4]}


@pytest.mark.parametrize("cell", ["1,240", "ask"])
def test_an_unclear_cell_is_named_by_its_line(cell, tmp_path):
    with pytest.warns(InputWarning, match="line 3.*'price'"):
        found = load(tmp_path / "a.csv", f'embedding,price\n[1.5 2],2\n[1.5 3],"{cell}"\n[1.5 4],4\n')
    assert found.metadata == {"price": [2, cell, 4]}


def test_subfolders_are_named_and_a_delta_table_is_refused(tmp_path):
    (tmp_path / "more").mkdir()
    np.save(tmp_path / "a.npy", X)
    np.save(tmp_path / "more" / "b.npy", X)
    with pytest.warns(InputWarning, match="were not read"):
        assert len(load(tmp_path).vectors) == 6
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match=r"Delta.*Export"):
        load(tmp_path)


@pytest.mark.parametrize("column", [None, "features.values"])
def test_sparse_structs_are_never_taken_for_dense_vectors(column, tmp_path):
    vector = {"type": 0, "size": 100, "indices": [1, 5, 9], "values": [0.5, 1.5, 2.5]}
    pq.write_table(pa.table({"features": [vector] * 2}), tmp_path / "a.parquet")
    with pytest.raises(InputError, match="sparse vectors"):
        load(tmp_path / "a.parquet", vector_column=column)


def test_unread_formats_are_named(tmp_path):
    with pytest.raises(InputError, match=r"fastText.*\.vec"):
        load(tmp_path / "a.bin", struct.pack("<8i", 793712314, 12, *[1] * 6))
    faiss.write_index(faiss.IndexLSH(4, 8), str(tmp_path / "a.faiss"))
    with pytest.raises(InputError, match="FAISS IndexLSH"):
        load(tmp_path / "a.faiss")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "1,2\n")
        archive.getinfo("a.csv").compress_type = 9
    with pytest.raises(InputError, match="Deflate64"):
        load(tmp_path / "a.zip")
