"""Where the core meets Linux: starts the parts, passes events between them, reloads and stops."""

import asyncio
import contextlib
import gc
import json
import logging
import signal
from collections.abc import Coroutine, Iterable
from dataclasses import replace
from typing import Any

from smated import __version__
from smated.config import load
from smated.config.model import Config
from smated.config.summary import summary
from smated.core.engine import CHOICE
from smated.core.output import Event, PathAdded, PathChanged, PathCollapsed, PathRemoved, RouteAnswered
from smated.errors import UserError
from smated.history.recorder import Recorder
from smated.history.timelines import Timelines
from smated.linux import systemd
from smated.linux.reloads import Reloads
from smated.linux.routing.router import End, Router
from smated.linux.speedtest import SpeedTests
from smated.linux.tunnels import Tunnels
from smated.linux.uplinks.hub import Hub
from smated.linux.uplinks.site import Site
from smated.monitor.server import Monitor

log = logging.getLogger(__name__)

# The fields of a Config that a reload cannot change, with their names in the file.
FIXED_AT_START = {
    "device": "tunnel.device",
    "listen": "tunnel.listen",
    "listen_tcp": "tunnel.listen_tcp",
    "metrics": "monitor.metrics",
    "socket": "monitor.socket",
    "state_dir": "monitor.state_dir",
}


class Daemon:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._site: Site | None = None  # unless this is a hub
        self._stopping = asyncio.Event()
        self._reloads = Reloads(self._reload, lambda cause: self._recorder.note("reload_failed", cause))
        self._failure: BaseException | None = None

    async def run(self) -> None:
        """Until SIGTERM or SIGINT. However it ends, the host is left as it was found."""
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(self._on_exception)
        loop.add_signal_handler(signal.SIGHUP, self._reloads.want)
        for stop in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(stop, self._stopping.set)
        async with contextlib.AsyncExitStack() as cleanup:
            await self._start(cleanup)
            await self._stopping.wait()
            systemd.notify("STOPPING=1")
        if self._failure:
            raise self._failure
        log.info("stopped")

    async def _start(self, cleanup: contextlib.AsyncExitStack) -> None:
        config = self._config
        router = Router()
        tunnels = self._tunnels = Tunnels(config, router, self._on_event)
        cleanup.push_async_callback(tunnels.close)
        if config.paths and tunnels.lone:
            self._site = Site(tunnels.lone, tunnels.pump, router.replan)
        recorder = self._recorder = Recorder(config, tunnels, self._site)
        tunnels.on_news = recorder.hear
        await tunnels.start()
        end: End = self._site or cleanup.enter_context(contextlib.closing(Hub(config, tunnels.pump)))
        monitor = self._monitor = Monitor(config, lambda: map(recorder.annotate, tunnels.snapshots()))
        monitor.queries["/history.json"] = Timelines(config.state_dir, recorder.time_of_day).answer
        monitor.commands["flush"] = recorder.flush
        monitor.commands["config"] = lambda _: asyncio.to_thread(_in_force, self._config)
        monitor.commands["reload"] = self._reloads.answer
        if config.paths and tunnels.lone:
            monitor.commands["speedtest"] = SpeedTests(tunnels.lone, tunnels.pump.wake).answer
        await monitor.start()
        cleanup.push_async_callback(monitor.close)
        await recorder.start()
        cleanup.push_async_callback(recorder.close)
        tunnels.pump.turn()  # to learn of the paths, so that they are routed before anything is captured
        await router.start(end)
        gc.freeze()  # what exists by now lasts, and need never be scanned
        jobs = [router.follow(end), _feed_watchdog(), self._reloads.serve(), recorder.run()]
        if self._site:
            jobs.append(self._site.tend())
        for job in jobs:
            cleanup.callback(self._spawn(job).cancel)
        role = f"hub on {', '.join(map(str, config.listen))}" if config.listen else "site"
        log.info("smated %s runs %s as a %s", __version__, _describe(config), role)
        log.info("%s", CHOICE.note or f"the engine is {CHOICE.name}")
        _log_warnings(config.warnings)
        systemd.notify("READY=1")

    def _spawn(self, job: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        task.add_done_callback(lambda done: done.cancelled() or done.result())  # raises what ended it
        return task

    def _on_exception(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """Stop, and be restarted, rather than run on with a part missing."""
        if "handle" in context and "exception" in context:
            self._failure = self._failure or context["exception"]
            self._stopping.set()
        else:
            log.warning("%s", context["message"])

    def _on_event(self, event: Event) -> None:
        if not self._site:
            return
        match event:
            case PathAdded(path_id, settings):
                paths = (path for path in self._config.paths if path.settings.ends == settings.ends)
                self._site.add(path_id, replace(next(paths), settings=settings))
            case PathRemoved(path_id):
                self._site.remove(path_id)
            case PathCollapsed(path_id):
                self._site.try_fresh_port(path_id)
            case RouteAnswered(route):
                self._site.adopt(route)
            case PathChanged(path_id, up):
                self._site.set_state(path_id, up)

    async def _reload(self) -> list[str]:
        """Returns what the operator should know of the outcome."""
        old = self._config
        new = await asyncio.to_thread(load, old.file, lenient=True)
        if bool(new.paths) != bool(old.paths):
            raise UserError("changing between site ([[path]]) and hub (tunnel.listen) needs a restart")
        if new.serves_sites != old.serves_sites:
            raise UserError("changing between one tunnel and [[site]] tables needs a restart")
        warnings = [
            f"{name} has changed, which needs a restart; the old value stays in force"
            for field, name in FIXED_AT_START.items()
            if getattr(new, field) != getattr(old, field)
        ]
        warnings += new.warnings
        self._config = replace(new, **{field: getattr(old, field) for field in FIXED_AT_START})
        self._monitor.config = self._config
        self._recorder.configure(self._config)
        outages = await self._tunnels.configure(self._config)
        _log_warnings(warnings)
        log.info("reloaded %s", new.file)
        return warnings + outages


async def _feed_watchdog() -> None:
    if watchdog := systemd.watchdog_seconds():
        while True:
            systemd.notify("WATCHDOG=1")
            await asyncio.sleep(watchdog / 4)  # which leaves most of the time for a slow reload


def _in_force(config: Config) -> bytes:
    """For `smated doctor`."""
    answer = {"file": str(config.file), "settings": summary(config), "fixed": list(FIXED_AT_START.values())}
    return json.dumps(answer).encode()


def _describe(config: Config) -> str:
    count = len(config.sites)
    return f"{count} tunnel{'s' * (count != 1)}" if config.serves_sites else config.device


def _log_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)
