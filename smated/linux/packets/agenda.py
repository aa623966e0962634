"""When the pump must next look at each tunnel.

It rings by one timerfd, because uvloop's own timers count whole milliseconds and cost far more to move.
"""

import asyncio
import ctypes
import heapq
import itertools
import math
import os
import time
from collections.abc import Callable

from smated.linux.packets.engine import Relay, set_timer


class Agenda:
    """Each relay's time is in its `wake_at`, where the compiled engine can read it."""

    def __init__(self, ring: Callable[[], None]) -> None:
        """`ring` is called from the loop once a time has come, and again until `set_alarm` finds none has."""
        libc = ctypes.CDLL(None, use_errno=True)
        self._descriptor: int = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        if self._descriptor < 0:
            raise OSError(ctypes.get_errno(), "cannot create a timer")
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._descriptor, ring)
        self._heap: list[tuple[float, int, Relay]] = []  # also with times that have since been changed
        self._serials = itertools.count()
        self.alarm_at = math.inf

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        os.close(self._descriptor)

    def enter(self, relay: Relay, when: float) -> None:
        """In place of its earlier time. Call `set_alarm` afterwards."""
        if when != relay.wake_at:
            relay.wake_at = when
            if when < math.inf:
                heapq.heappush(self._heap, (when, next(self._serials), relay))

    def first(self, until: float) -> Relay | None:
        """The one whose time is the earliest, if that is no later than `until`."""
        heap = self._heap
        while heap and heap[0][0] != heap[0][2].wake_at:
            heapq.heappop(heap)
        return heap[0][2] if heap and heap[0][0] <= until else None

    def set_alarm(self) -> None:
        when = relay.wake_at if (relay := self.first(math.inf)) else math.inf
        if when != self.alarm_at:
            self.alarm_at = when
            # Zero stops the timer. The extra microsecond makes sure that it never rings early.
            nanoseconds = int(max(when, 0.0) * 1e9) + 1000 if when < math.inf else 0
            set_timer(self._descriptor, *divmod(nanoseconds, 1_000_000_000))
