"""Metadata from a file of its own, joined by id where both sides have one, else by position."""

import os
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from adadist.common import checks
from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.common.values import plain_list
from adadist.readers.formats.csv import DelimitedTable
from adadist.readers.formats.csv_dialect import WHOLE_LINE, QuotingError
from adadist.readers.formats.registry import PathLike, detect, open_table
from adadist.readers.formats.source import Source
from adadist.readers.formats.text import Text
from adadist.readers.schema import column_names
from adadist.readers.schema.layout import bulky_columns, choose_id
from adadist.readers.table.base import Layout, Options, Table, listed
from adadist.readers.table.values import id_list

Entry = tuple[str | None, tuple[Any, ...]]


class SideFile:
    """`FILE` gives all of a table's columns; `NAME=FILE` gives one column, under that name."""

    def __init__(self, spec: PathLike, options: Options) -> None:
        field, path = _split(spec)
        source = Source.at(path)
        self._source = source
        self._encoding = options.encoding
        own = Options(encoding=options.encoding)
        self.table = open_table(source, own) if field is None else _open_for_field(source, field, own)
        table = self.table
        is_bare = field is not None and len(table.columns) == 1
        if field is None and not table.has_names:
            raise InputError(
                f"{table.name} does not name its columns. Name the field: --metadata NAME={table.name}"
            )
        wanted = options.id_column
        if isinstance(wanted, str) and column_names.find(wanted, table.names) is None:
            wanted = None
        if is_bare:
            assert field is not None
            is_id = options.id_column is not False and (
                column_names.is_id(field) or field == options.id_column
            )
            self.id = table.names[0] if is_id else None
            self.fields = {} if is_id else {table.names[0]: field}
        else:
            self.id = choose_id(table, Options(id_column=wanted))
            unwanted = {self.id, *bulky_columns(table, ())}
            names = table.names if field is None else [column_names.require(field, table.names, table.name)]
            self.fields = {name: field or name for name in names if name not in unwanted}
        left_out = tuple(name for name in table.names if name != self.id and name not in self.fields)
        self._layout = Layout(id=self.id, left_out=left_out)
        table.columns = [replace(column, sample=()) for column in table.columns]

    def require_rows(self, count: int) -> None:
        """For a join by position. Blank lines in a list of values are nulls if only that makes it fit."""
        if self.table.count() == count:
            return
        if isinstance(self.table, DelimitedTable) and not self.table.has_names:
            options = Options(encoding=self._encoding, delimiter=WHOLE_LINE, keep_blank_lines=True)
            lines = DelimitedTable(self._source, options)
            surplus = (batch.others.values() for batch in lines.batches(Layout(), count, None))
            if lines.count() >= count and all(it is None for columns in surplus for it in chain(*columns)):
                self.table = lines
                return
        name = self.table.name
        cure = "It needs one row a vector, in the same order, or an id column that the vectors have too"
        if self.table.count() == count - 1 and self.table.has_names and len(self.table.columns) == 1:
            cure += f". If its first line is a value and no header, pass --metadata NAME={name}"
        raise InputError(f"{name} has {self.table.count()} rows for {count} vectors. {cure}")

    def entries(self, start: int = 0, stop: int | None = None) -> Generator[Entry, None, None]:
        """Each row's id and its fields' values."""
        for batch in self.table.batches(self._layout, start, stop):
            nulls = [None] * batch.size
            ids = nulls if self.id is None else id_list(batch.others.get(self.id, nulls), batch.locate)
            columns = [plain_list(batch.others.get(name, nulls)) for name in self.fields]
            for row_id, *values in zip(ids, *columns, strict=True):
                yield row_id, tuple(values)

    def by_id(self) -> dict[str | None, tuple[Any, ...]]:
        found: dict[str | None, tuple[Any, ...]] = {}
        for row, (row_id, values) in enumerate(self.entries()):
            if row_id in found:
                raise InputError(
                    f"{self.table.locate(row)}: the id {shown(row_id)} is repeated. Keep one row for it"
                )
            found[row_id] = values
        return found

    def describe(self, by_id: bool) -> str:
        join = f"joined by {shown(self.id)}" if by_id else "row by row"
        left_out = f"; left out: {listed(self._layout.left_out)}" if self._layout.left_out else ""
        return (
            f"{listed(list(self.fields.values()), 20) or 'nothing'} from {self.table.name} ({join}{left_out})"
        )


def _split(spec: PathLike) -> tuple[str | None, Path]:
    text = os.fspath(spec)
    field, _, path = text.partition("=")
    if isinstance(spec, str) and field and path and not checks.path(text).exists():
        return field, checks.path(path)
    return None, checks.path(text)


def _open_for_field(source: Source, field: str, options: Options) -> Table:
    """Text is a table if its header names the field; otherwise each line is one value, commas and all."""
    if source.head(2) == b"PK" or detect(source, options) not in ("csv", "word2vec"):
        return open_table(source, options)
    if source.suffix in (".csv", ".tsv"):
        try:
            table = open_table(source, replace(options, format="csv"))
        except QuotingError:
            if _has_separators(source, options):
                raise
        else:
            is_named = column_names.find(field, table.names) is not None
            if table.has_names and (is_named or len(table.columns) > 1 or table.columns[0].kind == "number"):
                return table
    return open_table(source, replace(options, format="csv", delimiter=WHOLE_LINE, header=False))


def _has_separators(source: Source, options: Options) -> bool:
    with closing(Text(source, options.encoding).lines()) as lines:
        return any(mark in line for line in islice(lines, 1) for mark in ",;\t")
