"""A filter's operands, converted as the field's stored values were."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from adadist.common.dates import parse_date
from adadist.common.errors import InputError
from adadist.common.input_warnings import warn
from adadist.common.messages import shown
from adadist.common.values import NARROW_FLOATS, NarrowFloat, plain
from adadist.storage.columns import as_number
from adadist.storage.field_types import is_day_first, value_type, warn_of_date_order

_PERIOD = re.compile(r"(\d{4})(?:-(0[1-9]|1[0-2]))?")
_FAMILIES = {"float32": "number", "float16": "number"}


@dataclass(frozen=True)
class Date:
    """`day_first` says how to read the stored dates. `text` is for stored text that is no date, if any."""

    time: datetime
    day_first: bool
    text: str | None = None


def scalar(field: str, value: Any) -> Any:
    """An operand as a plain Python value."""
    is_finite = not isinstance(value, float | np.floating) or math.isfinite(value)
    if type(value) is int:
        is_finite = math.isfinite(as_number(value))
    converted = value if type(value) is int else plain(value)
    if is_finite and not isinstance(converted, list | dict):
        return converted
    raise InputError(
        f"the filter on {shown(field)} needs strings, finite numbers, dates, booleans or null; "
        'to allow several, use {"in": [...]}'
    )


class Operands:
    """Converts operands for one field, from its facts. An index of format 1 does not record `types`."""

    def __init__(self, field: str, facts: Mapping[str, Any]) -> None:
        self._field = field
        self._facts = facts
        self._types: Sequence[str] | None = facts.get("types")
        self._families = {_family(name) for name in self._types or ()}
        self._day_first = is_day_first(self._types or ())

    def values(self, operands: Sequence[Any]) -> list[Any]:
        """Every stored form that equals one of the operands."""
        self._warn_of_type([operand for operand in operands if operand is not None], is_bound=False)
        forms = []
        for operand in operands:
            if isinstance(operand, str):
                forms += [operand, *filter(None, [self._date(operand)])]
            else:
                forms += self._numbers(operand)
        return forms

    def bound(self, key: str, operand: Any) -> tuple[str, Any]:
        """A comparison and its bound, in the stored form."""
        if isinstance(operand, str) and (start := self._start_of_period(operand)):
            # As text, "2024-03" sorts just before every date of that month.
            return {"gt": "gte", "lte": "lt"}.get(key, key), start
        self._warn_of_type([operand], is_bound=True)
        if isinstance(operand, str):
            return key, self._date(operand) or operand
        return key, (min if key in ("gte", "lt") else max)(self._numbers(operand))

    def _numbers(self, operand: Any) -> list[Any]:
        """A float32 is stored as its shortest decimal, or at its exact value if it came as a float64."""
        if isinstance(operand, NarrowFloat):
            return [float(operand), operand.exact, *self._rounded(operand.exact)]
        if operand is None or isinstance(operand, bool):
            return [operand]
        return [operand, *self._rounded(operand)]

    def _rounded(self, number: float) -> list[float]:
        kinds = [kind for name, kind in NARROW_FLOATS.items() if name in (self._types or ())]
        return [
            float(plain(kind.dtype(number)))
            for kind in kinds
            if abs(number) <= float(np.finfo(kind.dtype).max)
        ]

    def _date(self, text: str) -> Date | None:
        if self._types is not None and "date" not in self._families:
            return None
        time = parse_date(text, self._day_first) or parse_date(text, not self._day_first)
        if time is None:
            return None
        warn_of_date_order(self._field, self._types or ())
        shows_order = {"date-day-first", "date-month-first"}.intersection(self._types or ())
        if not shows_order and value_type(text) == "date-ambiguous":
            warn(f"the date {shown(text)} was read with the day first. Write it as YYYY-MM-DD")
        return Date(time, self._day_first, text if self._types is None else None)

    def _start_of_period(self, text: str) -> Date | None:
        period = _PERIOD.fullmatch(text)
        if period is None or "text" in self._families or self._types is None:
            return None
        return self._date(f"{period[1]}-{period[2] or '01'}-01")

    def _warn_of_type(self, operands: Sequence[Any], is_bound: bool) -> None:
        if self._types is None and self._facts["others"]:
            return
        held = self._families - {"list"} if self._types is not None else {"number"}
        comparable = held | ({"date"} if "text" in held else set())
        if is_bound and "date" in held and all(re.match(r"\d{4}-", str(it)) for it in operands):
            return  # the start of an ISO 8601 time, which sorts as text
        if operands and not any(_family(value_type(operand)) in comparable for operand in operands):
            warn(
                f"the filter compares {shown(self._field)} with {shown(operands[0])} "
                f"({_family(value_type(operands[0]))}), which no value of the field can match: "
                f"its type is {' or '.join(sorted(held)) or 'null'}"
            )


def _family(type_name: str) -> str:
    return "date" if type_name.startswith("date") else _FAMILIES.get(type_name, type_name)
