"""ASGI middleware for a server behind a reverse proxy: its path prefix, and the client's address."""

import ipaddress
from typing import Any, cast

from starlette.datastructures import MutableHeaders
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware


class RootPathMiddleware:
    """Takes a path with or without the prefix, and passes it on with the prefix, as ASGI asks.

    uvicorn's `root_path` always adds it, which fails behind a proxy that has kept it.
    """

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        prefix = self._prefix
        if scope["path"] == prefix:  # a page's relative links need the slash
            await RedirectResponse(f"{prefix}/")(scope, receive, send)
            return
        if not scope["path"].startswith(f"{prefix}/"):
            scope["path"] = prefix + scope["path"]
            scope["raw_path"] = prefix.encode() + scope["raw_path"]
        scope["root_path"] = prefix
        await self._app(scope, receive, send)


class ForwardedForMiddleware:
    """The client is the last address in X-Forwarded-For that is not a trusted proxy's.

    If every address is trusted, uvicorn takes the first, which the client wrote itself.
    Then only the last is kept, which the nearest proxy wrote.
    """

    def __init__(self, app: ASGIApp, proxies: str) -> None:
        self._app = cast(ASGIApp, ProxyHeadersMiddleware(cast(Any, app), proxies))
        self._trusts_all = proxies == "*" or any(
            ipaddress.ip_network(entry.strip()).prefixlen == 0 for entry in proxies.split(",")
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._trusts_all:
            headers = MutableHeaders(scope=scope)
            *_, last = ",".join(headers.getlist("x-forwarded-for")).split(",")
            headers["x-forwarded-for"] = last
        await self._app(scope, receive, send)
