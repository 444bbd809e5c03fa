"""Arrays to and from their form in JSON."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adadist import InputError


def query_points(q: object, id: object) -> tuple[str, list[str], bool]:
    """The request field, its values as they go on the wire, and whether they are a batch."""
    if (q is None) == (id is None):
        raise InputError("give either a vector or an id")
    if q is None:
        names = list(id) if isinstance(id, list | tuple | np.ndarray) else [id]
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError("id must be a string, or a list of strings that is not empty")
        return "id", [str(name) for name in names], not isinstance(id, str)
    try:
        array = np.asarray(q)
    except ValueError:
        raise InputError("the queries differ in length") from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError("a query must be a 1-D array of numbers, or a 2-D one for a batch, and not empty")
    with np.errstate(over="ignore"):
        rows = np.atleast_2d(array).astype("<f4")
    finite = np.isfinite(rows).all(axis=1)
    if not finite.all():
        raise InputError(f"query {finite.argmin()} holds NaN, infinity or a number beyond float32")
    return "vector", [base64.b64encode(row.tobytes()).decode() for row in rows], array.ndim == 2


def decode_values(values: str | list[float]) -> ArrayLike:
    return np.frombuffer(base64.b64decode(values), "<f4") if isinstance(values, str) else values


def neighbour_columns(answers: list[dict[str, Any]], batch: bool) -> tuple[Any, Any, Any, Any]:
    def column(name: str) -> list[Any]:
        rows = [[neighbour[name] for neighbour in answer["neighbors"]] for answer in answers]
        return rows if batch else rows[0]

    return (
        np.array(column("row"), np.int64),
        np.array(column("id"), object),
        np.array(column("distance"), np.float64),
        column("metadata"),
    )
