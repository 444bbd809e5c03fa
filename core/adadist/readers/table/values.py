"""Ids as text, and metadata as the plain Python values that JSON can hold."""

import base64
import datetime
import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.readers.table.vectors import Locate


def plain(value: Any) -> Any:
    """None, bool, int, float, str, or lists and dicts of those."""
    kind = type(value)
    if value is None or kind is str or kind is bool:
        return value
    if kind is int:
        return value if -(2**63) <= value < 2**64 else str(value)
    if kind is float:
        return value if math.isfinite(value) else None
    if kind.__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, np.float32 | np.float16 | np.longdouble):
        return plain(float(str(value)))  # 0.1, as the user knows it, not 0.10000000149
    if isinstance(value, np.datetime64):
        return plain(value.astype("datetime64[us]").item() if isinstance(value.item(), int) else value.item())
    if isinstance(value, np.timedelta64):
        return plain(value.astype("timedelta64[us]").item())
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return plain(value.item())
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, Decimal):
        return plain(int(value) if value.is_finite() and value == int(value) else float(value))
    if isinstance(value, bytes):
        return _decoded(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int | float):
        return plain(int(value) if isinstance(value, int) else float(value))
    if hasattr(value, "tolist") and not isinstance(value, np.ndarray):
        return plain(value.tolist())
    if isinstance(value, Iterable):
        return [plain(item) for item in value]
    return str(value)


def _decoded(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return base64.b64encode(value).decode()


def plain_list(values: Iterable[Any]) -> list[Any]:
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuU":
        return list(values.tolist())
    return [plain(value) for value in values]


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
