"""Serves the page's files, which are read once: no request names a path on the disk."""

from importlib import resources
from pathlib import PurePath

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Router

from adadist_service._server.http.middleware import PAGE_PATH

# Not `mimetypes`, which follows the machine's settings: a browser refuses a module of another type.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # These two make the browser refuse to parse any string as HTML.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {"content-security-policy": "; ".join(_POLICY), "referrer-policy": "no-referrer"}


def add_page(router: Router) -> None:
    for file in (resources.files(__package__) / "static").iterdir():
        if media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"{PAGE_PATH}/{file.name}"
            _add_file(router, path, file.read_bytes(), media_type)


def _add_file(router: Router, path: str, content: bytes, media_type: str) -> None:
    async def respond(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=media_type)

    router.add_route(path, respond, methods=["GET"], include_in_schema=False)
