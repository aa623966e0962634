"""Runs work that can wait, a step at a time, in the time that the packet loop has to spare."""

import asyncio
from collections.abc import Callable
from time import monotonic, thread_time

BUSY_SHARE = 0.6  # of the time since the last step, above which the next one waits
LONGEST_WAIT_SECONDS = 0.025  # so that it gets done at a hub that is always busy
_LOOK_SECONDS = 0.001


class SpareTime:
    """All of the loop's work counts, since a step such as a handshake brings more work in its wake."""

    def __init__(self, step: Callable[[], bool]) -> None:
        """`step` returns whether there is more to do."""
        self._step = step
        self._loop = asyncio.get_running_loop()
        self._next: asyncio.Handle | None = None

    def start(self) -> None:
        self._next = self._next or self._loop.call_soon(self._take_step)

    def stop(self) -> None:
        if self._next:
            self._next.cancel()

    def _take_step(self) -> None:
        began, used = monotonic(), thread_time()
        self._next = self._loop.call_later(_LOOK_SECONDS, self._look, began, used) if self._step() else None

    def _look(self, began: float, used: float) -> None:
        elapsed = monotonic() - began
        if elapsed < LONGEST_WAIT_SECONDS and thread_time() - used > BUSY_SHARE * elapsed:
            self._next = self._loop.call_later(_LOOK_SECONDS, self._look, began, used)
        else:
            self._take_step()
