"""Text as people save it reads as the clean file does; what is broken or ambiguous is named."""

import json

import numpy as np
import pytest

from adadist import InputError
from adadist.readers import InputWarning, read
from tests.readers.reading import load

CLEAN = "id,note,x1,x2\n007,café,0.5,-1.25\nb,two words,1500.5,2\nc,3rd,2.5,0.125\n"
VECTORS = [[0.5, -1.25], [1500.5, 2], [2.5, 0.125]]
SEMICOLONS = CLEAN.replace(",", ";")

SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n") + ",,,\n",
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": '"'
    + SEMICOLONS.strip().replace(".", ",").replace(";", '","').replace("\n", '"\n"')
    + '"',
    "bars": CLEAN.replace(",", "|"),
    "a title": "Results, final\n\n" + CLEAN,
    "a padded title": "Results 2024,,,\n,,,\n" + CLEAN,
    "export details": "Exported,2024-01-02\nRows,3\nBy,me\nTool,x\n# 1,2\n" + CLEAN,
    "group names": "about,,position,\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "upper case": CLEAN.replace("id", "ID").replace("x", "X"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces round quotes": CLEAN.replace("two words", ' "two words" '),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "typographic minus": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it(tmp_path, form):
    found = load(tmp_path / "a.CSV", SAVED_AS[form])
    assert found.vectors.tolist() == VECTORS
    assert found.ids == ["007", "b", "c"]
    assert found.metadata == {"note": ["café", "two words", "3rd"]}


def test_western_text_in_a_windows_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="Windows-1252, giving 'café'"):
        assert load(tmp_path / "a.csv", CLEAN.encode("cp1252")).metadata["note"][0] == "café"


@pytest.mark.parametrize(("word", "encoding"), [("Привет", "cp1251"), ("你好", "gbk"), ("表ソ", "cp932")])
def test_other_code_pages_must_be_named(tmp_path, word, encoding):
    content = CLEAN.replace("café", word).encode(encoding)
    with pytest.raises(InputError, match=r"line 2: .*--encoding"):
        load(tmp_path / "a.csv", content)
    assert load(tmp_path / "a.csv", encoding=encoding).metadata["note"][0] == word


@pytest.mark.parametrize("good_rows", [0, 2, 1500], ids=["first", "in the sample", "after the sample"])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("z,1.5", "2 cells"),
        ("z,1.5,2.5,3.5", "4 cells"),
        ("z,,2.5", "'a' is empty"),
        ("z,1.5,NaN", "'b' is NaN"),
        ("z,1.5,inf", "'b' is infinite"),
        ("z,1e39,1.5", "too large"),
        ("z,n/a,1.5", "'n/a', not a plain number"),
        ("z,1_0,1.5", "not a plain number"),
        ('z,"1,234.5",1.5', "thousands separators"),
        (",1.5,2.5", "the id is empty"),
        ('z,"1.5,2.5', "not closed"),
    ],
)
def test_a_bad_row_stops_with_its_line(tmp_path, good_rows, row, message):
    good = [f"r{number},0.5,{number}.5" for number in range(good_rows + 3)]
    lines = ["id,a,b", *good[:good_rows], row, *good[good_rows:]]
    with pytest.raises(InputError, match=rf"a\.csv, line {good_rows + 2}\b.*{message}"):
        load(tmp_path / "a.csv", "\n".join(lines))


@pytest.mark.parametrize(
    "first", ["1.5,2.5", "1.5", "n/a,1.5,2.5", ",,1.5", "abc,1.5,2.5", "1.5,2.5,3.5,4.5"]
)
def test_a_bad_first_row_is_not_taken_for_a_title_or_a_header(tmp_path, first):
    with pytest.raises(InputError, match=r"line [12]"):
        load(tmp_path / "a.csv", first + "\n" + "0.5,1.5,2.5\n" * 4)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('"[1, 2]"', "has 2 numbers where the first has 3"),
        ('"[1, , 3]"', "coordinate 1 is empty"),
        ('"[1, None, 3]"', "'None'"),
        ("", "the vector is empty"),
        ("[1. ... 3.]", "shortened"),
    ],
)
def test_a_bad_list_cell(tmp_path, cell, message):
    with pytest.raises(InputError, match=rf"line 4 \(row 1\): .*{message}"):
        load(tmp_path / "a.csv", f'text,v\n"two\nlines","[1, 2, 3]"\nb,{cell}\nc,"[4, 5, 6]"\n')


def test_ambiguities_are_settled_by_option(tmp_path):
    with pytest.raises(InputError, match="--header or --no-header"):
        load(tmp_path / "a.csv", "0,1,2\n7,3,5\n")
    assert load(tmp_path / "a.csv", header=True).vectors.tolist() == [[7, 3, 5]]
    assert load(tmp_path / "a.csv", header=False).vectors.tolist() == [[0, 1, 2], [7, 3, 5]]
    with pytest.raises(InputError, match="--decimal ','"):
        load(tmp_path / "b.tsv", "x1\tx2\n1,250\t2,500\n")
    assert load(tmp_path / "b.tsv", decimal=",").vectors.tolist() == [[1.25, 2.5]]
    with pytest.raises(InputError, match=r"'1\.250', but the decimal mark"):
        load(tmp_path / "c.csv", "x1;x2\n1,5;2,5\n1.250;2,5\n")


