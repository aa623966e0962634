"""Interrupt moderation for the packet loop.

A turn costs much the same for one packet as for ten. So once turns take a fair share of a core, the
loop rests between them until a batch has gathered. A lone packet never waits, and neither does a
heavy load, which gathers a batch during each turn.
"""

import math
import time

CORE_SHARE = 0.15  # beyond this, turns are spaced out
GOOD_BATCH = 10  # packets
MAX_PERIOD_SECONDS = 0.0055  # from the start of one turn to the next: less than any path's tolerated queue
DUE_PERIOD_SECONDS = 0.0016  # past a deadline, less than the burst that a path's pace allows
RATE_SECONDS = 0.05  # over which the packet rate is averaged
BURST_SECONDS = 1.0  # the share saved up over this long lets a fetch through its slow start undelayed
DEBT_SECONDS = 0.02  # resting ends this soon after a load does
MIN_REST_SECONDS = 0.0001  # the kernel's timer slack is half of this


class Moderator:
    def __init__(self) -> None:
        self._used = time.thread_time()
        self._paid_at = 0.0  # when the processor time used so far will be within the share
        self._rate = self._counted_at = 0.0
        self._packets = 0  # since then
        self._affordable_until = 0.0  # even a core at full load would be within the share
        self.rested_at = 0.0  # packets have been gathering until then

    def rest(self, started: float, packets: int, deadline: float) -> None:
        """Call at the end of each turn, which began at `started`."""
        self._packets += packets
        if started < self._affordable_until:
            return
        used, now = time.thread_time(), time.monotonic()
        paid_at = max(self._paid_at + (used - self._used) / CORE_SHARE, now - BURST_SECONDS)
        self._used, self._paid_at = used, min(paid_at, now + DEBT_SECONDS)
        faded = self._rate * math.exp((self._counted_at - now) / RATE_SECONDS)
        self._rate, self._counted_at, self._packets = faded + self._packets / RATE_SECONDS, now, 0
        self._affordable_until = now + (now - paid_at) * CORE_SHARE
        if paid_at < now or deadline < now:
            return
        period = GOOD_BATCH / max(self._rate, GOOD_BATCH / MAX_PERIOD_SECONDS)
        seconds = min(paid_at, started + period, max(deadline, started + DUE_PERIOD_SECONDS)) - now
        if seconds > MIN_REST_SECONDS:
            time.sleep(seconds)
            self.rested_at = now + seconds
