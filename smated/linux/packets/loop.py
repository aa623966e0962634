"""An asyncio event loop that lends its waiting to the packet loop.

Packets come far more often than anything else, and a way through asyncio would cost each a tenth of its
time. So the packet loop runs whenever asyncio would sleep, and returns as soon as asyncio has work.
"""

import asyncio
import math
import selectors
from collections.abc import Callable
from time import monotonic
from typing import Any

Wait = Callable[[float], None]


class _Selector(selectors.EpollSelector):
    def __init__(self, wait: Callable[[float | None], float | None]) -> None:
        super().__init__()
        self._wait = wait

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        return super().select(self._wait(timeout))


class Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._descriptors = _Selector(self._lend)
        self._wait: Wait | None = None
        self.has_work = False  # it has been given some since the wait began
        super().__init__(self._descriptors)

    def fileno(self) -> int:
        """Readable while any of its descriptors is ready."""
        return self._descriptors.fileno()

    def wait_with(self, wait: Wait | None) -> None:
        """`wait` must return by the time that it is given, once `fileno` is readable, or on `has_work`."""
        self._wait = wait

    def call_soon(self, *arguments: Any, **options: Any) -> asyncio.Handle:  # type: ignore[override]
        self.has_work = True
        return super().call_soon(*arguments, **options)

    def call_at(self, *arguments: Any, **options: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        self.has_work = True
        return super().call_at(*arguments, **options)

    def _lend(self, timeout: float | None) -> float | None:
        """Returns how long is left to wait."""
        if not self._wait:
            return timeout
        self.has_work = False
        try:
            self._wait(math.inf if timeout is None else monotonic() + timeout)
        except Exception as fault:  # as from any callback, and not out of the loop with no clean-up
            self.call_exception_handler({"message": str(fault), "exception": fault, "handle": self._wait})
        return 0


def running_loop() -> Loop:
    loop = asyncio.get_running_loop()
    assert isinstance(loop, Loop)
    return loop
