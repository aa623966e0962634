"""When to ask the peer for a report on one path: only as often as there is something to learn.

Data and parity ask too, so polls only fill their pauses. A path without traffic is polled in step with
the traffic on the others. The site leads: its polls acknowledge the hub's answers, so one exchange tells
both ends that the path works, and keeps the NAT's mapping open.
"""

import math
from dataclasses import dataclass

from smated.core.paths.control.reporting import Reporter
from smated.core.paths.path import Path

# Seconds between polls
URGENT_SECONDS = 0.025  # an answer is overdue, or a load has paused
_BUSY_SECONDS = 0.1  # other paths have traffic
_REVIVING_SECONDS = 0.2  # the path is down, but not for long yet
_DOWN_SECONDS = 1.0
_IDLE_SECONDS = 2.5  # bounds how long a new NAT mapping or a restarted hub goes unnoticed
_DORMANT_SECONDS = 10.0  # half of the shortest life that NATs commonly give a UDP mapping

_BUSY_PACKETS = 4  # more than a trickle's
_PACKETS_PER_POLL = 24  # of an unused path; an exchange takes as much of the processor as a packet does
_HUB_DEFERS = 0.5  # of the interval: the site's next poll may be that late before the hub sends its own
_MOST_SKIPPED = 3  # polls in a row, since our reports stay in flight until something acknowledges them
_PAUSE_SECONDS = 0.2  # a path that has carried nothing for longer is without traffic
_QUICK_REVIVAL_SECONDS = 10.0  # after a failure or a new socket
_DORMANT_QUICK_REVIVAL_SECONDS = 2.0

Schedule = tuple[float, float]  # an interval, and when it began
_NO_POLL = (math.inf, 0.0)


@dataclass(slots=True)
class Needs:
    """What the tunnel as a whole wants of its paths' polls."""

    is_site: bool
    is_describing: bool = False  # the peer lacks some of our description, which polls carry
    has_only_dormant: bool = False  # no other path could carry it
    lacks_paths: bool = False  # too few answer for the protection wanted


class Poller:
    def __init__(self, path: Path, needs: Needs, reporter: Reporter) -> None:
        self._path, self._needs, self._reporter = path, needs, reporter
        self.attached_at = -math.inf
        self._polled_at = self._asked_at = -math.inf
        self._site_polled_at = -math.inf  # known at the hub only
        self._packets = 0  # that the tunnel has carried since this path was last asked
        self._quota = _PACKETS_PER_POLL * (1 if needs.is_site else 1 + _HUB_DEFERS)

    def count_packets(self, count: int) -> bool:
        """True if they have just earned this path a poll."""
        before = self._packets
        self._packets += count
        return before < _BUSY_PACKETS <= self._packets or before < self._quota <= self._packets

    @property
    def packets_until_poll(self) -> float:
        """That the tunnel may carry by other paths before this one has earned a poll."""
        return self._quota - self._packets if self._packets < self._quota else math.inf

    def note_poll(self, now: float) -> None:
        self._polled_at = self._asked_at = now
        self._packets = 0

    def note_peers_poll(self, now: float) -> None:
        if not self._needs.is_site:
            self._site_polled_at, self._packets = now, 0

    def schedule(self, now: float) -> Schedule:
        path = self._path
        if path.ledger.asked_at > self._asked_at:  # by data
            self._asked_at, self._packets = path.ledger.asked_at, 0
        if not path.is_up:
            # Only the site knocks, since only it can open a NAT.
            return (self._interval_while_down(now), self._polled_at) if self._needs.is_site else _NO_POLL
        if not (path.listed or self._needs.is_site):
            return _NO_POLL
        if interval := self._interval_despite_data(now):
            return interval, self._polled_at
        if self._has_paused(now):
            return URGENT_SECONDS, self._asked_at
        if path.is_probing:  # only a later shard's arrival shows that the probe is lost
            return _BUSY_SECONDS, self._asked_at
        interval = _DORMANT_SECONDS if path.is_dormant(now) else self._interval_for_traffic()
        return interval, max(self._asked_at, self._left_to_peer_until(interval))

    def _left_to_peer_until(self, interval: float) -> float:
        """While the peer is asking it sees any failure, and tells us. Our interval begins when it stops."""
        path = self._path
        until = min(self._site_polled_at, path.ledger.answered_at) + _HUB_DEFERS * interval
        if self._reporter.is_holding:  # beside a real load, our own direction must be measured too
            until = max(until, min(path.arrivals.carried_at, self._asked_at + _MOST_SKIPPED * interval))
        return until

    @property
    def _is_busy(self) -> bool:
        return self._packets >= _BUSY_PACKETS

    def _interval_for_traffic(self) -> float:
        return _BUSY_SECONDS if self._packets >= self._quota else _IDLE_SECONDS

    def _interval_while_down(self, now: float) -> float:
        dormant = self._path.is_dormant(now)
        age = now - max(self._path.liveness.changed_at, self.attached_at)
        if age < (_DORMANT_QUICK_REVIVAL_SECONDS if dormant else _QUICK_REVIVAL_SECONDS):
            return _REVIVING_SECONDS
        is_needed = self._needs.lacks_paths and self._is_busy
        return _DORMANT_SECONDS if dormant and not is_needed else _DOWN_SECONDS

    def _interval_despite_data(self, now: float) -> float | None:
        """For what data cannot do: it carries no description, and may be too large to arrive."""
        needs, is_overdue = self._needs, now >= self._path.liveness.overdue_at
        if self._path.is_dormant(now) and not (needs.is_describing and needs.has_only_dormant):
            return _DOWN_SECONDS if is_overdue else None
        return URGENT_SECONDS if is_overdue else _BUSY_SECONDS if needs.is_describing else None

    def _has_paused(self, now: float) -> bool:
        """Whether the peer should soon hear that a load has ended, and so that its last shards are lost."""
        path = self._path
        if path.liveness.peer_hold or now - path.carried_at > _PAUSE_SECONDS:
            return False
        return self._polled_at < path.carried_at or self._is_busy
