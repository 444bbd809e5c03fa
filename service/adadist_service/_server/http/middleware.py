"""ASGI middleware around every request: its id, key and rate limit; its errors, metrics and log line."""

import asyncio
import ipaddress
import logging
import re
import secrets
import time
from collections.abc import Collection

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adadist_service._server.problems import MEDIA_TYPE, ClientDisconnected, Problem, as_problem, unavailable
from adadist_service._server.service import Service
from adadist_service._server.telemetry.logs import log

STATIC_PATH = "/docs/static"
PAGE_PATH = "/page"
_PROBES = frozenset({"/healthz", "/readyz"})
_OPEN = _PROBES | {"/", "/docs", "/openapi.json"}
_QUIET = _PROBES | {"/metrics"}
_REQUEST_ID = re.compile(rb"[A-Za-z0-9._-]{1,64}")
_CLIENT_CLOSED = 499  # nginx's convention, for logs and metrics only


def new_request_id() -> str:
    return secrets.token_hex(8)


class RequestMiddleware:
    def __init__(self, app: ASGIApp, service: Service, paths: Collection[str]) -> None:
        self._app = app
        self._service = service
        self._paths = paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()
        headers = dict(scope["headers"])
        offered_id = headers.get(b"x-request-id", b"")
        request_id = offered_id.decode() if _REQUEST_ID.fullmatch(offered_id) else new_request_id()
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        route = self._route_of(path)
        address = scope["client"][0] if scope.get("client") else ""
        state = scope.setdefault("state", {})
        status = 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [
                    *message["headers"],
                    (b"x-request-id", request_id.encode()),
                    (b"cache-control", b"no-store"),
                    (b"x-content-type-options", b"nosniff"),
                ]
            await send(message)

        problem = None
        try:
            if route not in _OPEN:
                state["client"] = client = (self._service.keys.identify(headers), _network(address))
                if route != "/metrics":
                    self._service.rate_limit.charge(client)
            await self._app(_head_as_get(scope), receive, send_with_headers)
        except ClientDisconnected:
            status = _CLIENT_CLOSED
        except asyncio.CancelledError:
            problem = unavailable("shutting_down", "the server is shutting down; try again")
        except Exception as error:
            if (problem := as_problem(error)) is None:
                log("fault", logging.ERROR, error, request_id=request_id)
                problem = Problem(
                    500, "internal", "the server failed; its log has the cause under request_id"
                )
            # Its frames form a cycle, which would hold the body and answer until a garbage collection.
            error.__traceback__ = error.__context__ = None

        if problem and not status:
            # After a timeout or an unanswered Expect, what the client sends next cannot be told from a body.
            close = problem.status == 408 or b"expect" in headers
            await _send_problem(problem, request_id, close, send_with_headers)
        # Later, because uvloop writes the answer only when this turn of the loop ends.
        facts = (scope["method"], route, status, problem, request_id, address, time.perf_counter() - start)
        asyncio.get_running_loop().call_soon(self._record, *facts)

    def _route_of(self, path: str) -> str:
        """One of a fixed set of names, as it labels the metrics."""
        if path in ("", "/") or path.startswith(f"{PAGE_PATH}/"):
            return "/"
        if path.startswith(f"{STATIC_PATH}/"):
            return "/docs"
        return path if path in self._paths else "other"

    def _record(
        self,
        method: str,
        route: str,
        status: int,
        problem: Problem | None,
        request_id: str,
        address: str,
        seconds: float,
    ) -> None:
        metrics = self._service.metrics
        metrics.requests.labels(route, status).inc()
        metrics.latency.labels(route).observe(seconds)
        if problem:
            metrics.refusals.labels(problem.code).inc()
        log(
            "request",
            logging.DEBUG if route in _QUIET and status == 200 else logging.INFO,
            request_id=request_id,
            client=address[:64],
            method=method,
            route=route,
            status=status,
            ms=round(seconds * 1000, 2),
            code=problem and problem.code,
        )


def _head_as_get(scope: Scope) -> Scope:
    """Every GET route thus takes HEAD. uvicorn's own scope still says HEAD, so it leaves out the body."""
    return {**scope, "method": "GET"} if scope["method"] == "HEAD" else scope


def _network(address: str) -> str:
    """One IPv6 subscriber controls a whole /64, which therefore counts as one client."""
    if ":" not in address:
        return address[:64]
    try:
        parsed = ipaddress.IPv6Address(address)
    except ValueError:
        return address[:64]
    return str(parsed.ipv4_mapped or parsed.packed[:8].hex())


async def _send_problem(problem: Problem, request_id: str, close: bool, send: Send) -> None:
    body = problem.document(request_id)
    headers = {"content-type": MEDIA_TYPE, "content-length": str(len(body)), **problem.headers}
    if close:
        headers["connection"] = "close"
    encoded = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": problem.status, "headers": encoded})
    await send({"type": "http.response.body", "body": body})
