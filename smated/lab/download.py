"""One TCP connection that carries as much as it can, and a count of what has arrived."""

import contextlib
import socket
import threading
from typing import Self

from smated.lab.host import PATIENCE, Host

CHUNK_BYTES = 1 << 16


class Download:
    """`client` fetches from `address`, which is `server`'s, while the `with` block runs."""

    def __init__(self, client: Host, server: Host, address: str) -> None:
        self.received = 0
        self._client = client.socket(kind=socket.SOCK_STREAM)
        with server.socket(kind=socket.SOCK_STREAM) as listener:
            with contextlib.suppress(OSError):  # most servers' choice, and one that feels any loss
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
            listener.bind((address, 0))
            listener.listen()
            self._client.settimeout(PATIENCE)
            self._client.connect(listener.getsockname())
            self._server, _ = listener.accept()
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._send, self._receive)]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        for end, thread in zip((self._server, self._client), self._threads, strict=True):
            with end:
                with contextlib.suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)
                thread.join()

    def _send(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                self._server.sendall(bytes(CHUNK_BYTES))

    def _receive(self) -> None:
        with contextlib.suppress(OSError):
            while chunk := self._client.recv(CHUNK_BYTES):
                self.received += len(chunk)
