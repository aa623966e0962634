"""Finds out whether one direction of a path loses batches of datagrams, while single ones arrive.

Some kernels and virtual network cards spoil a `UDP_SEGMENT` send and report no error. When a batch may have
been lost, the same burst is sent as probes, in turn as a batch and one by one. Loss, a small buffer or a
shrunken MTU hits both alike, and proves nothing.
"""

import math
from typing import NamedTuple

_ROUNDS = 5  # in a row, which chance loss rarely brings about
_REST_SECONDS = 3.0  # after a test that found no fault
_RETRY_SECONDS = 600.0  # before batches get another chance
_MAX_SHARDS = 44  # of the largest size, in one send


class Burst(NamedTuple):
    shards: int
    size: int  # of each datagram
    is_batch: bool = True


class OffloadTest:
    def __init__(self) -> None:
        self.batches = True  # whether the path's datagrams may leave in batches
        self.is_probing = False
        self._watched: Burst | None = None  # the largest batch that no report has covered yet
        self._watched_bytes = self._watched_end = 0
        self._suspect: Burst | None = None  # the shape under test, or the one that failed
        self._is_batch_next = True
        self._rounds = 0
        self._rest_until = -math.inf

    def note_batch(self, shards: int, size: int, end: int) -> None:
        """That many bytes have left at once. `end` is the counter after the last shard."""
        if size > self._watched_bytes:
            self._watched = Burst(min(shards, _MAX_SHARDS), size // shards)
            self._watched_bytes, self._watched_end = size, end

    def note_report(self, acknowledged: int, lost: int, now: float) -> None:
        """`lost` shards are missing since the report before."""
        if self._watched and acknowledged >= self._watched_end:
            if lost > self._watched.shards / 2 and not self._suspect and now >= self._rest_until:
                self._suspect = self._watched
            self._watched, self._watched_bytes = None, 0

    def next_probes(self, carrying: bool, now: float) -> Burst | None:
        """What to send now, if anything."""
        if not self._suspect or now < self._rest_until or not (self.batches or carrying):
            return None
        self.is_probing = True
        return self._suspect._replace(is_batch=self._is_batch_next)

    def settle(self, arrived: bool, now: float) -> bool:
        """Take the fate of the burst's last probe. True if that has changed `batches`."""
        was_batch, self.is_probing = self._is_batch_next, False
        speaks_for_change = arrived != (was_batch and self.batches)
        if not speaks_for_change:
            self._finish(now)
        elif was_batch and self.batches:
            self._is_batch_next = False
        else:
            self._is_batch_next, self._rounds = True, self._rounds + 1
        if self._rounds < _ROUNDS:
            return False
        self.batches = not self.batches
        self._finish(now)
        return True

    def interrupt(self) -> None:
        """The path is not up, so the fate of its probes says nothing."""
        self.is_probing, self._is_batch_next, self._rounds = False, True, 0
        self._watched, self._watched_bytes = None, 0

    def _finish(self, now: float) -> None:
        self.interrupt()
        self._rest_until = now + (_REST_SECONDS if self.batches else _RETRY_SECONDS)
        if self.batches:
            self._suspect = None
