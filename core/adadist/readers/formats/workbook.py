"""A spreadsheet workbook's first sheet, through calamine. It is then read as its CSV export would be."""

import csv
import io
from dataclasses import replace

from adadist.common.errors import InputError, MissingExtraError
from adadist.common.input_warnings import warn
from adadist.common.messages import shown
from adadist.common.values import plain
from adadist.readers.formats.csv import DelimitedTable
from adadist.readers.formats.source import Source
from adadist.readers.table.base import Options, Table, listed

try:
    from python_calamine import CalamineError, CalamineWorkbook
except ImportError:
    raise MissingExtraError.for_extra("Reading a workbook", "formats") from None


def open_workbook(source: Source, options: Options) -> Table:
    with source.open() as stream:
        try:
            book = CalamineWorkbook.from_filelike(stream)
            sheets = [sheet for sheet in map(book.get_sheet_by_name, book.sheet_names) if sheet.height]
        except CalamineError as error:
            raise source.damaged(error) from None
    if not sheets:
        raise InputError(f"{source.name} is empty: an index needs at least one vector")
    first, *others = sheets
    if others:
        warn(
            f"{source.name}: only the sheet {shown(first.name)} was read, not "
            f"{listed([sheet.name for sheet in others])}. To read another, save it as a file of its own"
        )
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in first.to_python())
    export = Source(source.path, source.name, content=text.getvalue().encode())
    table = DelimitedTable(export, replace(options, encoding="utf-8", delimiter=","))
    table.format = "workbook"
    table.notes = [
        f"sheet {shown(first.name)}",
        *(it for it in table.notes if not it.startswith("separated")),
    ]
    return table


def _cell(value: object) -> object:
    """A workbook holds every number as a float, ids and labels included."""
    return (
        int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else plain(value)
    )
