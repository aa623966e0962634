"""The replay window of one path."""

from collections import deque
from itertools import compress
from operator import itemgetter

from smated.core.engine.python.batch import Batch
from smated.core.wire.header import (
    BIN_BITS,
    BIN_MASK,
    COUNTER,
    FIRST_NUMBER,
    HEADER,
    MASK,
    PIECE,
    PIECE_BYTES,
    ahead,
    counter_of,
)

_COUNTER_OF = itemgetter(COUNTER)
_WINDOW_SHARDS = 4096  # how many skipped counters may still arrive
_MAX_REBUILT = 16384

Gap = tuple[int, int]  # the first counter that was skipped, and how many were


class Window:
    """Its counters are not wrapped."""

    def __init__(self) -> None:
        self.newest = FIRST_NUMBER - 1
        self._skipped: dict[int, None] = {}  # ordered
        self._rebuilt: deque[tuple[float, int, int]] = deque()  # when, counter, the class's slot

    def admit(self, shards: Batch, bodies: Batch) -> tuple[int, list[Gap]]:
        """Strike replays from both batches. Returns the stamp of the latest shard left, and any new gaps."""
        counters = [*map(int.from_bytes, map(_COUNTER_OF, shards))]
        before, first = self.newest, (self.newest + 1) & MASK
        gaps: list[Gap] = []
        if counters == [*range(first, first + len(counters))]:
            self.newest += len(counters)
            return HEADER.unpack_from(shards[-1])[-1], gaps
        fresh = [self._admit_one(counter, gaps) for counter in counters]
        shards[:], bodies[:] = compress(shards, fresh), compress(bodies, fresh)
        latest = max(shards, key=lambda shard: ahead(counter_of(shard), before), default=None)
        return HEADER.unpack_from(latest)[-1] if latest else 0, gaps

    def _admit_one(self, counter: int, gaps: list[Gap]) -> bool:
        step = ahead(counter, self.newest)
        counter = self.newest + step
        if step <= 0:
            return self._skipped.pop(counter, True) is None
        if step > 1:
            first = max(self.newest + 1, counter - _WINDOW_SHARDS)
            self._skipped.update(dict.fromkeys(range(first, counter)))
            gaps.append((first, counter - first))
            if len(self._skipped) > 2 * _WINDOW_SHARDS:
                self._skipped = dict.fromkeys(list(self._skipped)[-_WINDOW_SHARDS:])
        self.newest = counter
        return True

    def is_skipped(self, counter: int) -> bool:
        return counter in self._skipped

    def forget(self, through: int) -> None:
        """From now on, shards up to this counter count as replays."""
        self._skipped = {counter: None for counter in self._skipped if counter > through}

    def note_rebuilt(self, shards: Batch, bodies: Batch, now: float) -> int:
        """These came from parity, and may yet arrive themselves. Returns their latest stamp."""
        rebuilt = self._rebuilt
        latest = HEADER.unpack_from(shards[0])[-1]
        for shard, body in zip(shards, bodies, strict=True):
            *_, counter, stamp = HEADER.unpack_from(shard)
            if stamp != latest and ahead(stamp, latest) > 0:
                latest = stamp
            if len(body) > PIECE_BYTES:
                rebuilt.append((now, counter, (PIECE.unpack_from(body)[0] & BIN_MASK) >> BIN_BITS))
        return int(latest)

    def take_repaired(self, before: float) -> list[int]:
        """The class slot of each shard that was rebuilt before then, and has still not arrived."""
        rebuilt, slots = self._rebuilt, []
        while rebuilt and (rebuilt[0][0] < before or len(rebuilt) > _MAX_REBUILT):
            _, counter, slot = rebuilt.popleft()
            step = ahead(counter, self.newest)
            if step > 0 or self.newest + step in self._skipped:
                slots.append(slot)
        return slots
