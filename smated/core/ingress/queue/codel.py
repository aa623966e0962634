"""CoDel (RFC 8289) for each bin. It acts before frames are numbered, so parity never hides it from TCP.

docs/protocol.md lists where it departs from the RFC.
"""

import math

from smated.core.drops import Drop, Drops
from smated.core.ingress.queue.bins import Bin
from smated.core.ingress.queue.response import Response
from smated.core.plan.model import Lane

STALE_SECONDS = 1.0
DRAINING = 0.9  # a backlog that has shrunk to this of its size is on its way out
_MIN_TARGET_SECONDS = 0.01
_TARGET_ROUND_TRIPS = 0.55  # CUBIC backs off by 30%, so even steady links need 3/7 to keep busy
_MIN_INTERVAL_SECONDS = 0.1
_REPLAN_SECONDS = 0.3  # a plan takes up to this to make up for a failed path or a rate that has changed
_MEMORY_INTERVALS = 16  # section 5.5


class Codel:
    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self.polices_tcp_only = False
        self._lane, self._spares_until = Lane(), -math.inf
        self.tune(self._lane, 0.0)

    def tune(self, lane: Lane, round_trip: float) -> None:
        """Follow the heavy lane.

        The target allows the backlog that would bring another path into use, and the window that a sender
        needs to keep the other paths busy while one stalls.
        """
        self._lane = lane
        allowance = max(1.2 * lane.next_delay, 2 * lane.jitter)
        self._target = max(_MIN_TARGET_SECONDS, _TARGET_ROUND_TRIPS * round_trip, allowance)
        self._interval = max(_MIN_INTERVAL_SECONDS, round_trip + self._target)

    def police(self, bin: Bin, now: float) -> None:
        """Drop or mark at the head of a bin that is about to be served."""
        if not bin.is_tcp and self._spares(bin, now):
            return
        while bin.size and not bin.frames.offset:
            waited = bin.frames.waited(now)
            if waited < self._target or (len(bin.frames) == 1 and waited < self._interval):
                bin.dropping, bin.standing_at = False, math.inf
                return
            if bin.dropping and waited > self._interval and bin in bin.queue.unresponsive:
                self._drop(bin)  # the plan has had its chance, so the backlog gives way
            elif not self._is_due(bin, now) or self._signal(bin, waited, now):
                return

    def _spares(self, bin: Bin, now: float) -> bool:
        """Watch a bin of traffic other than TCP. True while it is to lose nothing."""
        waited, unresponsive = bin.frames.waited(now), bin.queue.unresponsive
        if bin.response or waited > self._target:
            response = bin.response = bin.response or Response(bin.arrived, now)
            response.note_backlog(bin.size, waited)
            if response.is_unresponsive(now):
                if not unresponsive:  # news for the plan, which may find room
                    self._spares_until = now + _REPLAN_SECONDS
                unresponsive.add(bin)
        if now > self._spares_until:
            return self.polices_tcp_only
        bin.dropping, bin.standing_at, bin.drop_at = False, math.inf, -math.inf  # it starts afresh
        return True

    def _signal(self, bin: Bin, waited: float, now: float) -> bool:
        """Mark the first frame if its sender understands that, or else drop it. True for a mark."""
        if bin.response:
            bin.response.note_drop(bin.arrived, self._lane.parity, self._lane.round_trip + waited, now)
            if not bin.response.is_unresponsive(now):
                bin.queue.unresponsive.discard(bin)
        if is_marked := bin.frames.mark():
            bin.queue.marks += 1
        else:
            self._drop(bin)
        return is_marked

    def _drop(self, bin: Bin) -> None:
        bin.discard()
        self._drops[Drop.CONGESTION] += 1

    def _is_due(self, bin: Bin, now: float) -> bool:
        if bin.dropping:
            if now < bin.drop_at:
                return False
            bin.drop_count += 1
            bin.drop_at += self._interval / math.sqrt(bin.drop_count)
            return True
        recent = now - bin.drop_at < _MEMORY_INTERVALS * self._interval
        if not _is_standing(bin, self._interval + (0.0 if recent else _REPLAN_SECONDS), now):
            return False
        bin.drop_count = bin.first_count = max(bin.drop_count - bin.first_count, 1) if recent else 1
        bin.dropping, bin.drop_at = True, now + self._interval / math.sqrt(bin.drop_count)
        return True


def _is_standing(bin: Bin, wait: float, now: float) -> bool:
    """Whether the queue has stayed above the target that long, and is no burst that is draining."""
    shrunk = 1.0 if bin in bin.queue.unresponsive else DRAINING  # drops would not slow it: any fall will do
    if bin.standing_at == math.inf or (now >= bin.standing_at and bin.size < shrunk * bin.standing_size):
        bin.standing_at, bin.standing_size = now + wait, bin.size
    return now >= bin.standing_at
