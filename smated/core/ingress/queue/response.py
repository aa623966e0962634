"""Tells a flow that cannot slow down from one that can, by how it answers the queue's drops.

A sender with congestion control slows down at a loss, and takes many round trips to cause the next. So a
flow is unresponsive if it keeps losing packets more often than TCP would at its rate (Floyd and Fall,
"Promoting the Use of End-to-End Congestion Control in the Internet", 1999).

In a crowd, such senders lose as much as a feed does. But they speed up when parity gives way, and a feed
does not, so the mistake is made once.
"""

import math

from smated.core.paths.rate.signals import SHARD_BYTES

_EXCESS_DROPS = 4  # beyond those allowed; a sender far away takes a few before it hears of the first
_TCP_DROPS = 4.0  # in as many round trips as the window has packets: twice as many as Reno has
_MIN_DROPS_PER_SECOND = 1.0  # CUBIC regains a large window sooner than Reno
_MAX_LOSS = 0.04  # allowed, however small the window
_SWAMPED_SECONDS = 0.6  # a backlog that is this old and still grows would go stale before drops could tell
_PAUSE_SECONDS = 0.05  # of backlog; more than goes between two frames of a video
_SPEEDING_UP = 1.15
_ELASTIC_SECONDS = 60.0  # how long a flow that has sped up is believed
_MEMORY = 0.8  # of the usual rate, at each drop


class Response:
    """One bin's answer to drops."""

    def __init__(self, frames: int, now: float) -> None:
        """`frames`, here and below, is how many the bin has ever been given."""
        self._excess = 0.0
        self._elastic_until = self._answered_until = -math.inf
        self._frames, self._dropped_at, self._parity = frames, now, 0  # at the last drop
        self._usual_frames = self._usual_seconds = 0.0  # between drops
        self._least = self._least_before = math.inf  # backlog since the last drop, and since the one before
        self._most, self._is_swamped = 0, False  # since the backlog was last young
        self._size, self._waited = 0, 0.0  # of the backlog now
        self._paused_size = 0.0  # it falls below this before the next drop only if the sender pauses

    def is_unresponsive(self, now: float) -> bool:
        return (self._is_swamped or self._excess >= _EXCESS_DROPS) and now > self._elastic_until

    def note_backlog(self, size: int, waited: float) -> None:
        self._size, self._waited, self._least = size, waited, min(self._least, size)
        if waited < _SWAMPED_SECONDS / 2:
            self._most, self._is_swamped = 0, False
        elif waited < _SWAMPED_SECONDS:
            self._most = max(self._most, size)
        elif 0 < self._most < size - 2 * SHARD_BYTES:
            self._is_swamped = True

    def note_drop(self, frames: int, parity: int, round_trip: float, now: float) -> None:
        """`round_trip` includes the wait in the queue."""
        count, seconds = max(frames - self._frames, 1), max(now - self._dropped_at, 1e-3)
        if (
            parity < self._parity
            and count * self._usual_seconds > _SPEEDING_UP * self._usual_frames * seconds
        ):
            self._elastic_until = now + _ELASTIC_SECONDS
        by_tcp = _TCP_DROPS * (seconds / round_trip) ** 2 / count
        allowed = max(min(by_tcp, _MAX_LOSS * count), _MIN_DROPS_PER_SECOND * seconds)
        if self._least < math.inf:
            self._weigh(allowed, round_trip, now)
        else:  # several drops at once make one signal, and what they take from the backlog is no answer
            self._least_before -= SHARD_BYTES
            self._paused_size -= SHARD_BYTES
        self._usual_frames = _MEMORY * self._usual_frames + count
        self._usual_seconds = _MEMORY * self._usual_seconds + seconds
        self._frames, self._dropped_at, self._parity = frames, now, parity

    def _weigh(self, allowed: float, round_trip: float, now: float) -> None:
        """Count a drop, unless the sender has answered. It does so once a round trip, whatever it loses.

        A backlog that falls by more than was dropped is that of a sender which has slowed down. That of an
        unresponsive one proves less, since the queue cuts it short.
        """
        has_paused = self._least < self._paused_size and now - self._dropped_at < round_trip
        has_fallen = self._least < self._least_before - SHARD_BYTES
        if (has_paused or (has_fallen and self._least_before < math.inf)) and not self.is_unresponsive(now):
            self._answered_until = now + round_trip
            self._excess = 0.0 if has_paused else self._excess
        is_ignored = not has_fallen and now > self._answered_until
        self._excess = min(max(self._excess - allowed, 0.0) + is_ignored, 2 * _EXCESS_DROPS)
        self._least_before, self._least = self._least, math.inf
        self._paused_size = self._size * (1 - _PAUSE_SECONDS / max(self._waited, 1e-3)) - SHARD_BYTES
