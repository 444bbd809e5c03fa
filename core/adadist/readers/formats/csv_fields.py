"""The cells of a metadata column in delimited text, as numbers, booleans or text."""

import re
from collections.abc import Sequence
from typing import Any, Literal

from adadist.common.input_warnings import warn
from adadist.common.messages import shown
from adadist.readers.table.number_text import MISSING, looks_like_number, number_in
from adadist.readers.table.vectors import Locate

INTEGER = re.compile(r"[-+]?\d{1,19}")

_BOOLEANS = {"true": True, "false": False}
_CODE = re.compile(r"[-+]?(?:0\d+|\d{20,})|\+\d{7,}")  # 007 or a telephone number: text, though all digits
_SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)")
_CURRENCY = re.compile(r"^([-+−]?)[$€£¥]\s?|\s?[$€£¥]$")
_GROUPED = {
    ".": re.compile(r"[-+−]?[1-9]\d{0,2}(?:[,' \xa0\u202f]\d{3})+(?:\.\d+)?"),
    ",": re.compile(r"[-+−]?[1-9]\d{0,2}(?:[.' \xa0\u202f]\d{3})+(?:,\d+)?"),
}
_ONE_MARK = re.compile(r"[-+−]?\d{1,3}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING or _SPREADSHEET_ERROR.fullmatch(cell) is not None


class FieldReader:
    """Takes a column's type from most of its first cells, so that one odd cell does not change the rest."""

    def __init__(self, name: str, cells: Sequence[str], decimal: str) -> None:
        self._name = name
        self._decimal = decimal
        self._has_warned = False
        present = [cell for cell in cells if not is_missing(cell)]
        # 1,240 is a thousand and more only where another cell shows the decimal mark.
        self._shows_decimal = any(re.search(rf"\d[{decimal}]\d", cell) for cell in present)
        numbers = sum(self._number(cell) is not None for cell in present)
        has_codes = any(map(_CODE.fullmatch, present))
        self.kind: Literal["boolean", "number", "text"] = "text"
        if 2 * sum(cell.casefold() in _BOOLEANS for cell in present) > len(present):
            self.kind = "boolean"
        elif not has_codes and 2 * numbers >= len(present) > 0:
            self.kind = "number"
        # Codes such as 007 are text by intent, unless they stand among fractions.
        looks_numeric = 2 * sum(map(looks_like_number, present)) > len(present)
        is_suspect = looks_numeric and (self._shows_decimal or not has_codes)
        odd = (cell for cell in present if is_suspect and self._number(cell) is None)
        self._odd_cell = next(odd, None)

    def values(self, cells: Sequence[str], locate: Locate) -> list[Any]:
        values: list[Any] = []
        for row, cell in enumerate(cells):
            if self.kind == "text":
                value: Any = cell or None
                if cell == self._odd_cell:
                    self._warn(locate(row), cell, "not plainly a number, so the whole column is text")
            elif is_missing(cell):
                value = None
            else:
                value = _BOOLEANS.get(cell.casefold()) if self.kind == "boolean" else self._number(cell)
                if value is None:
                    value = cell
                    self._warn(locate(row), cell, f"not plainly a {self.kind}, so such cells stay text")
            values.append(value)
        return values

    def _number(self, cell: str) -> int | float | None:
        if _CODE.fullmatch(cell):
            return None
        cell = _CURRENCY.sub(r"\1", cell)
        if _GROUPED[self._decimal].fullmatch(cell) and (self._shows_decimal or not _ONE_MARK.fullmatch(cell)):
            cell = re.sub(rf"[^-+−\d{self._decimal}]", "", cell)
        return int(cell) if INTEGER.fullmatch(cell) else number_in(cell, self._decimal)

    def _warn(self, place: str, cell: str, outcome: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"{place}: column {shown(self._name)} is {shown(cell)}, {outcome}. Correct it to filter on it"
            )
