"""Runs work that can wait, a step at a time, in the time that the packet loop has to spare."""

import asyncio
from collections.abc import Callable
from time import monotonic

LOOK_SECONDS = 0.001
LATE_SECONDS = 0.002  # a timer that rings later than this shows that packets are waiting too
CALM_LOOKS = 3
LONGEST_WAIT_SECONDS = 0.05  # so that the work gets done at a hub that is always busy


class SpareTime:
    """The next step waits until a few timers in a row have rung on time, which no busy loop allows."""

    def __init__(self, step: Callable[[], bool]) -> None:
        """`step` returns whether there is more to do."""
        self._step = step
        self._loop = asyncio.get_running_loop()
        self._next: asyncio.Handle | None = None
        self._stepped_at = 0.0

    def start(self) -> None:
        self._next = self._next or self._loop.call_soon(self._take_step)

    def stop(self) -> None:
        if self._next:
            self._next.cancel()

    def _take_step(self) -> None:
        self._next = None
        if self._step():
            self._stepped_at = monotonic()
            self._look_later(0)

    def _look_later(self, calm: int) -> None:
        self._next = self._loop.call_later(LOOK_SECONDS, self._look, monotonic() + LOOK_SECONDS, calm)

    def _look(self, due: float, calm: int) -> None:
        now = monotonic()
        calm = calm + 1 if now - due < LATE_SECONDS else 0
        if calm == CALM_LOOKS or now - self._stepped_at > LONGEST_WAIT_SECONDS:
            self._take_step()
        else:
            self._look_later(calm)
