"""Answers status requests, scrapes and the page.

The monitor has a thread and an event loop of its own, so that no fault in it can reach the loop that
carries the packets. That loop is asked only for snapshots.
"""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from typing import TypeVar

from smated.config.model import Config, Endpoint
from smated.core.snapshot import HubSnapshot, Snapshot
from smated.errors import UserError
from smated.monitor import status, web
from smated.monitor.listeners import control_listener, is_local, metrics_listener

log = logging.getLogger(__name__)

MAX_CLIENTS = 16  # for each socket; one more pushes out the oldest, so idlers cannot lock others out
MAX_REQUEST_BYTES = 8192
CLIENT_SECONDS = 10.0
# After each answer the monitor rests this many times as long as it worked, which bounds its share of the CPU.
REST_FACTOR = 9
RETRY_SECONDS = 2.0  # for a port that is taken; well within one scrape's usual interval

Result = TypeVar("Result")
Answer = Callable[[asyncio.StreamReader], Awaitable[bytes]]
Format = Callable[[Snapshot | HubSnapshot, str], bytes]


class Monitor:
    def __init__(self, config: Config, take_snapshot: Callable[[], Snapshot | HubSnapshot]) -> None:
        self._config, self._take_snapshot = config, take_snapshot
        self._cleanup = AsyncExitStack()
        self._turn = asyncio.Lock()
        self._rested_at = 0.0
        self._page = web.read_page() if config.metrics else {}
        if config.metrics:  # prometheus-client takes 3 MiB, so it is loaded only if it will be used
            from smated.monitor import metrics

            self._metrics = metrics

    async def start(self) -> None:
        self._packet_loop, self._loop = asyncio.get_running_loop(), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="monitor", daemon=True)
        self._thread.start()
        try:
            await _run_on(self._loop, self._open())
        except BaseException:
            await self.close()
            raise

    async def _open(self) -> None:
        async with AsyncExitStack() as cleanup:
            control = cleanup.enter_context(control_listener(self._config.socket))
            await _Service(self._answer_control).start(control, cleanup)
            if endpoint := self._config.metrics:
                await self._start_web(endpoint, cleanup)
            self._cleanup = cleanup.pop_all()

    async def _start_web(self, endpoint: Endpoint, cleanup: AsyncExitStack) -> None:
        """The tunnel matters more than watching it, so no fault here stops the daemon."""
        try:
            await self._listen(endpoint, cleanup)
        except UserError as error:
            log.warning("%s. The tunnel runs without them, and keeps trying.", error)
            cleanup.callback(asyncio.create_task(self._keep_trying(endpoint)).cancel)
            return
        if not is_local(endpoint):
            log.info("metrics will be served on %s once this host has that address", endpoint)

    async def _keep_trying(self, endpoint: Endpoint) -> None:
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            with suppress(UserError):
                await self._listen(endpoint, self._cleanup)
                log.info("metrics are now served on %s", endpoint)
                return

    async def _listen(self, endpoint: Endpoint, cleanup: AsyncExitStack) -> None:
        listener = cleanup.enter_context(metrics_listener(endpoint))
        await _Service(self._answer_http).start(listener, cleanup)

    async def close(self) -> None:
        await _run_on(self._loop, self._cleanup.aclose())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _answer_control(self, reader: asyncio.StreamReader) -> bytes:
        request = await reader.readuntil(b"\n")
        return await self._report(status.encode) if request.strip() == b"status" else b""

    async def _answer_http(self, reader: asyncio.StreamReader) -> bytes:
        method, path = web.parse_request(await reader.readuntil(b"\r\n\r\n"))
        if method not in (b"GET", b"HEAD"):
            response = web.NOT_ALLOWED
        elif path == b"/metrics":
            response = web.Response(await self._report(self._metrics.encode), self._metrics.CONTENT_TYPE)
        elif path == b"/status.json":
            response = web.Response(await self._report(status.encode), web.JSON)
        else:
            response = self._page.get(path, web.NOT_FOUND)
        return response.head() + (b"" if method == b"HEAD" else response.body)

    async def _report(self, encode: Format) -> bytes:
        async with self._turn:
            await asyncio.sleep(self._rested_at - time.monotonic())
            snapshot = await _run_on(self._packet_loop, self._snapshot())
            return self._charged(lambda: encode(snapshot, self._config.device))

    async def _snapshot(self) -> Snapshot | HubSnapshot:
        return self._charged(self._take_snapshot)

    def _charged(self, work: Callable[[], Result]) -> Result:
        """Do the work, and put off the next report in proportion to the CPU time that it took."""
        began = time.thread_time()
        result = work()
        self._rested_at = max(self._rested_at, time.monotonic()) + REST_FACTOR * (time.thread_time() - began)
        return result


def _run_on(loop: asyncio.AbstractEventLoop, work: Coroutine[None, None, Result]) -> Awaitable[Result]:
    """Run the work on another thread's loop. What it raises comes back to the caller."""
    return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


class _Service:
    """One request and one answer for each connection, bounded in number, size and time."""

    def __init__(self, answer: Answer) -> None:
        self._answer = answer
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}  # oldest first

    async def start(self, listener: socket.socket, cleanup: AsyncExitStack) -> None:
        server = await asyncio.start_server(self._admit, sock=listener, limit=MAX_REQUEST_BYTES)
        cleanup.callback(self._keep_at_most, 0)
        cleanup.callback(server.close)

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._keep_at_most(MAX_CLIENTS - 1)
        client = asyncio.create_task(self._serve(reader, writer))
        client.add_done_callback(self._drop)
        self._clients[client] = writer

    def _keep_at_most(self, count: int) -> None:
        while len(self._clients) > count:
            self._drop(next(iter(self._clients)))

    def _drop(self, client: asyncio.Task[None]) -> None:
        if writer := self._clients.pop(client, None):
            if not client.cancel() and not client.cancelled() and (fault := client.exception()):
                log.error("a request failed; please report this fault", exc_info=fault)
            if not writer.is_closing() or writer.transport.get_write_buffer_size():
                writer.transport.abort()  # otherwise it has closed, or is about to

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
            async with asyncio.timeout(CLIENT_SECONDS):
                answer = await self._answer(reader)
                if not writer.is_closing():
                    writer.write(answer)
                    writer.close()
                await writer.wait_closed()
