"""Which format a file has, by its first bytes and then by its name, and the reader for each."""

import glob
import importlib
import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.readers.formats.raw import BIN_TYPES, IDX_TYPES, VECS_TYPES
from adadist.readers.formats.source import Source
from adadist.readers.formats.text import Text, marked_encoding
from adadist.readers.formats.word2vec import BINARY_HEADER, looks_like_word2vec
from adadist.readers.table.base import Options, Table, listed

PathLike = str | os.PathLike[str]

# "module.reader" within this package. Imported on first use, as some need an extra.
_READERS = {
    "npy": "numpy.open_npy",
    "npz": "numpy.open_npz",
    "idx": "raw.open_idx",
    **dict.fromkeys(VECS_TYPES, "raw.open_vecs"),
    **dict.fromkeys(BIN_TYPES, "raw.open_bin"),
    "hdf5": "hdf5.open_hdf5",
    "safetensors": "safetensors.open_safetensors",
    "parquet": "arrow.ArrowTable",
    "arrow": "arrow.ArrowTable",
    "json": "json.JsonTable",
    "csv": "csv.DelimitedTable",
    "word2vec": "word2vec.Word2VecTable",
    "word2vec-binary": "word2vec.BinaryWord2VecTable",
}
_ALIASES = {"tsv": "csv", "jsonl": "json", "ndjson": "json", "glove": "word2vec", "vec": "word2vec"}
_ALIASES |= {"h5": "hdf5", "feather": "arrow", "ipc": "arrow", "arrows": "arrow", "pq": "parquet"}
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n": "hdf5",
    b"PAR1\x15": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
}
_PICKLE = (
    "is a pickle, which could run code and is never loaded. Save the vectors with numpy.save or as Parquet"
)
_SPREADSHEET = "is a spreadsheet workbook. Save the sheet as CSV"
_UNSUPPORTED = {
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run: git lfs pull",
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"\x28\xb5\x2f\xfd": "is compressed with Zstandard. Unpack it first: zstd -d",
    b"SQLite format 3": "is an SQLite database. Export the table as CSV or Parquet",
    b"<!DOCTYPE html": "is a web page, not the data. Download the file itself",
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), _PICKLE),
}


def expand(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """Files in the order given. A folder or a pattern stands for its files, part2 before part10."""
    files: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if path.is_dir():
            files += _data_files(path)
        elif not path.exists() and (matches := glob.glob(str(path))):
            files += sorted(map(Path, matches), key=_natural)
        else:
            files.append(path)
    if not files:
        raise InputError("no input file was given")
    return files


def _natural(path: Path) -> list[str | int]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _data_files(folder: Path) -> list[Path]:
    by_format: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir(), key=_natural):
        suffix = Source(path, "").suffix[1:]
        kind = _ALIASES.get(suffix, suffix)
        is_note = path.name in ("dataset_info.json", "state.json", "dataset_dict.json", "config.json")
        if (
            kind in _READERS
            and path.is_file()
            and not path.name.startswith((".", "_", "cache-"))
            and not is_note
        ):
            by_format.setdefault(kind, []).append(path)
    if len(by_format) != 1:
        found = (
            f"files of several formats ({', '.join(by_format)})" if by_format else "no file of a known format"
        )
        raise InputError(f"the folder {shown(str(folder))} holds {found}. Name the files themselves")
    return next(iter(by_format.values()))


def open_table(source: Source, options: Options) -> Table:
    source = _inside_archive(source)
    if not source.head(1):
        raise InputError(f"{source.name} is empty (0 bytes). Copy or export it again")
    stated = detect(source, options) if options.format is None else options.format.lower().lstrip(".")
    kind = _ALIASES.get(stated, stated)
    if kind not in _READERS:
        raise InputError(f"unknown format {shown(options.format)}. Choose from {', '.join(_READERS)}")
    module, reader = _READERS[kind].split(".")
    table: Table = getattr(importlib.import_module(f"{__package__}.{module}"), reader)(
        source, replace(options, format=kind)
    )
    if source.compression is not None:
        table.notes.append(source.compression)
    return table


def _inside_archive(source: Source) -> Source:
    """The one file in a zip archive; an .npz, or any other file, as it is."""
    if source.member is not None or source.head(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
        return source
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [
            it for it in archive.infolist() if not it.is_dir() and not it.filename.startswith("__MACOSX")
        ]
    names = [member.filename for member in members]
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{source.name} is encrypted. Unpack it first")
    if all(name.endswith(".npy") for name in names):
        return source
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError(f"{source.name} {_SPREADSHEET}")
    if any(name.endswith("data.pkl") for name in names):
        raise InputError(f"{source.name} {_PICKLE}")
    if len(names) > 1:
        raise InputError(f"{source.name} is an archive of several files: {listed(names)}. Unpack it first")
    return replace(source, member=names[0])


def detect(source: Source, options: Options) -> str:
    head = source.head(4096)
    suffix = source.suffix[1:]
    named = _ALIASES.get(suffix, suffix)
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            return kind
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    for magic, refusal in _UNSUPPORTED.items():
        # A count or a length at the start of these formats may look like any short signature.
        if head.startswith(magic) and (
            len(magic) > 8 or named not in (*VECS_TYPES, *BIN_TYPES, "safetensors")
        ):
            raise InputError(f"{source.name} {refusal}")
    if named in _READERS and named not in ("json", "csv", "word2vec"):
        return named
    if len(head) > 3 and head[:2] == b"\0\0" and head[2] in IDX_TYPES:
        return "idx"
    if head[5:10] == b'\0\0\0{"':
        return "safetensors"
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", head))
    if BINARY_HEADER.match(head) and (controls or (suffix == "bin" and not head.isascii())):
        return "word2vec-binary"
    if controls > 2 + len(head) // 50 and not marked_encoding(head) and options.encoding is None:
        raise InputError(
            f"{source.name} is in no format that adadist knows. If only its name is unusual, pass --format "
            f"with one of {', '.join(_READERS)}"
        )
    return _text_format(Text(source, options.encoding), head, named, options)


def _text_format(text: Text, head: bytes, named: str, options: Options) -> str:
    start = head.decode(text.encoding, "ignore").lstrip("\ufeff \t\r\n")
    if named == "json":
        return "json"
    if options.delimiter is not None or options.header is not None:
        return "csv"
    if named != "csv" and re.match(r'\{\s*"|\[\s*[\[{"]|\[\s*[-+.\deE]+\s*[,\]]', start):
        return "json"
    return "word2vec" if looks_like_word2vec(text) else "csv"
