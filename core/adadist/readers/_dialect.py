"""How a delimited file is written: its separator, its quoting, and where its header stands."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

from adadist._errors import InputError
from adadist.readers import _names
from adadist.readers._number_text import MISSING, looks_like_number, looks_like_vector
from adadist.readers._text import Record, Text

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
WHOLE_LINE = "\n"

_LONGEST_CELL = 1 << 26
_DECIMAL_COMMA = re.compile(r"[-+−]?[\d. \xa0]*,\d+(?:[eE][-+]?\d+)?")
_DECIMAL_POINT = re.compile(r"[-+−]?[\d,]*\.\d+(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")

Row = list[str]


def records(text: Text, delimiter: str) -> Generator[Record, None, None]:
    """Rows that are not blank: as one string where nothing is quoted, which is far quicker, else as cells."""
    if csv.field_size_limit() < _LONGEST_CELL:
        csv.field_size_limit(_LONGEST_CELL)
    blank = f" \t\n\r\x1a{delimiter}"
    number = 0
    with closing(text.lines()) as lines:
        for line in lines:
            number += 1
            if not line.strip(blank) or line.startswith("```"):
                continue
            if delimiter == WHOLE_LINE:
                yield number, [_whole_line(line)]
            elif '"' not in line or (delimiter == "\t" and _has_bare_quote(line)):
                yield number, " ".join(line.split()) if delimiter == " " else line.removesuffix("\n")
            else:
                cells, used = _quoted_row(line, lines, delimiter, f"{text.source.name}, line {number}")
                if any(cells):
                    yield number, cells
                number += used - 1


def _whole_line(line: str) -> str:
    line = line.removesuffix("\n")
    return line[1:-1].replace('""', '"') if re.fullmatch(r'"(?:[^"]|"")+"', line) else line


def _has_bare_quote(line: str) -> bool:
    """Many TSV writers quote nothing, so a cell may begin with a quotation mark that is only text."""
    cells = line.removesuffix("\n").split("\t")
    for position, cell in enumerate(cells):
        if cell.startswith('"') and not re.fullmatch(r'"(?:[^"]|"")*"', cell):
            closes_early = not re.fullmatch(r'"(?:[^"]|"")*', cell)
            rest = cells[position + 1 :]
            return closes_early or (bool(rest) and '"' not in "".join(rest) and _is_data(rest[-1]))
    return False


def _quoted_row(line: str, more: Iterator[str], delimiter: str, place: str) -> tuple[Row, int]:
    if line.count('"') % 2 == 0 and re.search(r'" +(?:[,;|\t]|$)', line):
        # Strict parsing refuses spaces after a closing quotation mark.
        pattern = rf'("(?:[^"]|"")*")(?: +(?={re.escape(delimiter)}|$))?'
        line = re.sub(pattern, r"\1", line)
    reader = csv.reader(
        itertools.chain([line], more), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        raise QuotingError(
            f"{place}: a quoted cell is not closed properly ({error}). "
            'The file may be cut off; a quotation mark within a cell must be doubled ("")'
        ) from None


class QuotingError(InputError):
    pass


def cells_of(row: str | Row, delimiter: str) -> Row:
    return row.split(delimiter) if isinstance(row, str) else row


def _is_data(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_vector(cell)


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest width; rows of numbers count for more, so that a preamble does not outvote them."""
    weights: Counter[int] = Counter()
    for row in rows:
        weights[len(row)] += 1 + 2 * any(map(_is_data, row[:3] + row[-3:])) * min(len(row), 4)
    return weights.most_common(1)[0][0] if rows else 0


