"""Every form of one data set reads the same; a damaged one is refused."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import pytest

from adadist import InputError, MissingExtraError
from adadist.readers import InputWarning, read
from adadist.readers.formats import parquet
from tests.readers import forms
from tests.readers.forms import COUNT, FORMS, IDS, LABELS, TEXTS, X
from tests.readers.reading import collect, load


def written(folder, name):
    FORMS[name](folder / name)
    return folder / name


@pytest.mark.parametrize("gzipped", [False, True], ids=["plain", "gzip"])
@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, monkeypatch, name, gzipped):
    monkeypatch.setattr("adadist.readers.table.vectors.BLOCK_ROWS", 7)
    path = written(tmp_path, name)
    if gzipped and not name.endswith((".bz2", ".xz")):
        content = gzip.compress(path.read_bytes())
        path = tmp_path / f"{name}.gz"
        path.write_bytes(content)
    monkeypatch.chdir(tmp_path)
    pickled = pickle.dumps(read(path.name))
    monkeypatch.chdir(tmp_path.parent)
    dataset = pickle.loads(pickled)

    assert dataset.count() == dataset.estimated_count() == COUNT
    assert name in dataset.locate(4)
    assert "row 4" in dataset.locate(4)
    for start, stop in [(0, None), (6, 16), (20, 99), (COUNT, None)]:
        found = collect(dataset, start, stop)
        np.testing.assert_array_equal(found.vectors, X[start:stop])
        assert found.ids == (None if name in forms.VECTORS_ONLY else IDS[start:stop] or None)
        if name in forms.WITH_METADATA and start < COUNT:
            found.metadata.pop("index", None)
            assert found.metadata == {"label": LABELS[start:stop], "text": TEXTS[start:stop]}


def test_wide_parquet_read_a_few_columns_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("adadist.readers.table.vectors.BLOCK_ROWS", 4)
    monkeypatch.setattr(parquet, "_COLUMNS_AT_ONCE", 2)
    monkeypatch.setattr(parquet, "_LARGE_GROUP_BYTES", 0)
    forms.wide().astype({"text": "category"}).to_parquet(tmp_path / "a.parquet", row_group_size=10)
    dataset = read(tmp_path / "a.parquet")
    for start, stop in [(0, None), (3, 5), (5, 21), (10, 20), (19, 99)]:
        found = collect(dataset, start, stop)
        np.testing.assert_array_equal(found.vectors, X[start:stop])
        assert (found.ids, found.metadata["text"]) == (IDS[start:stop], TEXTS[start:stop])


# Plain text that ends within its last number is a valid file.
@pytest.mark.parametrize("name", [name for name in FORMS if not name.endswith((".csv", ".tsv", ".txt"))])
def test_a_cut_off_file_is_refused_by_name(tmp_path, name):
    path = written(tmp_path, name)
    content = path.read_bytes()
    for size in (len(content) // 9, len(content) // 2 | 1, len(content) - 13):
        if content[size - 1 : size + 1].strip(b"\n") != content[size - 1 : size + 1]:
            size -= 3
        with pytest.raises(InputError, match=name):
            load(path, content[:size])


@pytest.mark.parametrize(
    "name", ["f8be.npy", "fortran.npy", "a.fvecs", "wide.csv", "records.json", "glove.txt"]
)
def test_damaged_gzip_is_refused(tmp_path, name):
    content = gzip.compress(written(tmp_path, name).read_bytes())
    for damaged in (content[:-20], content[:-8] + bytes(4) + content[-4:]):
        with pytest.raises(InputError, match="cut off or damaged"):
            load(tmp_path / f"{name}.gz", damaged)


@pytest.mark.parametrize("name", ["f8be.npy", "images-idx3-ubyte", "a.fvecs", "a.fbin", "word2vec.bin"])
def test_a_cut_off_binary_file_names_the_row(tmp_path, name):
    path = written(tmp_path, name)
    with pytest.raises(InputError, match=f"row {COUNT - 1}"):
        load(path, path.read_bytes()[:-3])


def test_arrays_appended_to_one_file_are_not_dropped(tmp_path):
    content = written(tmp_path, "u1.npy").read_bytes() * 2
    for name, data in [("twice.npy", content), ("twice.npy.gz", gzip.compress(content))]:
        with pytest.raises(InputError, match="goes on after"):
            load(tmp_path / name, data)


def test_a_vecs_row_of_another_length_is_named(tmp_path):
    content = bytearray(written(tmp_path, "a.fvecs").read_bytes())
    content[28 * 3] = 5
    with pytest.raises(InputError, match="row 3: the vector has 5 numbers"):
        load(tmp_path / "a.fvecs", bytes(content))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[1.0], None], dtype=object), "never loaded"),
        (np.ones(5), "1-D list of 5 numbers"),
        (np.ones((0, 5)), "empty"),
        (np.ones((5, 0)), "empty"),
        (np.ones((2, 2), complex), "complex"),
        (np.array([["a", "b"]]), "text"),
        (np.float32(1), "no array"),
        (np.array([[1, 2], [3, np.nan]]), r"a\.npy, row 1: coordinate 1 is NaN"),
        (np.array([[1, 2], [1e39, 3]]), "row 1: coordinate 0 is 1e.39, too large"),
    ],
)
def test_arrays_that_are_not_vectors(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.npy")


def test_a_query_may_be_one_dimensional(tmp_path):
    np.save(tmp_path / "q.npy", X[0])
    np.savetxt(tmp_path / "q.txt", X[0])
    (tmp_path / "q.json").write_text(str(X[0].tolist()))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(load(path, allow_1d=True).vectors, X[:1])


def test_several_arrays_need_a_choice(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, left=X, right=X + 1, notes=np.array([None] * COUNT))
    with (
        pytest.warns(InputWarning, match="'notes'.*left out"),
        pytest.raises(InputError, match=r"'left' \(23, 6\), 'right'.*--vector-column"),
    ):
        read(path)
    with pytest.warns(InputWarning):
        np.testing.assert_array_equal(load(path, vector_column="right").vectors, X + 1)


@pytest.mark.parametrize(
    ("ids", "id_column", "message"),
    [(IDS[1:], None, "has shape"), (np.array(IDS, object), "ids", "never loaded")],
)
def test_unusable_ids_in_an_archive_are_not_passed_over(tmp_path, ids, id_column, message):
    np.savez(tmp_path / "a.npz", vectors=X, ids=ids)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz", id_column=id_column)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.pkl", pickle.dumps([[1.0]]), "pickle"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(20), "damaged"),
        ("a.dat", bytes(range(256)), "--format"),
        ("a.csv", b"", "empty"),
        ("a.csv", b"\n\n", "empty"),
        ("a.csv", b"id,x0,x1\n", "no rows"),
        ("a.json", b"[]", "empty"),
    ],
)
def test_other_files_get_a_cure(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path / name, content)


def test_a_format_can_be_stated(tmp_path):
    content = written(tmp_path, "a.fbin").read_bytes()
    np.testing.assert_array_equal(load(tmp_path / "base.dat", content, format="fbin").vectors, X)
    with pytest.raises(InputError, match="unknown format"):
        read(tmp_path / "base.dat", format="docx")


@pytest.mark.parametrize(
    ("name", "library"),
    [("list.parquet", "pyarrow"), ("ann.hdf5", "h5py"), ("f16.safetensors", "safetensors")],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, library):
    path = written(tmp_path, name)
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, "adadist.readers.formats.arrow", raising=False)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[formats\]"'):
        read(path)


def test_the_plain_formats_import_no_extra(tmp_path):
    paths = [
        written(tmp_path, name) for name in ("f2.npy", "a.fvecs", "wide.csv", "records.json", "glove.txt")
    ]
    script = (
        "import sys; from adadist.readers import read\n"
        "assert all(len(next(read(path).blocks()).vectors) == 23 for path in sys.argv[1:])\n"
        "assert not {'pyarrow', 'h5py', 'safetensors', 'pandas', 'polars', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, *paths], check=True)
