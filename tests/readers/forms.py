"""One small data set, and a writer for each form of it, by that format's own library where there is one."""

import json
import struct

import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy
import scipy.sparse

COUNT, DIMENSION = 23, 6
# Whole numbers below 128 are exact in every type, bfloat16 and int8 included.
X = np.random.default_rng(0).integers(0, 128, (COUNT, DIMENSION)).astype(np.float32)
IDS = ["007", "9007199254740993", *(f"é{row}" for row in range(2, COUNT))]
LABELS = [row % 3 for row in range(COUNT)]
TEXTS = [f'line one, "quoted"\nline {row}' for row in range(COUNT)]
COLUMNS = {"id": IDS, "label": LABELS, "text": TEXTS}
RECORDS = [
    {"id": i, "label": label, "text": text, "embedding": x}
    for i, label, text, x in zip(IDS, LABELS, TEXTS, X.tolist(), strict=True)
]


def wide():
    return pd.DataFrame(COLUMNS | {f"x{j}": X[:, j] for j in range(DIMENSION)})


def packed(cells=None):
    return pd.DataFrame(COLUMNS | {"embedding": X.tolist() if cells is None else cells})


def arrow(kind):
    return pa.table(COLUMNS | {"embedding": pa.array(X.tolist(), kind)})


def write_ipc(opener, table):
    def write(path):
        with opener(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=5)

    return write


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.attrs["distance"] = "euclidean"
        for name, array in arrays.items():
            file[name] = array


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


def binary(content):
    return lambda path: path.write_bytes(content)


def json_lines(values):
    return text("".join(json.dumps(value) + "\n" for value in values))


def vecs(dtype):
    return binary(b"".join(struct.pack("<i", DIMENSION) + row.astype(dtype).tobytes() for row in X))


def counted(dtype):
    return binary(struct.pack("<II", *X.shape) + X.astype(dtype).tobytes())


def tensors(dtype):
    return lambda path: safetensors.numpy.save_file({"embedding.weight": X.astype(dtype)}, path)


def structured():
    records = np.empty(COUNT, [("id", "U20"), ("label", "i2"), ("text", "U40"), ("v", "f4", DIMENSION)])
    records["id"], records["label"], records["text"], records["v"] = IDS, LABELS, TEXTS, X
    return records


def pinecone(record):
    fields = {"label": record["label"], "text": record["text"]}
    return {"id": record["id"], "values": record["embedding"], "metadata": fields}


WORDS = "".join(f"{word} {' '.join(map(str, row))}\n" for word, row in zip(IDS, X, strict=True))
BINARY_WORDS = b"".join(
    word.encode() + b" " + row.tobytes() + b"\n" for word, row in zip(IDS, X, strict=True)
)
ANSWER = [{"object": "embedding", "index": row, "embedding": x} for row, x in enumerate(X.tolist())]
TENSOR = pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(COUNT, 2, 3))

VECTORS_ONLY = {
    **{
        f"{t[1:]}{'be' * (t[0] == '>')}.npy": lambda p, t=t: np.save(p, X.astype(t))
        for t in ("<f2", ">f8", ">i4", "|u1")
    },
    "fortran.npy": lambda p: np.save(p, np.asfortranarray(X)),
    "images.npy": lambda p: np.save(p, np.asfortranarray(X.reshape(COUNT, 2, 3))),
    "plain.npz": lambda p: np.savez(p, X),
    "keras.npz": lambda p: np.savez_compressed(p, x_train=np.asfortranarray(X), y_train=LABELS, x_test=X[:3]),
    "sparse.npz": lambda p: scipy.sparse.save_npz(p, scipy.sparse.csc_array(X)),
    "images-idx3-ubyte": binary(struct.pack(">4B3I", 0, 0, 8, 3, COUNT, 2, 3) + X.astype("u1").tobytes()),
    "floats.idx": binary(struct.pack(">4B2I", 0, 0, 13, 2, *X.shape) + X.astype(">f4").tobytes()),
    "a.fvecs": vecs("<f4"),
    "a.bvecs": vecs("u1"),
    "a.ivecs": vecs("<i4"),
    "a.fbin": counted("<f4"),
    "a.u8bin": counted("u1"),
    "a.i8bin": counted("i1"),
    "ann.hdf5": lambda p: write_hdf5(
        p, train=X, test=X[:4], neighbors=np.ones((4, 9)), distances=np.ones((4, 9))
    ),
    "f32.safetensors": tensors(np.float32),
    "f16.safetensors": tensors(np.float16),
    "bf16.safetensors": tensors(ml_dtypes.bfloat16),
    "numbered.parquet": lambda p: pd.DataFrame(X).rename(columns=str).to_parquet(p),
    "polars-numbered.parquet": lambda p: pl.DataFrame(X).write_parquet(p),
    "spark.parquet": lambda p: pq.write_table(
        pa.table({"features": [{"type": 1, "values": x} for x in X]}), p
    ),
    "rows.json": text(json.dumps(X.tolist(), indent=1)),
    "rows.jsonl": json_lines(X.tolist()),
    "numbered.json": lambda p: pd.DataFrame(X).to_json(p),
    "answer.json": text(json.dumps({"object": "list", "data": ANSWER, "usage": {"total_tokens": 9}})),
    "answers.jsonl": json_lines({"object": "list", "data": part} for part in (ANSWER[:1], ANSWER[1:])),
    "savetxt.txt": lambda p: np.savetxt(p, X),
    "savetxt.csv": lambda p: np.savetxt(p, X, delimiter=",", header="a1,a2,a3,a4,a5,a6"),
    "savetxt-header.txt": lambda p: np.savetxt(p, X, header="a1 a2 a3 a4 a5 a6"),
    "projector.tsv": lambda p: np.savetxt(p, X, delimiter="\t", fmt="%d"),
    "numbered.csv": lambda p: pd.DataFrame(X).to_csv(p, index=False),
    "numbered-with-index.csv": lambda p: pd.DataFrame(X).to_csv(p),
    "one-column.csv": lambda p: pd.DataFrame({"e": X.tolist()}).to_csv(p, index=False),
}

