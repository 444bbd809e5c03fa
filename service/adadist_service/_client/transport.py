"""JSON over HTTP, with the key, retries, and errors turned into exceptions."""

import json
import random
import re
import time
from collections.abc import Iterable, Mapping
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
import numpy as np
import orjson

from adadist import AdadistError, InputError, UnknownIdError
from adadist.common.values import plain

_LONGEST_WAIT = 60.0
_TRANSIENT = (429, 502, 503, 504)
_DROPPED = (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ConnectTimeout)


class ServiceError(AdadistError):
    """The server could not be reached, or refused for a reason other than the query.

    `status` is the HTTP status, or None if there was no usable answer.
    """

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class BeyondFloat32Error(InputError):
    """The answer exists, but not as base64."""


class TooLargeError(InputError, ServiceError):
    """The server, or a proxy before it, refused the request for its size."""


class Transport:
    def __init__(self, url: str, api_key: str | None, timeout: float | None, retries: int) -> None:
        try:
            parsed = httpx.URL(url)
        except httpx.InvalidURL:
            parsed = httpx.URL()
        if parsed.scheme not in ("http", "https") or not parsed.host:
            raise InputError("the server's URL must look like http://127.0.0.1:8000")
        if api_key and not re.fullmatch(r"[!-~]+", api_key):
            raise InputError("the API key cannot go in a header; it must be ASCII, without spaces")
        headers = {"content-type": "application/json"} | ({"api-key": api_key} if api_key else {})
        self._http = httpx.Client(base_url=parsed, headers=headers, timeout=timeout)
        self._server = str(parsed.copy_with(userinfo=b""))
        self._retries = retries

    def close(self) -> None:
        self._http.close()

    def call(self, path: str, body: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Queries change nothing and draw new randomness each time, so any of them may be repeated."""
        content = None if body is None else _encode(body)
        attempt = 0
        while True:
            wait = min(0.1 * 2**attempt, 5.0)
            last = attempt >= self._retries
            try:
                response = self._http.request("GET" if body is None else "POST", path, content=content)
            except httpx.RequestError as error:
                if last or not isinstance(error, _DROPPED):
                    raise ServiceError(
                        f"no answer from {self._server}: {error or type(error).__name__}"
                    ) from error
            else:
                wait = max(wait, _retry_after(response))
                if last or response.status_code not in _TRANSIENT or wait > _LONGEST_WAIT:
                    return self._decode(response, exact_text="/distances" not in path)
            # Jitter, so that clients refused together do not return together.
            time.sleep(wait * random.uniform(1, 1.25))
            attempt += 1

    def _decode(self, response: httpx.Response, exact_text: bool) -> dict[str, Any]:
        status = response.status_code
        try:
            # orjson is quicker, but rounds long integers and refuses lone surrogates in metadata.
            document = json.loads(response.content) if exact_text else orjson.loads(response.content)
        except ValueError:
            document = None
        if not isinstance(document, dict) or ("index" if status == 200 else "code") not in document:
            raise self._foreign_error(response)
        if status == 200:
            return document
        detail = str(document.get("detail"))
        code = document["code"]
        if code == "unknown_id":
            raise UnknownIdError(detail)
        if code == "beyond_float32":
            raise BeyondFloat32Error(detail)
        if status == 413:
            raise TooLargeError(detail, status)
        if status in (400, 422):
            raise InputError(detail)
        raise ServiceError(f"{self._server} answered {status}: {detail}", status)

    def _foreign_error(self, response: httpx.Response) -> ServiceError:
        """The error for an answer that did not come from adadist."""
        status = response.status_code
        answered = f"{self._server} answered {status} {response.reason_phrase}"
        if status == 413:
            return TooLargeError(
                f"{answered}: a proxy refused a body of {len(response.request.content):,} bytes; "
                "raise its limit (client_max_body_size in nginx)",
                status,
            )
        if status in (502, 504):
            return ServiceError(f"{answered}: a proxy got no answer from the server behind it", status)
        return ServiceError(f"{answered}, and not as adadist does; check the URL", status)


def _encode(body: Mapping[str, Any]) -> bytes:
    def convert(value: object) -> object:
        if isinstance(value, np.floating):
            return float(value)
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, Iterable) and not isinstance(value, bytes) and getattr(value, "ndim", 1) != 0:
            return list(value)
        return plain(value)

    given = {name: value for name, value in body.items() if value is not None}
    try:
        return json.dumps(given, allow_nan=False, default=convert, separators=(",", ":")).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"an argument cannot be sent as JSON: {error}") from None


def _retry_after(response: httpx.Response) -> float:
    value: str = response.headers.get("retry-after", "0")
    try:
        return float(value) if value.isdecimal() else parsedate_to_datetime(value).timestamp() - time.time()
    except ValueError:
        return 0.0
