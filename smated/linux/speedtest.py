"""Runs the steps of a speed test at a site, as `smated speedtest` asks for them on the control socket."""

import asyncio
import json
from collections.abc import Callable
from dataclasses import asdict
from time import monotonic

from smated.core.speedtest import TICK_SECONDS, Answer, Request, Step
from smated.core.tunnel import Tunnel


class SpeedTests:
    def __init__(self, tunnel: Tunnel, wake: Callable[[], None]) -> None:
        """`wake` has the tunnel polled."""
        self._tunnel, self._wake = tunnel, wake
        self._running = asyncio.Lock()

    async def answer(self, line: str) -> bytes:
        try:
            request = Request(**json.loads(line))
        except (ValueError, TypeError):
            answer = Answer(refusal="the daemon cannot read the request; restart it, in case it is older")
        else:
            answer = await self._run(request)
        return json.dumps(asdict(answer)).encode()

    async def _run(self, request: Request) -> Answer:
        if self._running.locked():
            return Answer(refusal="another speed test is running; try again in half a minute")
        async with self._running:
            step = Step(self._tunnel.load, request, monotonic())
            while step.tick(monotonic()):
                self._wake()
                await asyncio.sleep(TICK_SECONDS)
            self._wake()
        return Answer(step.results(), self._tunnel.can_load_downloads)
