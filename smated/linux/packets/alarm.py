"""A timer for the packet loop. uvloop's own count whole milliseconds, and cost far more to move."""

import asyncio
import ctypes
import math
import os
import time
from collections.abc import Callable

from smated.linux.packets.engine import set_timer


class Alarm:
    def __init__(self, ring: Callable[[], None]) -> None:
        """`ring` is called from the loop from the time that was set, until another is."""
        libc = ctypes.CDLL(None, use_errno=True)
        self._descriptor: int = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        if self._descriptor < 0:
            raise OSError(ctypes.get_errno(), "cannot create a timer")
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._descriptor, ring)
        self.when = math.inf

    def set(self, when: float) -> None:
        """On the clock of `time.monotonic`."""
        self.when = when
        # Zero stops the timer. The extra microsecond makes sure that it never rings early.
        nanoseconds = int(max(when, 0.0) * 1e9) + 1000 if when < math.inf else 0
        set_timer(self._descriptor, *divmod(nanoseconds, 1_000_000_000))

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        os.close(self._descriptor)