WITH_IDS = {
    "glove.txt": text(WORDS),
    "word2vec.vec": text(f"{COUNT} {DIMENSION}\n" + WORDS.replace("\n", " \n")),
    "word2vec.bin": binary(f"{COUNT} {DIMENSION}\n".encode() + BINARY_WORDS),
    "by-id.json": text(json.dumps(dict(zip(IDS, X.tolist(), strict=True)))),
    "pairs.json": text(json.dumps(list(zip(IDS, X.tolist(), strict=True)))),
    "index.csv": lambda p: pd.DataFrame(X, index=IDS).to_csv(p),
    "index-no-header.csv": lambda p: pd.DataFrame(X, index=IDS).to_csv(p, header=False),
    "r.csv": lambda p: pd.DataFrame(X, index=IDS).add_prefix("V").to_csv(p, index_label=False),
    "index.parquet": lambda p: pd.DataFrame(X, index=IDS).rename(columns=str).to_parquet(p),
    "batch.jsonl": json_lines(
        {"id": f"request{row}", "custom_id": IDS[row], "response": {"body": {"data": [ANSWER[row]]}}}
        for row in range(COUNT)
    ),
}

WITH_METADATA = {
    "named.npz": lambda p: np.savez(p, embeddings=X, **COLUMNS),
    "records.npy": lambda p: np.save(p, structured()),
    "named.h5": lambda p: write_hdf5(p, vectors=X, **COLUMNS),
    "list.parquet": lambda p: pq.write_table(arrow(pa.list_(pa.float32())), p, row_group_size=5),
    "large.parquet": lambda p: pq.write_table(arrow(pa.large_list(pa.float64())), p),
    "fixed.parquet": lambda p: pq.write_table(arrow(pa.list_(pa.float32(), DIMENSION)), p),
    "tensor.parquet": lambda p: pq.write_table(pa.table(COLUMNS | {"image": TENSOR}), p),
    "wide.parquet": lambda p: wide().set_index("id").to_parquet(p),
    "strings.parquet": lambda p: packed(list(map(str, X.tolist()))).to_parquet(p),
    "polars.parquet": lambda p: pl.DataFrame(COLUMNS | {"embedding": X}).write_parquet(p),
    "file.arrow": write_ipc(pa.ipc.new_file, arrow(pa.list_(pa.float32()))),
    "stream.arrow": write_ipc(pa.ipc.new_stream, arrow(pa.list_(pa.float32(), DIMENSION))),
    "pandas.feather": lambda p: wide().astype({"text": "category"}).to_feather(p),
    "polars.arrow": lambda p: pl.DataFrame(RECORDS).write_ipc(p),
    "records.json": text(json.dumps(RECORDS, indent=2)),
    "records.jsonl": json_lines(RECORDS),
    "lines.json": lambda p: packed().to_json(p, orient="records", lines=True),
    "polars.ndjson": lambda p: pl.DataFrame(RECORDS).write_ndjson(p),
    "indented.jsonl": text("\n".join(json.dumps(record, indent=1) for record in RECORDS)),
    **{
        f"{frame.__name__}-{orient}.json": lambda p, frame=frame, orient=orient: frame().to_json(
            p, orient=orient
        )
        for frame in (packed, wide)
        for orient in ("columns", "index", "split", "table", "records")
    },
    "columns.json": text(json.dumps(COLUMNS | {"embeddings": X.tolist(), "model": "m"})),
    "pinecone.json": text(json.dumps({"namespace": "n", "vectors": list(map(pinecone, RECORDS))})),
    "wide.csv": lambda p: wide().to_csv(p, index=False),
    "wide-with-index.csv": lambda p: wide().to_csv(p),
    "wide.tsv": lambda p: wide().to_csv(p, sep="\t", index=False),
    "wide.csv.zip": lambda p: wide().to_csv(p, index=False),
    "wide.csv.bz2": lambda p: wide().to_csv(p, index=False),
    "wide.csv.xz": lambda p: wide().to_csv(p, index=False),
    "german.csv": lambda p: wide().to_csv(p, sep=";", decimal=",", index=False, encoding="utf-8-sig"),
    "polars.csv": lambda p: pl.from_pandas(wide()).write_csv(p),
    "lists.csv": lambda p: packed().to_csv(p, index=False),
    "lists.tsv": lambda p: packed().to_csv(p, sep="\t", index=False, encoding="utf-16"),
    "printed-arrays.csv": lambda p: packed(list(X)).to_csv(p, index=False),
    "printed-scalars.csv": lambda p: packed([list(row) for row in X]).to_csv(p, index=False),
    "postgres.csv": lambda p: packed(["{" + ",".join(map(str, row)) + "}" for row in X]).to_csv(
        p, index=False
    ),
}

FORMS = VECTORS_ONLY | WITH_IDS | WITH_METADATA
