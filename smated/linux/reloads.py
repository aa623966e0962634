"""Requests to read the file again, by SIGHUP or by the control socket. Those that come together share one."""

import asyncio
import json
import logging
import os
from collections.abc import Awaitable, Callable

from smated.errors import UserError
from smated.linux import systemd

log = logging.getLogger(__name__)


class Reloads:
    def __init__(self, reload: Callable[[], Awaitable[list[str]]], on_refusal: Callable[[str], None]) -> None:
        """`reload` returns its warnings, or raises the reason for which nothing was changed."""
        self._reload, self._on_refusal = reload, on_refusal
        self._wanted = asyncio.Event()
        self._waiting: list[asyncio.Future[bytes]] = []

    def want(self) -> None:
        self._wanted.set()

    async def answer(self, process: str) -> bytes:
        """The outcome of a reload that begins after this request. Nothing, if another process was meant."""
        if process not in ("", str(os.getpid())):
            return b""
        outcome: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._waiting.append(outcome)
        self.want()
        return await asyncio.shield(outcome)

    async def serve(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            waiting, self._waiting = self._waiting, []
            systemd.notify_reloading()
            outcome = json.dumps(await self._attempt()).encode()
            systemd.notify("READY=1")
            for each in waiting:
                each.set_result(outcome)

    async def _attempt(self) -> dict[str, object]:
        try:
            return {"refusal": None, "warnings": await self._reload()}
        except (UserError, OSError) as error:
            refusal = f"not reloaded; the running configuration stays in force:\n{error}"
            log.error("%s", refusal)
            self._on_refusal(str(error).partition("\n")[0])
            return {"refusal": refusal, "warnings": []}
