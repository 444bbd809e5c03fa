"""Parses a request body without ever handing a JSON parser more than a bounded piece.

A parser holds the GIL for as long as it runs, and 32 MB of `[[],[],...` becomes a gigabyte of lists.
So the vectors are only located here, to be measured and parsed one at a time; what remains is small.
"""

import json
import re
from dataclasses import dataclass
from typing import Any, NoReturn

from adadist_service._server.problems import Problem, invalid, malformed, too_large
from adadist_service._server.runtime.scheduler import Steps
from adadist_service._server.settings import Settings

# The closing quote is optional so that an open string costs one pass, not one for each quote in it.
TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_SPACE = re.compile(rb"[ \t\r\n]{0,65536}")
_VECTOR_KEYS = (b'"vector"', b'"vectors"')
TOKENS_A_STEP = 2048


@dataclass(frozen=True)
class UnparsedVector:
    """A list or string in the body, not yet parsed."""

    body: bytearray
    start: int
    stop: int


def parse_body(body: bytearray, settings: Settings, most_ids: int) -> Steps[dict[str, Any]]:
    """The request's fields, with each vector left as an `UnparsedVector`."""
    room = (64 << 10) + 100 * settings.max_filter_values + 256 * most_ids
    rest = bytearray()
    located: dict[str, Any] = {}
    depth = position = copied = tokens = 0
    while token := TOKEN.search(body, position, copied + room - len(rest)):
        position = token.end()
        text = token.group()
        depth = depth_after(text, depth, settings)
        if depth == 1 and text in _VECTOR_KEYS and (start := value_start(body, position)):
            name = text[1:-1].decode()
            if name in located:
                raise invalid(f"{name} is given twice")
            rest += body[copied:start] + b"null"
            if name == "vector":
                located[name] = span = locate_vector(body, start, name)
                position = span.stop
            else:
                located[name], position = _locate_vectors(body, start, settings)
            copied = position
        if (tokens := tokens + 1) % TOKENS_A_STEP == 0:
            # A filter's value takes seven tokens at most: "field": {"in": ["value"]}
            if tokens > TOKENS_A_STEP + 7 * settings.max_filter_values + most_ids:
                raise Problem(
                    413,
                    "limit_exceeded",
                    f"the body has too many items; a batch may hold {most_ids} queries or ids "
                    f"and a filter {settings.max_filter_values} values",
                )
            yield
    if len(rest) + len(body) - copied > room:
        raise Problem(413, "body_too_large", f"apart from vector or vectors, a body may hold {room} bytes")
    return parse_object(rest + body[copied:]) | located


def depth_after(token: bytes, depth: int, settings: Settings) -> int:
    depth += (token in (b"[", b"{")) - (token in (b"]", b"}"))
    if depth > settings.max_depth:
        raise malformed(f"the body nests deeper than {settings.max_depth} levels (the server's --max-depth)")
    return depth


def check_filter_size(conditions: dict[str, Any] | None, settings: Settings) -> None:
    size = sum(map(_count_values, (conditions or {}).values()))
    if size > (most := settings.max_filter_values):
        raise too_large(f"the filter has {size} values and may have {most}", "max_filter_values")


def _count_values(condition: object) -> int:
    if isinstance(condition, dict):
        condition = list(condition.values())
    return max(1, sum(map(_count_values, condition))) if isinstance(condition, list) else 1


def check_batch_size(size: int, settings: Settings) -> None:
    if size > settings.max_batch:
        raise too_large(f"a batch may hold {settings.max_batch} queries; split this one", "max_batch")


def _skip_space(body: bytearray, position: int) -> int:
    match = _SPACE.match(body, position)
    return match.end() if match else position


def value_start(body: bytearray, after_key: int) -> int | None:
    colon = _skip_space(body, after_key)
    start = _skip_space(body, colon + 1)
    return start if body.startswith(b":", colon) and body.startswith((b"[", b'"'), start) else None


def locate_vector(body: bytearray, start: int, name: str) -> UnparsedVector:
    is_list = body.startswith(b"[", start)
    stop = body.find(b"]" if is_list else b'"', start + 1) + 1
    if not stop:
        raise malformed(f"the body ends inside {name}")
    if is_list and body.find(b"[", start + 1, stop) >= 0:
        raise invalid(f"{name} must be a flat list of numbers; several go in 'vectors', on a batch route")
    if is_list and max(body.find(b'"', start, stop), body.find(b"{", start, stop)) >= 0:
        raise invalid(f"{name} must hold only numbers, not strings or objects")
    return UnparsedVector(body, start, stop)


def _locate_vectors(body: bytearray, start: int, settings: Settings) -> tuple[list[UnparsedVector], int]:
    spans: list[UnparsedVector] = []
    position = _skip_space(body, start + 1)
    if body.startswith(b"[", start) and body.startswith(b"]", position):
        return spans, position + 1
    while True:
        if position >= len(body):
            raise malformed("the body ends inside vectors")
        if not (body.startswith(b"[", start) and body.startswith((b"[", b'"'), position)):
            raise invalid("vectors must be a list whose items are lists of numbers or base64 strings")
        spans.append(locate_vector(body, position, f"vectors[{len(spans)}]"))
        check_batch_size(len(spans), settings)
        position = _skip_space(body, spans[-1].stop)
        if body.startswith(b"]", position):
            return spans, position + 1
        if not body.startswith(b",", position):
            raise malformed(
                f"the body is not valid JSON: expected ',' or ']' after vectors[{len(spans) - 1}]"
            )
        position = _skip_space(body, position + 1)


def _refuse_constant(name: str) -> NoReturn:
    raise malformed(f"the body is not valid JSON: {name} is not a JSON number")


def parse_object(text: bytearray) -> dict[str, Any]:
    example = 'send a JSON object such as {"vector": [0.1, 0.2]}'
    if not text.strip():
        raise malformed(f"the body is empty; {example}")
    try:
        # Unlike orjson, this parser keeps long integers and lone surrogates, which a filter may need.
        fields = json.loads(text.decode("utf-8-sig"), parse_constant=_refuse_constant)
    except UnicodeDecodeError:
        raise malformed("the body is not valid UTF-8") from None
    except json.JSONDecodeError as error:
        raise malformed(f"the body is not valid JSON ({error.msg.removesuffix(' at')}); {example}") from None
    except (ValueError, RecursionError):
        raise malformed("the body holds a number too long, or nesting too deep, to be read") from None
    if not isinstance(fields, dict):
        raise invalid(f"the body is not an object; {example}")
    return fields