def find_delimiter(text: Text) -> str:
    """The separator under which the most text reads as numbers, in rows of even width."""
    scores: dict[str, tuple[int, int]] = {}
    for delimiter in SEPARATORS:
        if delimiter == " " and any(numeric for numeric, _ in scores.values()):
            break
        rows: list[Row] = []
        try:
            with closing(records(text, delimiter)) as found:
                rows.extend(cells_of(row, delimiter) for _, row in itertools.islice(found, 30))
        except QuotingError:
            pass
        if rows and (declared := re.fullmatch(r"sep=(.)", delimiter.join(rows[0]).strip(" "), re.IGNORECASE)):
            return declared[1]
        width = usual_width(rows)
        even = [row for row in rows if len(row) == width]
        data = [cell for row in even for cell in row if _is_data(cell)]
        if width > 1 and (delimiter != " " or 2 * len(data) >= width * len(even)):
            scores[delimiter] = (sum(len(cell) + 1 for cell in data), len(even))
    return max(scores, key=scores.__getitem__, default=",")


def find_decimal(rows: Sequence[Row], delimiter: str) -> str:
    cells = [cell.strip() for row in rows for cell in row if len(cell) < 40]
    commas = [cell for cell in cells if "," in cell and _DECIMAL_COMMA.fullmatch(cell)]
    if not commas or (delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas))):
        return "."  # a cell such as 1,234 is then refused, with the option that settles it
    return "," if len(commas) > sum(1 for cell in cells if _DECIMAL_POINT.fullmatch(cell)) else "."


def find_header(rows: Sequence[Row], stated: bool | None, name: str) -> tuple[int, bool]:
    """How many rows stand above the table, and whether it begins with a header."""
    width = usual_width(rows)
    for position, row in enumerate(rows):
        filled = [cell for cell in row if cell.strip()]
        below = [other for other in rows[position + 1 :][:30] if len(other) == width]
        needed = max((sum(1 for cell in other if cell.strip()) for other in below), default=len(filled))
        is_comment = row[0].startswith("#") and len(row) != width and row[0] != "#"
        if not is_comment and width - 1 <= len(row) and 2 * len(filled) > needed - (not row[0].strip()):
            is_header = _is_header(row, below, name) if stated is None else stated
            fits = len(row) == width or (row[0] == "#" and len(row) == width + 1)
            is_above_header = (
                len(below) > 1
                and not any(map(_is_data, row + below[0]))
                and _is_header(below[0], below[1:], name)
            )
            if is_header and is_above_header and (not fits or len(set(filled)) < len(row) - 1):
                continue
            if fits or len(filled) > 1 or width == 1:
                return position, is_header
        # A row of numbers is never passed over as a title.
        if not is_comment and filled and (_is_data(filled[0]) or sum(map(_is_data, filled)) > 1):
            return position, bool(stated)
    return 0, bool(stated)


def _is_header(row: Row, below: Sequence[Row], name: str) -> bool:
    cells = [cell.strip() for cell in row]
    if any(map(_names.is_known, cells)) and not any("." in cell and _is_data(cell) for cell in cells):
        return True
    if not below:
        return not any(map(_is_data, cells))
    if len(row) != len(below[0]):
        return not any(map(_is_data, cells))
    numeric = [
        position
        for position in range(len(row))
        if 2 * sum(_is_data(other[position]) for other in below) >= len(below)
    ]
    tops = [cells[position] for position in numeric]
    numbers = [cell for cell in tops if _is_data(cell)]
    if not numbers:
        return not tops or any(cell.casefold() not in MISSING for cell in tops)
    if not all(cell.isdecimal() for cell in numbers):
        return False
    # pandas names unnamed columns 0, 1, 2, ...
    is_run = numbers == [str(position) for position in range(len(numbers))]
    if len(numbers) < len(tops) or "" in cells[:1]:
        is_rising = all(int(left) < int(right) for left, right in itertools.pairwise(numbers))
        return is_run or (
            is_rising
            and len(numbers) > 2
            and any(cell.casefold() not in MISSING for cell in tops if cell not in numbers)
        )
    if not is_run:
        return False
    if any(not other[position].strip().lstrip("-").isdecimal() for other in below for position in numeric):
        return True
    if len(numbers) < 3:
        return False
    raise InputError(
        f"{name}: the first row (0, 1, 2, ...) could be names or a vector. Pass --header or --no-header"
    )
