"""Answers HTTP requests: scrapes, the files of the status page, and the JSON that the page asks for."""

import re
import socket
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import PurePath
from urllib.parse import parse_qsl

import h11

from smated.config.network import literal
from smated.monitor.service import Query

REQUEST_END = b"\r\n\r\n"
METRICS = "text/plain; version=0.0.4; charset=utf-8"
TEXT, JSON = "text/plain; charset=utf-8", "application/json"
PAGE_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
# The page shows names that the peer chose. It may load only its own files, and may never parse text as HTML.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str = TEXT
    outcome: str = "200 OK"

    def head(self) -> bytes:
        lines = [
            f"HTTP/1.1 {self.outcome}",
            f"Content-Type: {self.content_type}",
            f"Content-Length: {len(self.body)}",
            f"Content-Security-Policy: {POLICY}",
            "X-Content-Type-Options: nosniff",
            "Cache-Control: no-store",
            "Allow: GET, HEAD",
            "Connection: close",
        ]
        return "\r\n".join([*lines, "", ""]).encode()


NOT_FOUND = Response(b"Try /, /status.json or /metrics\n", outcome="404 Not Found")
NOT_ALLOWED = Response(b"Everything here is read-only\n", outcome="405 Method Not Allowed")
BAD_REQUEST = Response(b"That is no HTTP request\n", outcome="400 Bad Request")
WRONG_HOST = Response(
    b"The page does not answer to this name. Use the router's address, "
    b"or add the name to monitor.hosts in the tunnel's file and reload.\n",
    outcome="403 Forbidden",
)


class Web:
    def __init__(
        self,
        scrape: Callable[[], Awaitable[bytes]],
        queries: Mapping[str, Query],
        hosts: Callable[[], Collection[str] | None],
    ) -> None:
        self._scrape, self._queries, self._hosts = scrape, queries, hosts
        self._page = _read_page()

    async def answer(self, head: bytes) -> bytes:
        request = _parse(head)
        response = await self._respond(request) if request else BAD_REQUEST
        return b"".join([response.head(), b"" if request and request.method == b"HEAD" else response.body])

    async def _respond(self, request: h11.Request) -> Response:
        path, _, parameters = request.target.decode().partition("?")
        if request.method not in (b"GET", b"HEAD"):
            return NOT_ALLOWED
        if path == "/metrics":  # Prometheus may know this host by any name
            return Response(await self._scrape(), METRICS)
        if not _is_ours(dict(request.headers).get(b"host", b"").decode("latin-1"), self._hosts()):
            return WRONG_HOST
        if query := self._queries.get(path):
            return Response(await query(dict(parse_qsl(parameters))), JSON)
        return self._page.get(path, NOT_FOUND)


def _parse(head: bytes) -> h11.Request | None:
    """Reads every request as HTTP/1.0, in which a script that sends no Host is still answered."""
    connection = h11.Connection(h11.SERVER)
    connection.receive_data(head.replace(b" HTTP/1.1\r\n", b" HTTP/1.0\r\n", 1))
    try:
        event = connection.next_event()
    except h11.RemoteProtocolError:
        return None
    return event if isinstance(event, h11.Request) else None


def _is_ours(host: str, listed: Collection[str] | None) -> bool:
    """A foreign page can point a name of its own at this address, and its browser then sends that name."""
    if listed is None or not host:
        return True
    name = re.sub(r":[0-9]*$", "", host).lower().removesuffix(".")
    return name in (*listed, "localhost", socket.gethostname().lower()) or bool(literal(name.strip("[]")))


def _read_page() -> dict[str, Response]:
    """Every file by its path. Read once, so that no request names a file and an upgrade mixes nothing."""
    files = {
        f"/{file.name}": Response(file.read_bytes(), content_type)
        for file in (resources.files("smated.monitor") / "page").iterdir()
        if (content_type := PAGE_TYPES.get(PurePath(file.name).suffix))
    }
    return {"/": files["/index.html"], **files}
