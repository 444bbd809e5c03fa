"""One request on the event loop: admit it, take its body, wait for the workers, send the answer."""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from adadist_service._server.admission.quota import Reservation
from adadist_service._server.problems import ClientDisconnected, Problem, too_large
from adadist_service._server.runtime.scheduler import Scheduler, Steps
from adadist_service._server.service import Service
from adadist_service._server.settings import Settings

Work = Callable[[bytearray, Reservation], Steps[deque[bytes]]]


class Exchange(Response):
    """A response that reads the request itself, so that the body is never parsed on the event loop."""

    def __init__(
        self, service: Service, work: Work, batch: bool = False, write_on: Scheduler | None = None
    ) -> None:
        """`write_on` makes it a write, which waits in another queue and runs on those threads."""
        self.background = None
        self._service = service
        self._work = work
        self._batch = batch
        self._scheduler = write_on or service.scheduler
        self._queue = service.write_queue if write_on else service.queue

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        service = self._service
        # Behind a proxy many users look like one client; separate lanes keep their single queries quick.
        lane = (scope["state"].get("client"), self._batch, self._scheduler)
        _check_headers(dict(scope["headers"]), service.settings)
        # Refuse overload before reading. The place is taken only later, so that slow senders hold none.
        self._queue.check(lane, 1)
        with Reservation(service.memory, lane) as memory:
            try:
                body = await _read_body(receive, memory, service.settings)
                with Reservation(self._queue, lane) as place:
                    place.resize(1)
                    pieces = await self._compute(lane, self._work(body, memory), receive)
                await _send_answer(pieces, send)
            finally:
                service.trimmer.freed(memory.peak)

    async def _compute(self, lane: Hashable, steps: Steps[deque[bytes]], receive: Receive) -> deque[bytes]:
        answer = self._scheduler.submit(lane, steps)
        # The body is complete, so the only message left to come is the disconnect.
        gone = asyncio.ensure_future(receive())
        gone.add_done_callback(lambda _: answer.cancel())
        try:
            return await answer
        except asyncio.CancelledError:
            if not gone.done():
                raise
            self._service.metrics.dropped.inc()
            raise ClientDisconnected from None
        finally:
            gone.cancel()


def _check_headers(headers: dict[bytes, bytes], settings: Settings) -> None:
    if headers.get(b"content-encoding", b"identity").lower() != b"identity":
        raise Problem(
            415, "compressed_body", "send the body uncompressed; base64 vectors are the compact form"
        )
    _check_size(int(headers.get(b"content-length", b"0").lstrip(b"0") or 0), settings)


def _check_size(size: int, settings: Settings) -> None:
    for setting, limit in (
        ("max_body_bytes", settings.max_body_bytes),
        ("max_buffered_bytes", settings.max_buffered_bytes // 2),
    ):
        if size > limit:
            detail = f"the body is larger than {limit} bytes; send fewer vectors at once, or as base64"
            raise too_large(detail, setting, "body_too_large")


async def _read_body(receive: Receive, memory: Reservation, settings: Settings) -> bytearray:
    body = bytearray()
    try:
        async with asyncio.timeout(settings.body_timeout):
            while True:
                message = await receive()
                if message["type"] == "http.disconnect":
                    raise ClientDisconnected
                size = len(body) + len(message["body"])
                _check_size(size, settings)
                memory.resize(size)
                body += message["body"]
                if not message["more_body"]:
                    return body
    except TimeoutError:
        raise Problem(
            408, "slow_body", f"the body did not arrive within {settings.body_timeout:g} s"
        ) from None


async def _send_answer(pieces: deque[bytes], send: Send) -> None:
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % sum(map(len, pieces)))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    while pieces:
        await send({"type": "http.response.body", "body": pieces.popleft(), "more_body": bool(pieces)})
        if pieces:
            await asyncio.sleep(0)  # send() does not yield while the reader keeps up
