"""Filters on metadata: checked once, then turned into a mask on each shard."""

import math
import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.queries.operands import Date, Operands, scalar
from adadist.shards.segment import Segment
from adadist.shards.shard_set import ShardSet
from adadist.storage.columns import TEXT, Column, as_number, clock_and_offset, encode

Condition = tuple[str, str, Any]  # field, operator, operand
PRESENT = "present"  # an operator for internal use: the field is not null
_RANGE = "range"  # all the bounds on a field, which one and the same element of a list must meet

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


def parse(spec: object, shard_set: ShardSet) -> list[Condition]:
    """Check a filter, and convert its operands by the facts of each field."""
    if spec is None:
        return []
    if not isinstance(spec, Mapping):
        raise InputError('filter must map fields to conditions, such as {"label": 3}')
    conditions: list[Condition] = []
    for name, rule in spec.items():
        field = known_field(name, shard_set.fields)
        rules = rule if isinstance(rule, Mapping) else {"in": [rule]}
        if not rules:
            raise InputError(f"the filter on {shown(field)} has no condition")
        operands = Operands(field, shard_set.filter_facts(field))
        bounds = []
        for key, operand in rules.items():
            if key in ("in", "not_in", "ne"):
                values = [scalar(field, operand)] if key == "ne" else _listed(field, key, operand)
                conditions.append((field, "in" if key == "in" else "not_in", operands.values(values)))
            elif key not in _COMPARISONS:
                raise InputError(
                    f"filter operator {shown(key)} is not known; use in, not_in, ne, gt, gte, lt or lte"
                )
            elif (bound := scalar(field, operand)) is None or isinstance(bound, bool):
                raise InputError(f'"{key}" on {shown(field)} needs a date, a number or a string')
            else:
                bounds.append(operands.bound(key, bound))
        if bounds:
            conditions.append((field, _RANGE, bounds))
    return conditions


def _listed(field: str, key: str, operand: Any) -> list[Any]:
    is_scalar = isinstance(operand, str | bytes | Mapping) or getattr(operand, "ndim", 1) == 0
    if is_scalar or not isinstance(operand, Iterable):
        raise InputError(f'"{key}" on {shown(field)} needs a list of values')
    return [scalar(field, value) for value in operand]


def mask(segment: Segment, conditions: list[Condition]) -> Array | None:
    """The rows that meet all conditions and are not deleted; None for every row."""
    if not conditions:
        return segment.live
    allowed = np.ones(segment.count, np.bool_) if segment.live is None else segment.live.copy()
    for field, key, operand in conditions:
        column = segment.fields.get(field)
        found: Array | bool
        if column is None:  # null throughout this segment
            found = key in ("in", "not_in") and None in operand
        elif key == PRESENT:
            found = column.present()
        else:
            found = _value_or_element(column, _within if key == _RANGE else _among, operand)
        allowed &= np.logical_not(found) if key == "not_in" else found
    return allowed


def _value_or_element(column: Column, test: Callable[[Column, Any], Array], operand: Any) -> Array:
    found = test(column, operand)
    if column.list_elements is not None:
        elements, owners = column.list_elements
        found[owners[test(elements, operand)]] = True
    return found


def _within(column: Column, bounds: list[tuple[str, Any]]) -> Array:
    found: Array = np.logical_and.reduce([_compared(column, _COMPARISONS[key], it) for key, it in bounds])
    return found


def _times(column: Column, day_first: bool, has_zone: bool) -> Array:
    """An operand with a zone is compared in UTC, and one without by what each stored clock shows."""
    clocks, offsets = column.dates(day_first)
    return clocks - offsets if has_zone else clocks


def _time(date: Date) -> np.datetime64:
    clock, offset = clock_and_offset(date.time)
    return clock - offset


def _among(column: Column, values: list[Any]) -> Array:
    small, spelled = [], set()
    dates: dict[tuple[bool, bool], list[np.datetime64]] = {}
    for value in values:
        if isinstance(value, Date):
            dates.setdefault((value.day_first, value.time.tzinfo is not None), []).append(_time(value))
        elif abs(number := as_number(value)) < _EXACT_INTEGERS:
            small.append(number)
        elif math.isnan(number):
            spelled.add(encode(value))
        else:  # stored either as an integer or as the equal float
            spelled |= {encode(int(value)), encode(number if number == value else value)}
    found: Array = np.isin(column.numbers, small)
    for reading, times in dates.items():
        found |= np.isin(_times(column, *reading), np.array(times))
    if spelled:
        found[column.find(list(spelled))] = True
    return found


def _compared(column: Column, holds: Callable[[Any, Any], Any], bound: Any) -> Array:
    found = np.zeros(len(column.hashes), np.bool_)
    if isinstance(bound, Date):
        times = _times(column, bound.day_first, bound.time.tzinfo is not None)
        if bound.text is not None:
            found = _compared(column, holds, bound.text)
        return np.where(np.isnat(times), found, holds(times, _time(bound)))
    if isinstance(bound, str):  # UTF-8 sorts as code points do
        rows = column.rows_starting(TEXT)
        found[rows] = holds(column.order(rows, encode(bound)), 0)
        return found
    found[:] = holds(column.numbers, float(bound))
    if abs(bound) >= _EXACT_INTEGERS:
        rows = np.flatnonzero(column.numbers == float(bound))
        found[rows] = [holds(value, bound) for value in column.values(rows)]
    return found
