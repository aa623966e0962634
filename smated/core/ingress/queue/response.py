"""Tells a flow that cannot slow down from one that can, by how it answers the queue's drops.

A sender with congestion control slows down at a loss, and takes many round trips to cause the next. So a
flow is unresponsive if it keeps losing packets more often than TCP would at its rate (Floyd and Fall,
"Promoting the Use of End-to-End Congestion Control in the Internet", 1999).
"""

import math

_EXCESS_DROPS = 4  # beyond those allowed; a sender far away takes a few before it hears of the first
_TCP_DROPS = 4.0  # in as many round trips as the window has packets: twice as many as Reno has
_MIN_DROPS_PER_SECOND = 1.0  # CUBIC regains a large window sooner than Reno


class Response:
    """One bin's answer to drops. Its *debt* is its backlog, plus what has been dropped from it."""

    def __init__(self) -> None:
        self._excess = 0.0
        self._dropped_at, self._frames, self._dropped_bytes = -math.inf, 0, 0
        self._least_debt = self._least_debt_before = math.inf  # since the last drop, and the one before

    @property
    def is_unresponsive(self) -> bool:
        return self._excess >= _EXCESS_DROPS

    def note_backlog(self, size: int) -> None:
        self._least_debt = min(self._least_debt, size + self._dropped_bytes)

    def note_drop(self, size: int, frames: int, round_trip: float, now: float) -> None:
        """`frames` is how many the bin has ever been given. `round_trip` includes the wait in the queue."""
        elapsed = now - self._dropped_at
        rate = max(frames - self._frames, 1) / max(elapsed, 1e-3)
        allowed = max(_TCP_DROPS / max(rate * round_trip**2, 1e-3), _MIN_DROPS_PER_SECOND) * elapsed
        # While the debt falls, the sender has slowed down already and only its backlog is left.
        is_ignored = self._least_debt >= self._least_debt_before
        self._excess = min(max(self._excess - allowed, 0.0) + is_ignored, 2 * _EXCESS_DROPS)
        self._dropped_at, self._frames = now, frames
        self._dropped_bytes += size
        self._least_debt_before, self._least_debt = self._least_debt, math.inf
