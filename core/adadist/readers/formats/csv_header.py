"""Where a delimited file's table starts, and whether its first row names the columns."""

import itertools
from collections.abc import Sequence

from adadist.common.errors import InputError
from adadist.readers.formats.csv_dialect import Row, is_data, usual_width
from adadist.readers.schema import column_names
from adadist.readers.table.number_text import MISSING


def find_header(rows: Sequence[Row], stated: bool | None, name: str) -> tuple[int, bool]:
    """How many rows stand above the table, and whether it begins with a header."""
    width = usual_width(rows)
    for position, row in enumerate(rows):
        if row[0].startswith("#") and row[0] != "#" and len(row) != width:
            continue
        filled = _filled(row)
        below = [other for other in rows[position + 1 : position + 31] if len(other) == width]
        needed = max((len(_filled(other)) for other in below), default=len(filled))
        is_full = width - 1 <= len(row) and 2 * len(filled) > needed - (not row[0].strip())
        if is_full and (len(row) >= width or len(filled) > 1):
            is_header = _is_header(row, below, name) if stated is None else stated
            if not (is_header and _is_above_header(row, below, name)):
                return position, is_header
        elif filled and (is_data(filled[0]) or sum(map(is_data, filled)) > 1):
            return position, bool(stated)  # a row of numbers is never passed over as a title
    return 0, bool(stated)


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell.strip()]


def _is_above_header(row: Row, below: Sequence[Row], name: str) -> bool:
    """A title of several cells, or a row of group names, has a better header under it."""
    if len(below) < 2 or any(map(is_data, row + below[0])) or not any(map(is_data, below[1])):
        return False
    is_whole = len(row) == len(below[0]) and len(set(_filled(row))) >= len(row) - 1
    return not is_whole and _is_header(below[0], below[1:], name)


def _is_header(row: Row, below: Sequence[Row], name: str) -> bool:
    cells = [cell.strip() for cell in row]
    if any(map(column_names.is_known, cells)) and not any("." in cell and is_data(cell) for cell in cells):
        return True
    if not below or len(row) != len(below[0]):
        return not any(map(is_data, cells))
    numeric = [at for at in range(len(row)) if 2 * sum(is_data(other[at]) for other in below) >= len(below)]
    numbers = [cells[at] for at in numeric if is_data(cells[at])]
    has_words = any(not is_data(cells[at]) and cells[at].casefold() not in MISSING for at in numeric)
    if not numbers:
        return has_words or not numeric
    if not all(cell.isdecimal() and len(cell) < 10 for cell in numbers):
        return False
    # Columns named by numbers: pandas' 0, 1, 2, or years, or wavelengths.
    steps = {int(right) - int(left) for left, right in itertools.pairwise(numbers)}
    is_default = numbers[0] == "0" and steps <= {1}
    is_series = len(numbers) > 2 and len(steps) == 1 and min(steps) > 0
    if has_words or not cells[0]:
        return is_default or is_series
    values = [other[at].strip().lstrip("-") for other in below for at in numeric]
    are_fractions = sum(value.isdecimal() for value in values) <= len(values) // 4
    if is_default and are_fractions:
        return True
    if is_series and (is_default or are_fractions):
        raise InputError(
            f"{name}: the first row ({', '.join(numbers[:3])}, ...) could be names or a vector. "
            "Pass --header or --no-header"
        )
    return False
