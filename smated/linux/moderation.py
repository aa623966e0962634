"""Interrupt moderation for the packet loop.

A turn costs much the same for one packet as for ten. So once turns take a fair share of a core, the
loop rests between them and packets arrive in batches. A lone packet never waits, and neither does a
full load, whose batches are large already.
"""

import time

CORE_SHARE = 0.15  # beyond this, turns are spaced out
MAX_PERIOD_SECONDS = 0.003  # from the start of one turn to the next: as long as a round stays open
DUE_PERIOD_SECONDS = 0.0016  # past a deadline, less than the burst that a path's pace allows
GOOD_BATCH = 64  # packets; the nearer a turn comes to this, the less there is to gain by resting
BURST_SECONDS = 1.0  # the share saved up over this long lets a fetch through its slow start undelayed
DEBT_SECONDS = 0.02  # resting ends this soon after a load does
MIN_REST_SECONDS = 0.0001  # the kernel's timer slack is half of this


class Moderator:
    def __init__(self) -> None:
        self._used = time.thread_time()
        self._paid_at = 0.0  # when the processor time used so far will be within the share

    def rest(self, started: float, packets: int, deadline: float) -> None:
        """Call at the end of a turn that began at `started`, unless work is waiting."""
        used, now = time.thread_time(), time.monotonic()
        paid_at = max(self._paid_at, now - BURST_SECONDS) + (used - self._used) / CORE_SHARE
        self._used, self._paid_at = used, min(paid_at, now + DEBT_SECONDS)
        period = MAX_PERIOD_SECONDS * (1 - packets / GOOD_BATCH)
        seconds = min(paid_at, started + period, max(deadline, started + DUE_PERIOD_SECONDS)) - now
        if seconds > MIN_REST_SECONDS:
            time.sleep(seconds)
