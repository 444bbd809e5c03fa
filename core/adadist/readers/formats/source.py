"""A file's bytes, whether or not they are compressed."""

import bz2
import gzip
import io
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from adadist.common.errors import AdadistError, InputError

_COMPRESSIONS = {b"\x1f\x8b\x08": "gzip", b"BZh91AY": "bzip2", b"\xfd7zXZ\x00": "xz"}
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


@dataclass(frozen=True)
class Source:
    """`name` is the path as the user typed it; `member` is a file inside a zip archive.

    `content` stands in for the file's bytes, where they were unpacked or converted already.
    """

    path: Path
    name: str
    compression: str | None = None
    member: str | None = None
    content: bytes | None = None

    @classmethod
    def at(cls, path: Path) -> "Source":
        name = str(path) if str(path).isprintable() else ascii(str(path))
        if not path.exists():
            raise InputError(f"{name} does not exist. Check the path")
        if not path.is_file():
            raise InputError(
                f"{name} is not a regular file, and is read more than once. Save it to a file first"
            )
        head = cls(path, name).head(8)
        if head.startswith(b"BZh") and head[4:7] == b"1AY":
            head = b"BZh91AY"  # the fourth byte is the compression level
        compression = next((kind for magic, kind in _COMPRESSIONS.items() if head.startswith(magic)), None)
        return cls(path.absolute(), name, compression)

    @property
    def is_plain(self) -> bool:
        return self.compression is None and self.member is None and self.content is None

    @property
    def suffix(self) -> str:
        """The extension that names the format, in lower case."""
        path = Path(self.member or self.path.name.lower())
        return (Path(path.stem) if path.suffix in (".gz", ".gzip", ".bz2", ".xz") else path).suffix.lower()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self._open() as (stream, _):
            yield stream

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        try:
            with ExitStack() as stack:
                file = self.path.open("rb") if self.content is None else io.BytesIO(self.content)
                raw: IO[bytes] = stack.enter_context(file)
                stream = raw
                if self.compression is not None:
                    stream = stack.enter_context(_OPENERS[self.compression](raw))
                if self.member is None:
                    yield stream, raw
                else:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    yield stack.enter_context(self._open_member(archive, self.member)), raw
        except AdadistError:
            raise
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
            raise self.damaged(error) from None
        except OSError as error:
            raise InputError(f"{self.name} cannot be read: {error.strerror or error}") from None

    def _open_member(self, archive: zipfile.ZipFile, member: str) -> IO[bytes]:
        try:
            return archive.open(member)
        except NotImplementedError:
            raise InputError(
                f"{self.name} is a zip archive with a compression that Python cannot read, such as "
                "Deflate64. Unpack it first, with unzip or 7-Zip"
            ) from None

    def damaged(self, cause: object) -> InputError:
        detail = " ".join(str(cause).split())[:200]
        return InputError(f"{self.name} is cut off or damaged ({detail}). Copy or export it again")

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def size(self) -> int:
        """The exact number of bytes. Costs a pass if the file is compressed."""
        with self.open() as stream:
            return stream.seek(0, 2)

    def estimated_size(self) -> int:
        total = self.path.stat().st_size if self.content is None else len(self.content)
        if self.is_plain:
            return total
        with self._open() as (stream, raw):
            unpacked = len(stream.read(1 << 23))
            return unpacked if unpacked < 1 << 23 else unpacked * total // raw.tell()

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """A path for libraries that need random access: a temporary copy, if the file is compressed."""
        if self.is_plain:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="adadist-") as folder:
            copy = Path(folder, "unpacked")
            with self.open() as stream, copy.open("wb") as out:
                shutil.copyfileobj(stream, out, 1 << 20)
            yield copy
