"""CoDel (RFC 8289) for each bin. It acts before frames are numbered, so parity never hides it from TCP."""

import math

from smated.core.drops import Drop, Drops
from smated.core.ingress.queue.bins import Bin
from smated.core.wire.packet import mark_congestion

STALE_SECONDS = 1.0
_MIN_TARGET_SECONDS = 0.01
_TARGET_ROUND_TRIPS = 0.45  # CUBIC backs off by 30%: a queue of 3/7 of the round trip keeps the links busy
_MIN_INTERVAL_SECONDS = 0.1


class Codel:
    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self.tune(0.0, 0.0, False)

    def tune(self, round_trip: float, allowance: float, lenient: bool) -> None:
        """`allowance` is backlog that would bring another path into use; `lenient` suspends dropping."""
        self.target = max(_MIN_TARGET_SECONDS, _TARGET_ROUND_TRIPS * round_trip, 1.2 * allowance)
        self._interval = max(_MIN_INTERVAL_SECONDS, round_trip + self.target)
        # For senders that do not slow down:
        self._limit = min(2 * self.target + self._interval, STALE_SECONDS)
        self._lenient = lenient

    def police(self, bin: Bin, now: float) -> None:
        """Drop or mark at the head of a bin that is about to be served."""
        while bin.frames and not bin.offset:
            queued_at, frame = bin.frames[0]
            waited = now - queued_at
            if waited < self.target or self._lenient or (len(bin.frames) == 1 and waited < self._limit):
                self._relax(bin)
                return
            if waited < self._limit:
                if not self._is_due(bin, now):
                    return
                if marked := mark_congestion(frame):
                    bin.frames[0] = (queued_at, marked)
                    bin.queue.marks += 1
                    return
            bin.discard()
            self._drops[Drop.CONGESTION] += 1

    @staticmethod
    def _relax(bin: Bin) -> None:
        if not bin.dropping:
            bin.drop_count //= 2
        bin.drop_at, bin.dropping = math.inf, False

    def _is_due(self, bin: Bin, now: float) -> bool:
        if bin.drop_at == math.inf:
            bin.drop_at = now + self._interval
        if now < bin.drop_at:
            return False
        bin.dropping = True
        bin.drop_count += 1
        bin.drop_at = now + self._interval / math.sqrt(bin.drop_count)
        return True
