"""Serves a socket: one request and one answer for each connection, bounded in number, size and time."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from functools import partial
from time import monotonic

from smated.core.limiter import Limiter

log = logging.getLogger(__name__)

MAX_CLIENTS = 16  # one more pushes out the oldest, so idlers cannot lock others out
MAX_REQUEST_BYTES = 8192
CLIENT_SECONDS = 10.0  # to send its request, and again to take the answer
ACCEPT_RETRY_SECONDS = 0.5
COMPLAINT_SECONDS = 60.0

# Of the control socket: gets what follows its word on the line, and gives the answer. It runs on the packet
# loop, and is cancelled if later clients push its own out.
Command = Callable[[str], Coroutine[None, None, bytes]]
# Of the page: gets the parameters of the address, and gives JSON. It runs on the monitor's loop.
Query = Callable[[Mapping[str, str]], Awaitable[bytes]]


class Service:
    def __init__(self, answer: Callable[[bytes], Awaitable[bytes]], request_end: bytes) -> None:
        self._answer, self._request_end = answer, request_end
        self._clients: list[asyncio.Task[None]] = []  # oldest first
        self._complaints = Limiter(COMPLAINT_SECONDS, burst=1)

    async def run(self, listener: socket.socket) -> None:
        """Until cancelled. The loop's own servers either spin or close for good when descriptors run out."""
        listener.setblocking(False)
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                if self._complaints.allows(monotonic()):
                    log.warning("cannot take a request for status or metrics: %s", error.strerror)
                await asyncio.sleep(ACCEPT_RETRY_SECONDS)
            else:
                self._admit(connection)

    def _admit(self, connection: socket.socket) -> None:
        if len(self._clients) >= MAX_CLIENTS:
            self._clients.pop(0).cancel()
        client = asyncio.create_task(self._serve(connection))
        client.add_done_callback(partial(self._dismiss, connection))
        self._clients.append(client)

    def _dismiss(self, connection: socket.socket, client: asyncio.Task[None]) -> None:
        connection.close()
        if client in self._clients:
            self._clients.remove(client)
        if not client.cancelled() and (fault := client.exception()) and self._complaints.allows(monotonic()):
            log.error("a request failed; please report this fault", exc_info=fault)

    async def _serve(self, connection: socket.socket) -> None:
        if request := await self._read(connection):
            answer = await self._answer(request)
            with suppress(OSError):
                async with asyncio.timeout(CLIENT_SECONDS):
                    await asyncio.get_running_loop().sock_sendall(connection, answer)

    async def _read(self, connection: socket.socket) -> bytes:
        """Nothing, unless a whole request comes in time."""
        loop, request = asyncio.get_running_loop(), b""
        with suppress(OSError):
            async with asyncio.timeout(CLIENT_SECONDS):
                while len(request) < MAX_REQUEST_BYTES:
                    if not (more := await loop.sock_recv(connection, MAX_REQUEST_BYTES - len(request))):
                        break
                    request += more
                    if self._request_end in request:
                        return request
        return b""
