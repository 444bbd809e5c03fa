"""Parses an upsert one point at a time, for the reasons given in `body`."""

from typing import Any

from adadist_service._server.api.body import (
    TOKEN,
    TOKENS_A_STEP,
    depth_after,
    locate_vector,
    parse_body,
    parse_object,
    value_start,
)
from adadist_service._server.api.requests import NewPoint, UpsertRequest, validate
from adadist_service._server.problems import Problem, invalid, malformed, too_large
from adadist_service._server.runtime.scheduler import Steps
from adadist_service._server.settings import Settings

_POINT_DEPTH = 3  # in the list that is in the request
_PLACEHOLDER = b"0"
_ROOM_BYTES = 1 << 20  # for all that is outside the points, besides their commas and indentation
_ROOM_A_POINT = 64


def parse_upsert(body: bytearray, settings: Settings) -> Steps[UpsertRequest]:
    """The request, with each vector left as an `UnparsedVector`."""
    room = _ROOM_BYTES + _ROOM_A_POINT * settings.max_points
    rest = bytearray()
    points: list[NewPoint] = []
    depth = position = copied = 0
    while token := TOKEN.search(body, position, copied + room - len(rest)):
        position = token.end()
        if depth == _POINT_DEPTH - 1 and token.group() == b"{":
            check_point_count(len(points) + 1, settings)
            point, position = yield from _parse_point(body, token.start(), f"points[{len(points)}]", settings)
            points.append(point)
            rest += body[copied : token.start()] + b" " + _PLACEHOLDER + b" "
            copied = position
        else:
            depth = depth_after(token.group(), depth, settings)
        yield
    if len(rest) + len(body) - copied > room:
        raise Problem(413, "body_too_large", f"apart from its points, a body may hold {room} bytes")
    fields = yield from parse_body(rest + body[copied:], settings, settings.max_points)
    if fields.get("points") != [int(_PLACEHOLDER)] * len(points):
        raise invalid(
            'send {"points": [{"id": "a", "vector": [0.1, 0.2], "metadata": {}}]}; only points are objects'
        )
    return validate(UpsertRequest, fields | {"points": points})


def check_point_count(count: int, settings: Settings) -> None:
    if count > settings.max_points:
        raise too_large(
            f"a request may hold {settings.max_points} points or ids; split this one", "max_points"
        )


def _parse_point(body: bytearray, start: int, name: str, settings: Settings) -> Steps[tuple[NewPoint, int]]:
    """The object that begins at `start`, and where it ends."""
    rest = bytearray()
    located: dict[str, Any] = {}
    depth, tokens = _POINT_DEPTH - 1, 0
    position = copied = start
    while token := TOKEN.search(body, position, end := copied + settings.max_point_bytes - len(rest)):
        position = token.end()
        depth = depth_after(token.group(), depth, settings)
        if depth < _POINT_DEPTH:
            try:
                return validate(NewPoint, parse_object(rest + body[copied:position]) | located), position
            except Problem as problem:
                raise Problem(problem.status, problem.code, f"{name}: {problem.detail}") from None
        if depth == _POINT_DEPTH and token.group() == b'"vector"' and (first := value_start(body, position)):
            if located:
                raise invalid(f"{name}.vector is given twice")
            located["vector"] = span = locate_vector(body, first, f"{name}.vector")
            rest += body[copied:first] + b"null"
            position = copied = span.stop
        if (tokens := tokens + 1) % TOKENS_A_STEP == 0:
            yield
    if end >= len(body):
        raise malformed(f"the body ends inside {name}")
    raise too_large(
        f"apart from its vector, {name} may hold {settings.max_point_bytes} bytes", "max_point_bytes"
    )
