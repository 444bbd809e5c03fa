"""Ids as text."""

from collections.abc import Iterable
from typing import Any

from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.common.values import plain_list
from adadist.readers.table.vectors import Locate


def id_list(values: Iterable[Any], locate: Locate) -> list[str]:
    ids = plain_list(values)
    for row, value in enumerate(ids):
        if isinstance(value, dict) and list(value) == ["$oid"]:  # as MongoDB exports an id
            value = ids[row] = value["$oid"]
        if value is None or value == "":
            raise InputError(f"{locate(row)}: the id is empty. Give every row an id")
        if isinstance(value, list | dict):
            raise InputError(f"{locate(row)}: the id is {shown(value)}; an id must be text or a number")
        if not isinstance(value, str):
            ids[row] = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return ids
