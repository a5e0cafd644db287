"""HTTP on loopback: requests as plain data that a manifest can hold, and servers that stand in for others."""

import json
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread
from typing import Any

from benchmarks.lab import check

TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Response:
    status: int
    body: bytes
    headers: dict[str, str] = field(default_factory=lambda: {"content-type": "application/json"})

    @staticmethod
    def of(value: object, status: int = 200) -> "Response":
        return Response(status, json.dumps(value, ensure_ascii=False).encode())

    def expect(self, status: int) -> "Response":
        check(self.status == status, f"expected {status}, not {self.status}: {self.body!r}")
        return self

    def json(self, status: int = 200) -> Any:
        return json.loads(self.expect(status).body)


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    body: str = ""
    headers: dict[str, str] = field(default_factory=dict)

    @staticmethod
    def of(route: str, body: object = None) -> "Request":
        """`route` is a method and a path, and `body` is sent as JSON."""
        method, path = route.split()
        if body is None:
            return Request(method, path)
        return Request(method, path, json.dumps(body), {"content-type": "application/json"})

    def with_headers(self, headers: Mapping[str, str]) -> "Request":
        return replace(self, headers={**self.headers, **headers})

    def with_bearer(self, token: str) -> "Request":
        return self.with_headers({"authorization": f"Bearer {token}"})

    def send(self, port: int) -> Response:
        return exchange(port, self.method, self.path, self.body.encode(), self.headers)

    def send_in_background(self, port: int) -> None:
        """For a request that is still under way when its server is killed."""

        def send() -> None:
            with suppress(OSError, HTTPException):
                self.send(port)

        Thread(target=send, daemon=True).start()


def exchange(port: int, method: str, path: str, body: bytes, headers: Mapping[str, str]) -> Response:
    with closing(HTTPConnection("127.0.0.1", port, timeout=TIMEOUT_SECONDS)) as connection:
        connection.request(method, path, body, dict(headers))
        response = connection.getresponse()
        found = {name.lower(): value for name, value in response.getheaders()}
        return Response(response.status, response.read(), found)


@dataclass(frozen=True)
class Received:
    method: str
    path: str
    body: bytes
    headers: dict[str, str]


class Stub:
    """A server that logs each request, and answers by a function. If that gives `None`, it never answers."""

    def __init__(self, answer: Callable[[Received], Response | None], port: int = 0) -> None:
        self.log: list[Received] = []
        self._closed = Event()
        log, closed = self.log, self._closed

        class Handler(BaseHTTPRequestHandler):
            def serve(self) -> None:
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                headers = {name.lower(): value for name, value in self.headers.items()}
                received = Received(self.command, self.path, body, headers)
                log.append(received)
                response = answer(received)
                if response is None:
                    closed.wait()
                    return
                # The caller may have been killed meanwhile.
                with suppress(ConnectionError):
                    self.send_response_only(response.status)
                    self.send_header("content-type", response.headers.get("content-type", "text/plain"))
                    self.send_header("content-length", str(len(response.body)))
                    self.end_headers()
                    self.wfile.write(response.body)

            do_GET = do_POST = do_PUT = do_DELETE = serve

        self._server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        Thread(target=self._server.serve_forever, daemon=True).start()

    def has_seen(self, path: str) -> bool:
        return any(received.path == path for received in self.log)

    def close(self) -> None:
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()
