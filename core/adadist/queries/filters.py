"""Filters on metadata: checked once, then turned into a mask on each shard."""

import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.shards.segment import Segment
from adadist.storage.columns import TEXT, Column, as_number, encode

Condition = tuple[str, str, Any]  # field, operator, operand
PRESENT = "present"  # an operator for internal use: the field is not null

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "gt": operator.gt,
    "gte": operator.ge,
    "lt": operator.lt,
    "lte": operator.le,
}
_EXACT_INTEGERS = 2**53  # from here on, different integers share a float64


def known_field(name: object, fields: Collection[str]) -> str:
    if isinstance(name, str) and name in fields:
        return name
    known = ", ".join(shown(field) for field in list(fields)[:20]) or "none"
    raise InputError(f"this index has no metadata field {shown(name)}; its fields: {known}")


def parse(spec: object, fields: Collection[str]) -> list[Condition]:
    if spec is None:
        return []
    if not isinstance(spec, Mapping):
        raise InputError('filter must map fields to conditions, such as {"label": 3}')
    conditions: list[Condition] = []
    for name, rule in spec.items():
        field = known_field(name, fields)
        rules = rule if isinstance(rule, Mapping) else {"in": [rule]}
        if not rules:
            raise InputError(f"the filter on {shown(field)} has no condition")
        for key, operand in rules.items():
            if key == "in":
                if not isinstance(operand, list | tuple | set | frozenset | range | np.ndarray):
                    raise InputError(f'"in" on {shown(field)} needs a list of values')
                conditions.append((field, key, [_scalar(field, value) for value in operand]))
            elif key not in _COMPARISONS:
                raise InputError(f"filter operator {shown(key)} is not known; use in, gt, gte, lt or lte")
            elif (bound := _scalar(field, operand)) is None or isinstance(bound, bool):
                raise InputError(f'"{key}" on {shown(field)} needs a number or a string')
            else:
                conditions.append((field, key, bound))
    return conditions


def _scalar(field: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | bool) or math.isfinite(as_number(value)):
        return value
    raise InputError(
        f"the filter on {shown(field)} needs strings, finite numbers, booleans or null; "
        'to allow several, use {"in": [...]}'
    )


def mask(segment: Segment, conditions: list[Condition]) -> Array | None:
    """The rows that meet all conditions, or None if there are no conditions."""
    allowed = np.ones(segment.count, np.bool_) if conditions else None
    for field, key, operand in conditions:
        assert allowed is not None
        column = segment.fields.get(field)
        if column is None:  # null throughout this shard
            allowed &= key == "in" and None in operand
        elif key == PRESENT:
            allowed &= column.present()
        else:
            allowed &= (
                _among(column, operand) if key == "in" else _compared(column, _COMPARISONS[key], operand)
            )
    return allowed


def _among(column: Column, values: list[Any]) -> Array:
    small, spelled = [], set()
    for value in values:
        if abs(number := as_number(value)) < _EXACT_INTEGERS:
            small.append(number)
        elif math.isnan(number):
            spelled.add(encode(value))
        else:  # stored either as an integer or as the equal float
            spelled |= {encode(int(value)), encode(number if number == value else value)}
    found: Array = np.isin(column.numbers, small)
    if spelled:
        found[column.find(list(spelled))] = True
    return found


def _compared(column: Column, holds: Callable[[Any, Any], Any], bound: Any) -> Array:
    found = np.zeros(len(column.hashes), np.bool_)
    if isinstance(bound, str):  # UTF-8 sorts as code points do
        rows = np.flatnonzero(column.present())
        rows = rows[column.text[column.offsets[rows]] == TEXT[0]]
        found[rows] = holds(column.order(rows, encode(bound)), 0)
        return found
    found[:] = holds(column.numbers, float(bound))
    if abs(bound) >= _EXACT_INTEGERS:
        rows = np.flatnonzero(column.numbers == float(bound))
        found[rows] = [holds(value, bound) for value in column.values(rows)]
    return found
