"""The little HTTP that the monitor speaks, and the files of the status page."""

from dataclasses import dataclass
from importlib import resources
from pathlib import PurePath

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


def parse_request(head: bytes) -> tuple[bytes, bytes]:
    """Return the method, and the path without its query."""
    method, _, rest = head.partition(b" ")
    return method, rest.partition(b" ")[0].partition(b"?")[0]


def read_page() -> dict[bytes, Response]:
    """Every file by its path. Read once, so that no request names a file and an upgrade mixes nothing."""
    files = {
        f"/{file.name}".encode(): Response(file.read_bytes(), content_type)
        for file in (resources.files("smated.monitor") / "page").iterdir()
        if (content_type := PAGE_TYPES.get(PurePath(file.name).suffix))
    }
    return {b"/": files[b"/index.html"], **files}
