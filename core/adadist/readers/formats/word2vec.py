"""word2vec and GloVe: a word and its numbers on each line, with or without the line "count dimension"."""

import itertools
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

import numpy as np

from adadist.common.errors import InputError
from adadist.readers.formats.source import Source
from adadist.readers.formats.text import Record, Text, TextTable
from adadist.readers.table.base import Batch, Column, Layout, Options, Table
from adadist.readers.table.number_text import number_in, parse_rows
from adadist.readers.table.vectors import Locate, ragged, shifted, spans

_HEADER = re.compile(r"\s*([0-9]+)[ \t]+([0-9]+)\s*")
_GAP = re.compile(r"[ \t]+")  # not any white space: a word may be, or hold, a no-break space
BINARY_HEADER = re.compile(rb"([0-9]+) ([0-9]+)\n")


def _lines(text: Text) -> Generator[Record, None, None]:
    with closing(text.lines()) as lines:
        for number, line in enumerate(lines, 1):
            if line := line.rstrip(" \t\n"):
                yield number, line


def _first_lines(text: Text) -> list[str]:
    with closing(_lines(text)) as lines:
        return [line.lstrip(" \t") for _, line in itertools.islice(lines, 30)]


def _declared_shape(lines: Sequence[str]) -> tuple[int, int] | None:
    """The header's count and dimension, if the first line is one and not a row of two numbers."""
    header = _HEADER.fullmatch(lines[0]) if lines else None
    if header is None or len(lines) < 2:
        return None
    cells = _GAP.split(lines[1])
    is_header = len(cells) > 2 or (int(header[2]) == 1 and number_in(cells[0]) is None)
    return (int(header[1]), int(header[2])) if is_header else None


def looks_like_word2vec(text: Text) -> bool:
    lines = _first_lines(text)
    if _declared_shape(lines):
        return True
    rows = [_GAP.split(line) for line in lines if "\t" not in line]
    fitting = [
        row
        for row in rows
        if len(row) > 1 and 2 * sum(number_in(it) is not None for it in row[1:]) >= len(row)
    ]
    # A header of names, or numbers alone, make it a table.
    if not fitting or fitting[0] is not rows[0] or 2 * len(fitting) <= len(lines):
        return False
    is_table = all(re.search(r".[,;]", row[0]) for row in fitting) or any(
        row[1].endswith(",") for row in fitting
    )
    ends_in_text = 2 * sum(number_in(row[-1]) is None for row in fitting) > len(fitting)
    return not is_table and not ends_in_text and any(number_in(row[0]) is None for row in fitting)


def _columns(dimension: int) -> list[Column]:
    return [Column("word", "other", ["word"]), Column("vector", "list", [np.zeros(dimension)])]


class Word2VecTable(TextTable):
    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(Text(source, options.encoding, of_words=True), "GloVe text")
        lines = _first_lines(self._text)
        if not lines:
            raise InputError(f"{self.name} is empty: an index needs at least one vector")
        self._declared_count = None
        self._dimension = len(_GAP.split(lines[0])) - 1
        if declared := _declared_shape(lines):
            self.format = "word2vec text"
            lines = lines[1:]
            self._declared_count, self._dimension = declared
        if not 0 < self._dimension <= 1 << 24:
            raise InputError(f"{self.name} does not hold a word and its numbers on each line. Check --format")
        self._row_characters = sum(len(line) + 1 for line in lines) / len(lines)
        self.columns = _columns(self._dimension)

    def estimated_count(self) -> int:
        return (
            min(self._declared_count, 2 * super().estimated_count())
            if self._declared_count
            else super().estimated_count()
        )

    def _records(self) -> Generator[Record, None, None]:
        count = 0
        with closing(_lines(self._text)) as lines:
            for record in itertools.islice(lines, self._declared_count is not None, None):
                count += 1
                yield record
        if self._declared_count not in (None, count):
            raise InputError(
                f"{self.name}, row {count}: the file ends, "
                f"but its first line promises {self._declared_count} vectors. "
                "It may be cut off; if you changed it on purpose, correct or remove the first line"
            )

    def _parse(self, rows: Sequence[str], layout: Layout, locate: Locate) -> Batch:
        words = []
        texts = []
        for position, row in enumerate(rows):
            word, _, numbers = row.partition(" ")
            if not word or numbers.count(" ") != self._dimension - 1 or "\t" in row:
                word, numbers = self._split_irregular(row, locate, position)
            words.append(word)
            texts.append(numbers)
        block = (
            parse_rows(texts, None, self._dimension, locate, lenient=layout.lenient)
            if layout.vector
            else None
        )
        return Batch(len(rows), block, {"word": words}, locate)

    def _split_irregular(self, row: str, locate: Locate, position: int) -> tuple[str, str]:
        """GloVe has words with spaces, such as ". . ."; one that ends in a number is a row too long."""
        cells = _GAP.split(row.lstrip(" \t"))
        indent = len(row) - len(row.lstrip(" \t"))
        if indent > 1 and len(cells) == self._dimension and number_in(cells[0]) is not None:
            return row[: indent - 1], " ".join(cells)  # the word is white space
        word, numbers = cells[: -self._dimension], cells[-self._dimension :]
        if not word or (len(word) > 1 and number_in(word[-1]) is not None):
            raise ragged(locate(position), len(cells) - 1, self._dimension)
        return " ".join(word), " ".join(numbers)


class BinaryWord2VecTable(Table):
    """word2vec's binary form: the header line, then each word, a space and its float32 numbers."""

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source.name, "word2vec binary")
        header = BINARY_HEADER.match(source.head(64))
        if header is None or not 0 < int(header[2]) <= 1 << 24:
            raise source.damaged("it does not begin with a count and a dimension")
        self._source = source
        self._encoding = options.encoding or "utf-8"
        self._count = int(header[1])
        self._dimension = int(header[2])
        self.columns = _columns(self._dimension)

    def count(self) -> int:
        return self._count

    def _entries(self) -> Generator[tuple[str, bytes], None, None]:
        with self._source.open() as stream:
            stream.readline()
            for row in range(self._count):
                word = b"".join(itertools.islice(iter(lambda: stream.read(1) or b" ", b" "), 1 << 16))
                numbers = stream.read(4 * self._dimension)
                if len(numbers) < 4 * self._dimension:
                    raise self._source.damaged(f"it ends at row {row} of {self._count}")
                if row == self._count - 1 and stream.read(16).strip():
                    raise self._source.damaged(f"it goes on after the {self._count} vectors that it promises")
                yield word.lstrip(b"\n").decode(self._encoding, "backslashreplace"), numbers

    def batches(self, layout: Layout, start: int, stop: int | None) -> Iterator[Batch]:
        with closing(self._entries()) as entries:
            wanted = itertools.islice(entries, start, None)
            for first, last in spans(start, stop, self._count, self._dimension):
                words, rows = zip(*itertools.islice(wanted, last - first), strict=True)
                block = np.frombuffer(bytearray().join(rows), "<f4").reshape(len(rows), -1)
                yield Batch(len(rows), block, {"word": words}, shifted(self.locate, first))
