"""Weka's ARFF, dense or sparse, through liac-arff."""

import re
from contextlib import closing

import numpy as np

from adadist.common.errors import InputError, MissingExtraError
from adadist.readers.formats.array_table import ArrayTable, InMemoryArray
from adadist.readers.formats.source import Source
from adadist.readers.formats.text import Text
from adadist.readers.table.base import Options, Table

try:
    import arff
except ImportError:
    raise MissingExtraError.for_extra("Reading ARFF", "formats") from None


def open_arff(source: Source, options: Options) -> Table:
    with closing(Text(source, options.encoding).lines()) as lines:
        try:
            document = arff.load(_with_plain_types(line) for line in lines)
        except arff.ArffException as error:
            raise InputError(f"{source.name} is not valid ARFF: {_cause(error)}") from None
    arrays = {
        name: InMemoryArray(
            np.array([row[at] for row in document["data"]], float if kind in ("NUMERIC", "REAL") else object)
        )
        for at, (name, kind) in enumerate(document["attributes"])
    }
    return ArrayTable(source.name, "ARFF", arrays, options)


def _with_plain_types(line: str) -> str:
    """The library refuses dates, and cuts the fraction off a value that is declared an integer."""
    if not line.lstrip().lower().startswith("@attribute"):
        return line
    line = re.sub(r"(?i)^(\s*@attribute\s+(?:'[^']*'|\"[^\"]*\"|\S+))\s+date\b.*", r"\1 string", line)
    return re.sub(r"(?i)\sinteger\s*$", " numeric", line).replace("\t", " ")


def _cause(error: Exception) -> str:
    try:
        return str(error)[:200]
    except (TypeError, ValueError):  # the library formats its message with the user's own % signs
        return type(error).__name__