@pytest.mark.parametrize("content", ["1,2,3\n.5,.25,.1\n", "sample,400,410,420\ns,0.5,0.25,0.1\n"])
def test_columns_named_by_numbers_are_not_taken_for_a_vector(tmp_path, content):
    with pytest.raises(InputError, match="--header or --no-header"):
        load(tmp_path / "a.csv", content)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "id,vec\na,[1,2,3]\n"),
        ("a.csv", 'id,vec\na,"1,2,3"\n'),
        ("a.csv", "id,embedding\na,1 2 3\n"),
        ("a.csv", "id,text,x1,x2,x3\na,x;1;2;3;4;5;6;7;8;9,1,2,3\n"),
        ("a.txt", "id x y z\na 1 2 3\n"),
        ("a.json", '{"id": ["a"], "embeddings": {"float": [[1, 2, 3]]}}'),
        ("a.jsonl", '{"_id": {"$oid": "a"}, "embedding": [1, 2, 3], "tags": ["x"]}'),
    ],
)
def test_one_row_written_by_hand_or_by_a_service(tmp_path, name, content):
    found = load(tmp_path / name, content)
    assert (found.ids, found.vectors.tolist()) == (["a"], [[1, 2, 3]])


def test_a_row_of_empty_cells_is_never_dropped_in_silence(tmp_path):
    for content in ("a,b\n0.5,1.5\n,\n2.5,3.5\n", 'a\n0.5\n""\n2.5\n'):
        with pytest.raises(InputError, match="line 3: every cell of the row is empty"):
            load(tmp_path / "a.csv", content)
    with pytest.warns(InputWarning, match="line 3: every cell"):
        assert load(tmp_path / "a.csv", CLEAN.replace("\nb", "\n,,,\nb")).vectors.tolist() == VECTORS


def test_a_title_above_a_table_without_a_header(tmp_path):
    with pytest.warns(InputWarning, match="taken for a title"):
        assert load(tmp_path / "a.csv", "Results,,\n,,\n0.5,1.5,2.5\n").vectors.tolist() == [[0.5, 1.5, 2.5]]


def test_a_column_of_numbers_and_text_is_pointed_out(tmp_path):
    with pytest.warns(InputWarning, match="'b' mixes numbers and text"):
        load(tmp_path / "a.csv", "a,c,b\n0.5,1.5,low\n1.5,2.5,0.5\n2.5,0.5,high\n")


def test_a_totals_row_is_pointed_out(tmp_path):
    with pytest.warns(InputWarning, match=r"line 5.*totals"):
        load(tmp_path / "a.csv", CLEAN + "Total,,1503.5,0.875\n")


def test_metadata_keeps_its_type(tmp_path):
    content = "n,zip,ok,w,vec\n1,01234,True,1.5,[1 2]\nNA,20000,false,,[3 4]\n9007199254740993,3,,2,[5 6]\n"
    assert json.dumps(load(tmp_path / "a.csv", content).metadata) == json.dumps(
        {
            "n": [1, None, 2**53 + 1],
            "zip": ["01234", "20000", "3"],
            "ok": [True, False, None],
            "w": [1.5, None, 2],
        }
    )


def test_tsv_with_quotation_marks_that_are_only_text(tmp_path):
    words = ['"', '"Hi" he said', '5"', "NA", "```"]
    found = load(tmp_path / "a.tsv", "".join(f"{word}\t0.5\t1.5\n" for word in words))
    assert found.ids == words


