"""What uvicorn's HTTP/1.1 protocol lacks: deadlines, and caps on headers, pipelining and connections."""

import asyncio
from collections import deque
from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from adadist_service._server.http.middleware import new_request_id
from adadist_service._server.problems import MEDIA_TYPE, Problem, unavailable
from adadist_service._server.service import Service
from adadist_service._server.telemetry.logs import log

_MAX_HEADER_BYTES = 64 << 10
_MAX_PIPELINED = 16
_REFUSAL_BYTES = 1024


class GuardedConnection(HttpToolsProtocol):
    """While no request is being handled, one timer runs, which arriving bytes do not reset."""

    def __init__(self, service: Service, stalled: "dict[GuardedConnection, None]", **arguments: Any) -> None:
        super().__init__(**arguments)
        self._service = service
        self._settings = service.settings
        self._stalled = stalled  # shared: the connections that wait for their client, oldest first
        self._unanswered: deque[RequestResponseCycle] = deque()
        self._in_headers = self._in_body = False
        self._header_bytes = 0
        self._replay = b""
        self._refusal: Problem | None = None
        self._idle_timer: asyncio.TimerHandle | None = None
        self._send_timer: asyncio.TimerHandle | None = None
        self._send_seconds_left = self._settings.send_timeout
        self._paused_at = 0.0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._service.metrics.connections.inc()
        if len(self.connections) > self._settings.max_connections:
            # Idle and slow clients must not lock out a client that has something to ask, or a probe.
            crowded = unavailable("too_many_connections", "too many connections are open; try again shortly")
            victim = next(iter(self._stalled), self)
            victim._refuse(crowded, silently=not (victim is self or victim._in_headers or victim._in_body))
            if victim is self:
                return
        self._wait(self._settings.header_timeout)

    def connection_lost(self, exc: Exception | None) -> None:
        # uvicorn tells only the newest request, which under pipelining is not the one being computed.
        for cycle in self._unanswered:
            cycle.disconnected = True
            cycle.message_event.set()
        self._unanswered.clear()
        self.pipeline.clear()
        super().connection_lost(exc)
        self._service.metrics.connections.dec()
        self._stop_waiting()
        if self._send_timer:
            self._send_timer.cancel()

    def data_received(self, data: bytes) -> None:
        # The parser buffers an unfinished header or trailer without telling us, so count what it is fed.
        self._header_bytes += len(data)
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as stop:
            # Java's client offers HTTP/2 by default. The parser then skips the body, so start it afresh.
            head, self._replay = self._replay, b""
            if not head:
                self._refuse(_invalid_http())
                return
            self.parser = httptools.HttpRequestParser(self)
            self._header_bytes = 0
            self.data_received(head + data[stop.args[0] :])
        except httptools.HttpParserError:
            self._refuse(self._refusal or _invalid_http())
        if self._header_bytes > _MAX_HEADER_BYTES and not self.transport.is_closing():
            self._refuse(_headers_too_large())

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._in_headers = True
        if not self._unanswered:
            self._wait(self._settings.header_timeout)

    def on_headers_complete(self) -> None:
        if (
            len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)
            > _MAX_HEADER_BYTES
        ):
            self._refusal = _headers_too_large()
        elif len(self._unanswered) >= _MAX_PIPELINED:
            self._refusal = Problem(429, "too_many_pipelined", "too many unanswered requests")
        if self._refusal:
            raise self._refusal  # stops the parser
        if self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            self._replay = self._head_without_upgrade()
            return
        super().on_headers_complete()
        self._in_headers = False
        self._in_body = True
        self._header_bytes = 0
        self._unanswered.append(self.cycle)
        self._stop_waiting()
        self._stalled[self] = None

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_headers:  # not a trailer, which would be added to a request already checked
            super().on_header(name, value)

    def on_body(self, body: bytes) -> None:
        self._header_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self._replay:
            return
        super().on_message_complete()
        self._in_body = False
        self._header_bytes = 0
        if not self._unanswered:
            self._wait(self._settings.keep_alive)
        elif not self._send_timer:
            self._stalled.pop(self, None)

    def on_response_complete(self) -> None:
        if self._unanswered:
            self._unanswered.popleft()
        super().on_response_complete()
        self._send_seconds_left = self._settings.send_timeout
        if self._unanswered:
            return
        self._unset_keepalive_if_required()  # uvicorn's own timer, which ours replaces
        if self._in_headers:
            self._wait(self._settings.header_timeout)
        elif self._in_body:  # refused early: the rest is discarded, so that the client can read the refusal
            self._wait(self._settings.body_timeout)
        else:
            self._wait(self._settings.keep_alive)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stalled[self] = None
        self._paused_at = self.loop.time()
        self._send_timer = self.loop.call_later(max(self._send_seconds_left, 0), self._close_slow_reader)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._send_timer:
            self._send_timer.cancel()
            self._send_timer = None
            self._send_seconds_left -= self.loop.time() - self._paused_at

    def _head_without_upgrade(self) -> bytes:
        line = b"%s %s HTTP/%s" % (
            self.parser.get_method(),
            self.url,
            self.parser.get_http_version().encode(),
        )
        headers = (b"%s: %s" % header for header in self.headers if header[0] != b"upgrade")
        return b"\r\n".join([line, *headers, b"", b""])

    def _wait(self, seconds: float) -> None:
        self._stop_waiting()
        self._stalled[self] = None
        self._idle_timer = self.loop.call_later(seconds, self._expire)

    def _stop_waiting(self) -> None:
        self._stalled.pop(self, None)
        if self._idle_timer:
            self._idle_timer.cancel()
            self._idle_timer = None

    def _expire(self) -> None:
        self._stop_waiting()
        if self._send_timer:  # the last answer is still going out, under its own deadline
            self._wait(self._settings.header_timeout)
        elif self._in_headers:
            seconds = self._settings.header_timeout
            self._refuse(Problem(408, "slow_headers", f"the headers did not arrive within {seconds:g} s"))
        else:
            self._close()

    def _close_slow_reader(self) -> None:
        self._refuse(Problem(408, "slow_reader", "the answer was not taken in time"), silently=True)

    def _refuse(self, problem: Problem, silently: bool = False) -> None:
        request_id = new_request_id()
        self._service.metrics.refusals.labels(problem.code).inc()
        log(
            "connection_refused",
            request_id=request_id,
            client=self.client and self.client[0],
            code=problem.code,
        )
        # With an answer owed or begun, the client would take this one for it.
        ambiguous = len(self._unanswered) > self._in_body or (self._in_body and self.cycle.response_started)
        if not (silently or ambiguous or self.transport.is_closing()):
            self.transport.write(_raw_response(problem, request_id))
        self._close()

    def _close(self) -> None:
        self._stop_waiting()
        for cycle in self._unanswered:
            cycle.disconnected = True
        if self.transport.is_closing() or self.transport.get_write_buffer_size() > _REFUSAL_BYTES:
            self.transport.abort()
        else:
            self.transport.close()
            # close() waits for the client to take what is left, which it may never do.
            self._idle_timer = self.loop.call_later(1, self.transport.abort)


def _invalid_http() -> Problem:
    return Problem(400, "invalid_http", "the request is not valid HTTP/1.1")


def _headers_too_large() -> Problem:
    return Problem(431, "headers_too_large", f"the URL and headers exceed {_MAX_HEADER_BYTES} bytes")


def _raw_response(problem: Problem, request_id: str) -> bytes:
    body = problem.document(request_id)
    headers = {
        "content-type": MEDIA_TYPE,
        "content-length": len(body),
        "x-request-id": request_id,
        "cache-control": "no-store",
        "connection": "close",
        **problem.headers,
    }
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"HTTP/1.1 {problem.status} {HTTPStatus(problem.status).phrase}\r\n{lines}\r\n".encode() + body
