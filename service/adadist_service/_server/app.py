"""Assembles the ASGI application."""

from collections import deque

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Route

from adadist import ShardUnavailableError
from adadist_service._server.admission.quota import Reservation
from adadist_service._server.api.encoding import dumps
from adadist_service._server.api.examples import ExampleValues, example_values
from adadist_service._server.api.openapi import document
from adadist_service._server.api.requests import explain
from adadist_service._server.api.routes import add_routes
from adadist_service._server.http.exchange import Exchange
from adadist_service._server.http.middleware import STATIC_PATH, RequestMiddleware
from adadist_service._server.http.proxy import ForwardedForMiddleware, RootPathMiddleware
from adadist_service._server.page.routes import add_page
from adadist_service._server.problems import Problem
from adadist_service._server.runtime.scheduler import Steps
from adadist_service._server.service import Service


def create_app(service: Service) -> FastAPI:
    app = FastAPIOffline(
        title="adadist",
        redoc_url=None,
        static_url=STATIC_PATH,
        redirect_slashes=False,
        swagger_ui_parameters={
            "tryItOutEnabled": True,
            "syntaxHighlight": False,  # highlighting all n distances freezes the page
            "validatorUrl": None,
        },
        exception_handlers={HTTPException: _routing_error, RequestValidationError: _parameter_error},
    )
    app.state.service = service
    # FastAPI's own document knows neither the request bodies nor the index.
    app.router.routes[:] = [r for r in app.routes if getattr(r, "path", None) != app.openapi_url]
    app.add_route("/openapi.json", _LiveDocument(service).respond, include_in_schema=False)
    add_routes(app.router)
    add_page(app.router)
    _add_middleware(app, service)
    return app


def _add_middleware(app: FastAPI, service: Service) -> None:
    """Each one wraps those added before it."""
    settings = service.settings
    paths = frozenset(route.path for route in app.routes if isinstance(route, Route))
    app.add_middleware(RequestMiddleware, service=service, paths=paths)
    if settings.origins:
        # Outside the key check: a preflight carries no key, and a page must be able to read a refusal.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=["retry-after", "x-request-id"],
        )
    if settings.prefix:
        app.add_middleware(RootPathMiddleware, prefix=settings.prefix)
    if settings.trusted_proxies:
        app.add_middleware(ForwardedForMiddleware, proxies=settings.trusted_proxies)


async def _routing_error(request: Request, error: HTTPException) -> Response:
    if error.status_code == 405:
        allowed = (error.headers or {}).get("Allow", "GET")
        if "GET" in allowed and "HEAD" not in allowed:
            allowed += ", HEAD"
        raise Problem(405, "wrong_method", f"this route takes {allowed}", {"allow": allowed})
    raise Problem(error.status_code, "unknown_route", "no such route; /docs lists them")


async def _parameter_error(request: Request, error: RequestValidationError) -> Response:
    raise explain(error.errors())


class _LiveDocument:
    """The OpenAPI document with examples for the index being served, made once for each index."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._made = ("", b"")

    async def respond(self, request: Request) -> Response:
        fingerprint, text = self._made
        if fingerprint == self._service.indexes.current.fingerprint:
            return Response(text, media_type="application/json")
        return Exchange(self._service, self._make)

    def _make(self, body: bytearray, memory: Reservation) -> Steps[deque[bytes]]:
        service = self._service
        with service.indexes.lease() as index:
            if self._made[0] != index.fingerprint:
                try:
                    values = yield from example_values(index, service.keys.required, service.settings.max_k)
                except ShardUnavailableError:
                    return deque([self._text(ExampleValues(index.dimension, id=None))])
                self._made = (index.fingerprint, self._text(values))
        return deque([self._made[1]])

    def _text(self, values: ExampleValues) -> bytes:
        return dumps(document(values, self._service.settings.prefix))