def test_glove_words_of_every_kind(tmp_path):
    words = ["the", ",", '"', ". . .", "1990", "nan", "#", "\xa0", "a\x85b", ";"]
    found = load(tmp_path / "glove.txt", "".join(f"{word} 0.5 {row}\n" for row, word in enumerate(words)))
    assert found.ids == words
    assert found.vectors[:, 1].tolist() == list(range(len(words)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a 1 2\nb 1 2 3\nc 1 2\n", r"line 2 \(row 1\): the vector has 3"),
        ("a 1 2\nb 1 2\nc 1", r"line 3 \(row 2\): the vector has 1"),
        ("3 2\na 1 2\nb 1 2\n", "promises 3 vectors"),
        ("1 2\na 1 2\nb 1 2\n", "promises 1 vectors"),
    ],
)
def test_bad_word_vectors(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.txt", content)


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize(
    ("record", "message"),
    [
        ('{"id": 2, "v": [1]}', "has 1 numbers"),
        ('{"id": 2, "v": [1, null]}', "coordinate 1 is missing"),
        ('{"id": 2, "v": [1, NaN]}', "coordinate 1 is NaN"),
        ('{"id": 2, "v": [1, "x"]}', "not a real number"),
        ('{"id": 2, "v": null}', "the vector is missing"),
        ('{"id": 2}', "the vector is missing"),
        ("7", "the vector is missing"),
        ('{"v": [1, 2]}', "the id is empty"),
        ('{"id": 2, "v": [1, 2}', "not valid JSON"),
    ],
)
def test_a_bad_json_record(tmp_path, as_array, record, message):
    records = ['{"id": 1, "v": [1, 2]}', record, '{"id": 3, "v": [3, 4]}']
    with pytest.raises(InputError, match=rf"a\.json, line 2\b.*{message}"):
        load(tmp_path / "a.json", "[" + ",\n".join(records) + "]" if as_array else "\n".join(records))


def test_json_ids_and_late_fields(tmp_path):
    records = [{"id": 2**70 + row, "v": [1, 2]} for row in range(1200)]
    records[-1] |= {"late": {"a": [1, float("nan")]}}
    found = load(tmp_path / "a.jsonl", "\n".join(map(json.dumps, records)))
    assert found.ids[1] == str(2**70 + 1)
    assert found.metadata == {"late": [None] * 1199 + [{"a": [1, None]}]}


def test_a_late_json_record_with_one_more_dimension(tmp_path):
    content = '{"x1": 0.5, "x2": 1.5}\n' * 1100 + '{"x1": 0.5, "x2": 1.5, "x3": 2.5}'
    with pytest.raises(InputError, match=r"line 1101 .*'x3'"):
        load(tmp_path / "a.jsonl", content)


def test_a_large_object_of_vectors(tmp_path):
    found = load(tmp_path / "a.json", json.dumps({f"w{row}": [row, 0.5] for row in range(2500)}))
    assert found.ids[-1] == "w2499"
    assert found.vectors[:, 0].tolist() == list(range(2500))


def random_text(rng, alphabet='ab ,;\t"\n\\é字😀[]{}0.'):
    return "t" + "".join(rng.choice(list(alphabet), rng.integers(12))) + "t"


def random_rows(rng):
    count, dimension = rng.integers(1, 60), rng.integers(2, 9)
    vectors = (rng.normal(size=(count, dimension)) * 10.0 ** rng.integers(-20, 3)).astype(np.float32)
    return vectors, [f"{row:03}" for row in range(count)], [random_text(rng) for _ in range(count)]


@pytest.mark.parametrize("seed", range(60))
def test_any_table_that_pandas_writes_comes_back(tmp_path, seed):
    import pandas as pd

    rng = np.random.default_rng(seed)
    vectors, ids, texts = random_rows(rng)
    numbers = (
        [("v", vectors.tolist())] if seed % 3 == 0 else [(f"d{j}", it) for j, it in enumerate(vectors.T)]
    )
    for column in [("id", ids), ("text", texts)]:
        numbers.insert(rng.integers(len(numbers) + 1), column)
    pd.DataFrame(dict(numbers)).to_csv(
        tmp_path / "a.csv",
        index=False,
        sep=rng.choice(list(",;\t|")).item(),
        decimal=rng.choice([".", ","]).item(),
        quoting=int(rng.integers(2)),
        lineterminator=rng.choice(["\n", "\r\n"]).item(),
        encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]).item(),
    )
    found = load(tmp_path / "a.csv")
    np.testing.assert_array_equal(found.vectors, vectors)
    assert (found.ids, found.metadata) == (ids, {"text": texts})


@pytest.mark.parametrize("seed", range(40))
def test_any_json_comes_back_wherever_its_pieces_are_cut(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    for module in ("json", "json_scanner"):
        monkeypatch.setattr(f"adadist.readers.formats.{module}.PIECE", int(rng.integers(1, 40)))
    vectors, ids, texts = random_rows(rng)
    records = [{"id": i, "text": t, "v": v} for i, t, v in zip(ids, texts, vectors.tolist(), strict=True)]
    document = records if seed % 2 else {"took": -12345.678e-9, "ok": True, "data": records, "n": 123456}
    content = json.dumps(document, indent=[None, 1, 2][seed % 3], ensure_ascii=bool(rng.integers(2)))
    found = load(tmp_path / "a.json", content)
    np.testing.assert_array_equal(found.vectors, vectors)
    assert (found.ids, found.metadata) == (ids, {"text": texts})
    with pytest.raises(InputError):
        load(tmp_path / "a.json", content[: rng.integers(len(content))])


@pytest.mark.parametrize("seed", range(20))
def test_any_word_vectors_come_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    vectors, _, _ = random_rows(rng)
    words = [random_text(rng, 'ab"é字#0.\xa0') + str(row) for row in range(len(vectors))]
    lines = [f"{word} {' '.join(map(str, row))}" for word, row in zip(words, vectors, strict=True)]
    header = ["{} {}".format(*vectors.shape)] * (seed % 2)
    found = load(tmp_path / "a.txt", rng.choice(["\n", " \n", "\r\n"]).item().join(header + lines))
    np.testing.assert_array_equal(found.vectors, vectors)
    assert found.ids == words


def test_a_long_file_is_counted_roughly_at_once(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.random.default_rng(0).normal(size=(5000, 3)), delimiter=",")
    dataset = read(tmp_path / "a.csv")
    assert dataset.estimated_count() == pytest.approx(5000, rel=0.05)
    assert dataset.count() == 5000
