"""Answers the control socket, scrapes and the page.

The monitor has a thread and an event loop of its own, so that no fault in it can reach the loop that
carries the packets. That loop is asked only for snapshots, and to carry out commands.
"""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import ExitStack, suppress
from functools import partial
from typing import TypeVar

import uvloop

from smated.config.model import Config, Endpoint
from smated.errors import UserError
from smated.monitor.listeners import control_listener, is_local, metrics_listener
from smated.monitor.reporter import Report, Reporter, Snapshots
from smated.monitor.service import Command, Query, Service
from smated.monitor.status import StatusReport

log = logging.getLogger(__name__)

RETRY_SECONDS = 2.0  # for a port that is taken; well within one scrape's usual interval

Result = TypeVar("Result")


class Monitor:
    def __init__(self, config: Config, snapshots: Callable[[], Snapshots]) -> None:
        self.config = config  # a reload replaces it
        self.commands: dict[str, Command] = {}  # of the control socket, by their first word
        self.queries: dict[str, Query] = {"/status.json": lambda _: self._status.report()}  # of the page
        self._snapshots, self._packet_loop = snapshots, asyncio.get_running_loop()
        self._status = self._reporter(StatusReport)
        self._listeners = ExitStack()
        self._jobs: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="monitor", daemon=True)
        self._thread.start()
        try:
            await _run_on(self._loop, self._open())
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        await _run_on(self._loop, self._shut())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _reporter(self, kind: Callable[[str], Report]) -> Reporter:
        return Reporter(partial(kind, self.config.device), self._snapshots, self._packet_loop)

    async def _open(self) -> None:
        control = self._listeners.enter_context(control_listener(self.config.socket))
        self._jobs.append(asyncio.create_task(Service(self._answer_control, b"\n").run(control)))
        if endpoint := self.config.metrics:
            self._open_web(endpoint)

    async def _shut(self) -> None:
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._listeners.close()

    async def _answer_control(self, request: bytes) -> bytes:
        word, _, rest = request.partition(b"\n")[0].decode(errors="replace").strip().partition(" ")
        if word == "status":
            return await self._status.report()
        command = self.commands.get(word)
        return await _run_on(self._packet_loop, command(rest)) if command else b""

    def _open_web(self, endpoint: Endpoint) -> None:
        """The tunnel matters more than watching it, so a port that cannot be had does not stop the daemon."""
        from smated.monitor import metrics, web  # their libraries take 4 MiB, so only if they will be used

        site = web.Web(self._reporter(metrics.Scrape).report, self.queries, lambda: self.config.hosts)
        service = Service(site.answer, web.REQUEST_END)
        try:
            self._listen(endpoint, service)
        except UserError as error:
            log.warning("%s. The tunnel runs without them, and keeps trying.", error)
            self._jobs.append(asyncio.create_task(self._keep_trying(endpoint, service)))
            return
        if not is_local(endpoint):
            log.info("metrics will be served on %s once this host has that address", endpoint)

    async def _keep_trying(self, endpoint: Endpoint, service: Service) -> None:
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            with suppress(UserError):
                self._listen(endpoint, service)
                log.info("metrics are now served on %s", endpoint)
                return

    def _listen(self, endpoint: Endpoint, service: Service) -> None:
        listener = self._listeners.enter_context(metrics_listener(endpoint))
        self._jobs.append(asyncio.create_task(service.run(listener)))


def _run_on(loop: asyncio.AbstractEventLoop, work: Coroutine[None, None, Result]) -> Awaitable[Result]:
    """Run the work on another thread's loop. What it raises comes back to the caller."""
    return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))
