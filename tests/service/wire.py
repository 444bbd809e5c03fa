"""Talking to a test's own server, through httpx or byte by byte."""

import contextlib
import http.client
import json
import select
import socket

import httpx


def connect(server, key=None):
    headers = {"api-key": key} if key else {}
    return httpx.Client(base_url=server.url, headers=headers, timeout=120, verify=False, trust_env=False)


def assert_problem(response, status, code, *words):
    assert response.status_code == status, response.text[:500]
    assert response.headers["content-type"] == "application/problem+json"
    assert response.headers["cache-control"] == "no-store"
    problem = response.json()
    assert (problem["status"], problem["code"]) == (status, code), problem
    assert problem["request_id"] == response.headers["x-request-id"]
    assert len(problem["detail"]) < 1000
    for word in words:
        assert word in problem["detail"]
    if status in (429, 503):
        assert int(response.headers["retry-after"]) >= 1


def head(path, length=None, key=None, extra=""):
    framing = "transfer-encoding: chunked" if length is None else f"content-length: {length}"
    key_line = f"api-key: {key}\r\n" if key else ""
    return f"POST {path} HTTP/1.1\r\nhost: test\r\n{key_line}{extra}{framing}\r\n\r\n".encode()


class Socket(socket.socket):
    def __init__(self, server, receive_buffer=None):
        super().__init__()
        if receive_buffer:
            self.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.settimeout(60)
        try:
            self.connect(("127.0.0.1", server.port))
        except OSError:
            self.close()
            raise

    def post(self, path, body, key=None):
        content = json.dumps(body).encode()
        self.sendall(head(path, len(content), key) + content)
        return self

    def answered(self, within=0):
        return bool(select.select([self], [], [], within)[0])

    def trickle(self, piece):
        """Send a piece every 50 ms until the server reacts."""
        for _ in range(1200):
            if self.answered(0.05):
                return
            with contextlib.suppress(ConnectionError):
                self.sendall(piece)
        raise AssertionError("the server put up with a trickle for a minute")

    def response(self):
        with http.client.HTTPResponse(self) as raw:
            raw.begin()
            return httpx.Response(raw.status, headers=raw.getheaders(), content=raw.read())

    def rest(self):
        """All that comes until the server closes the connection."""
        received = bytearray()
        with contextlib.suppress(ConnectionResetError):
            while piece := self.recv(1 << 20):
                received += piece
        return bytes(received)


def pop_examples(spec, tag=None):
    """Takes the request examples out of an OpenAPI document. Returns them by path, or those with one tag."""
    return {
        path: operation["requestBody"]["content"]["application/json"].pop("examples", {})
        for path, operations in spec["paths"].items()
        for operation in operations.values()
        if "requestBody" in operation and tag in (None, *operation["tags"])
    }
