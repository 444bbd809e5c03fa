"""Text files: their encoding, and the part that every line-by-line format shares."""

import codecs
import io
import itertools
import re
from abc import abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

from adadist.common.errors import InputError
from adadist.common.input_warnings import warn
from adadist.common.messages import shown
from adadist.readers.formats.source import Source
from adadist.readers.table.base import Batch, Layout, Table
from adadist.readers.table.vectors import Locate, rows_per_block

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_CUT_CHARACTER = re.compile("[\udcc2-\udcf4][\udc80-\udcbf]{0,2}(?=[ \t][-+.0-9])")
_DECODED = re.compile("[\x80-\udc7f\udd00-\U0010ffff]")
# Western text has a few accented letters among plain ones; other scripts read as Windows-1252 do not.
_NOT_WESTERN = re.compile(
    "[^\x00-\x7fÀ-ÿŒœŠšŽž€£¥§©®™°±²³µ¼½¿¡ªº«»\u2018\u2019“”„…–—•·\xa0\xb4]|[À-ÿ]{3}|[^\x00-\x7f]{4}"
)
_BATCH_CHARACTERS = 1 << 24

Record = tuple[int, Any]
"""The line where a row starts (0 if it has none of its own), and the row in the format's own form."""


def marked_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows it."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2], head[1:200:2]
    if len(odd) > 1 and 0 not in even and odd.count(0) > 0.8 * len(odd):
        return "utf-16-le"
    if len(odd) > 1 and 0 not in odd and even.count(0) > 0.8 * len(even):
        return "utf-16-be"
    return None


def _escaped(cut: re.Match[str]) -> str:
    return cut[0].encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


class Text:
    def __init__(self, source: Source, encoding: str | None, of_words: bool = False) -> None:
        """In a list `of_words`, U+FEFF may be a word, and a word may have been cut within a character."""
        self.source = source
        self.of_words = of_words
        self._is_guess = encoding is None
        self._has_warned = False
        self.encoding = encoding or marked_encoding(source.head(200)) or "utf-8"
        try:
            "".encode(self.encoding)
        except LookupError:
            raise InputError(
                f"unknown encoding {shown(encoding)}. Try utf-8, cp1252, cp1251 or gbk"
            ) from None

    def lines(self, longest: int = -1) -> Generator[str, None, None]:
        """Lines ending in "\\n" whatever the file has; those over `longest` characters come in pieces."""
        is_utf8 = codecs.lookup(self.encoding).name == "utf-8"
        number = 1
        has_utf8 = False
        with self.source.open() as stream:
            try:
                with io.TextIOWrapper(
                    stream, self.encoding, "surrogateescape" if is_utf8 else "strict"
                ) as text:
                    while line := text.readline(longest):
                        if not line.isascii():
                            if number == 1 or not self.of_words:  # joined files have a mark each
                                line = line.removeprefix("\ufeff")
                            has_utf8 = has_utf8 or _DECODED.search(line) is not None
                            if self.of_words and has_utf8:
                                line = _CUT_CHARACTER.sub(_escaped, line)
                            line = self._repaired(line, number)
                        yield line
                        number += line.endswith("\n")
            except UnicodeError:
                raise self._undecodable(f"line {number} or soon after") from None
            except EOFError:
                raise self.source.damaged(f"it ends at line {number}") from None

    def _repaired(self, line: str, number: int) -> str:
        if not _UNDECODED.search(line):
            return line
        western = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        if not self._is_guess or _DECODED.search(line) or _NOT_WESTERN.search(western):
            raise self._undecodable(f"line {number}")
        if not self._has_warned:
            self._has_warned = True
            word = next(word for word in re.split(r'[ \t\n,;"]', western) if not word.isascii())
            warn(
                f"{self.source.name} is not UTF-8 and was read as Windows-1252, giving {shown(word)} "
                f"in line {number}. If that is wrong, pass --encoding"
            )
        return western

    def _undecodable(self, place: str) -> InputError:
        return InputError(
            f"{self.source.name}, {place}: the text is not valid {self.encoding.upper()}. "
            "Save the file as UTF-8, "
            "or name its code page with --encoding (such as cp1252, cp1251, gbk, cp932 or cp949)"
        )

    def estimated_characters(self) -> int:
        width = {"utf-16": 2, "utf-32": 4}.get(self.encoding[:6].lower(), 1)
        return self.source.estimated_size() // width


class TextTable(Table):
    """A format says how to cut its text into records, and how to parse a list of them."""

    def __init__(self, text: Text, format: str) -> None:
        super().__init__(text.source.name, format)
        self._text = text
        self._count: int | None = None
        self._row_characters = 1.0
        if text.encoding != "utf-8":
            self.notes.append(text.encoding.upper())

    @abstractmethod
    def _records(self) -> Generator[Record, None, None]:
        """Every row, parsed no further than it takes to find where it ends."""

    @abstractmethod
    def _parse(self, rows: Sequence[Any], layout: Layout, locate: Locate) -> Batch: ...

    def count(self) -> int:
        if self._count is None:
            self._count = sum(1 for _ in self._records())
        return self._count

    def estimated_count(self) -> int:
        if self._count is not None:
            return self._count
        return max(1, round(self._text.estimated_characters() / self._row_characters))

    def _place(self, line: int, row: int) -> str:
        return f"{self.name}, line {line} (row {row})" if line else f"{self.name}, row {row}"

    def locate(self, row: int) -> str:
        with closing(self._records()) as records:
            return self._place(next(itertools.islice(records, row, None), (0, None))[0], row)

    def batches(self, layout: Layout, start: int, stop: int | None) -> Iterator[Batch]:
        size = min(rows_per_block(layout.dimension), max(1, int(_BATCH_CHARACTERS / self._row_characters)))
        with closing(self._records()) as records:
            wanted = itertools.islice(records, start, stop)
            first = start
            while chunk := list(itertools.islice(wanted, size)):
                lines, rows = zip(*chunk, strict=True)
                yield self._parse(rows, layout, self._locator(lines, first))
                first += len(rows)
        if first > start and (stop is None or first < stop):
            self._count = first

    def _locator(self, lines: Sequence[int], first: int) -> Locate:
        return lambda row: self._place(lines[row], first + row)
