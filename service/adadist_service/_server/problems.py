"""Errors as RFC 9457 problem documents."""

import json
from collections.abc import Mapping
from http import HTTPStatus

from adadist import BusyError, InputError, ShardUnavailableError, UnknownIdError
from adadist_service._server.settings import option_name

MEDIA_TYPE = "application/problem+json"
_LONGEST_DETAIL = 600


class Problem(Exception):
    """A refusal. `code` is one of a fixed set, as it also labels a metric."""

    def __init__(self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        if len(detail) > _LONGEST_DETAIL:
            # The middle is where a client's own text stands; the cause and cure are at the ends.
            detail = f"{detail[: _LONGEST_DETAIL // 2]} ... {detail[-_LONGEST_DETAIL // 2 :]}"
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.headers = dict(headers or {})

    def document(self, request_id: str) -> bytes:
        fields = {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "detail": self.detail.encode(errors="backslashreplace").decode(),
            "code": self.code,
            "request_id": request_id,
        }
        return json.dumps(fields).encode()


class ClientDisconnected(Exception):
    """The connection closed, so there is nobody to answer."""


def invalid(detail: str) -> Problem:
    return Problem(422, "invalid_request", detail)


def malformed(detail: str) -> Problem:
    return Problem(400, "invalid_json", detail)


def too_large(detail: str, setting: str, code: str = "limit_exceeded") -> Problem:
    return Problem(413, code, f"{detail} (the server's {option_name(setting)})")


def unavailable(code: str, detail: str) -> Problem:
    return Problem(503, code, detail, {"retry-after": "1"})


def as_problem(error: Exception) -> Problem | None:
    """The answer to an expected error, or None if the fault is the server's."""
    if isinstance(error, Problem):
        return error
    if isinstance(error, UnknownIdError):
        return Problem(404, "unknown_id", str(error))
    if isinstance(error, InputError):
        return invalid(str(error))
    if isinstance(error, ShardUnavailableError):
        return unavailable("shard_unavailable", str(error))
    if isinstance(error, BusyError):
        return unavailable("writes_busy", str(error))
    if isinstance(error, MemoryError):
        return unavailable("memory_full", "the server is out of memory; try again, or ask for less at once")
    return None
