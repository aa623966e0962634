"""Serves bins over many paths at once, in blocks of rounds that share one layout."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from smated.core.engine import Batch, Cutter
from smated.core.ingress.queue.bins import Bin
from smated.core.ingress.queue.classes import QUANTUM_SECONDS, ClassQueue
from smated.core.ingress.queue.codel import Codel
from smated.core.ingress.resend import Resender
from smated.core.ingress.rounds import Rounds, parity_rank
from smated.core.paths.path import Path
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.paths.traffic.sender import Sender
from smated.core.plan.model import Lane
from smated.core.wire.header import PIECE_BYTES, Kind

MIN_PIECE_BYTES = 200  # a piece takes 68 bytes of headers, so that smaller ones cost more than a copy
_MAX_BLOCK_ROUNDS = 88  # two full GSO sends on each path

Room = Callable[[Path], float]


class StripedService:
    def __init__(
        self, queue: ClassQueue, sender: Sender, rounds: Rounds, resender: Resender, codel: Codel
    ) -> None:
        self._queue, self._sender, self._rounds = queue, sender, rounds
        self._resender, self._codel = resender, codel
        self.sparse = True  # the next frames come too late to fill a round that these leave open

    def serve(self, bins: deque[Bin], lane: Lane, room: Room, most: int, now: float) -> int:
        """Returns how many data shards left; it stops near `most`."""
        sent, serve = 0, self._serve_rounds if lane.parity else self._serve_bare
        while bins and sent < most:
            count = serve(
                bins, lane, {path: math.ceil(room(path) / SHARD_BYTES) for path in lane.stripe}, now
            )
            if not count:
                break
            sent += count
        return sent

    def _serve_bare(self, bins: deque[Bin], lane: Lane, slots: dict[Path, int], now: float) -> int:
        """The earliest shards take the quickest path."""
        slots = {path: min(count, _MAX_BLOCK_ROUNDS) for path, count in slots.items() if count > 0}
        bodies = self._cut(bins, lane, lane.body, sum(slots.values()), now)
        at = 0
        for path, count in slots.items():
            if share := bodies[at : at + count]:
                self._resender.send(path, share, now)
            at += count
        return len(bodies)

    def _serve_rounds(self, bins: deque[Bin], lane: Lane, slots: dict[Path, int], now: float) -> int:
        ready = _ready(slots, lane.parity)
        if not ready:
            return 0
        guards = sorted(ready, key=parity_rank)[: min(lane.parity, len(ready) - 1)]
        members = [path for path in ready if path not in guards][: lane.width]
        most, size = min(_MAX_BLOCK_ROUNDS, *[slots[path] for path in ready]), lane.body
        even = _even_cut(bins, len(members), most, size) if len(members) > 1 else None
        # Less than a round is left open for the next frames, if they will come in time.
        if even and (self.sparse or even.rounds > 1):
            members, most, size = members[: even.width], even.rounds, even.body
        bodies = self._cut(bins, lane, size, most * len(members), now)
        self._send_block(bodies, members, guards if len(guards) == lane.parity else (), lane, now)
        return len(bodies)

    def _send_block(
        self, bodies: Batch, members: list[Path], guards: Sequence[Path], lane: Lane, now: float
    ) -> None:
        """Shards that make no whole round, or have too few guards, are left for open rounds to cover."""
        each, extra = divmod(len(bodies), len(members))
        longer = sorted(members, key=self._rounds.waiting(lane).__contains__)[:extra] if extra else ()
        columns, at, rounds = [], 0, each if guards else 0
        for path in members:
            count = each + (path in longer)
            if count:
                shards = self._sender.send(path, Kind.COVERED, bodies[at : at + count], now)
                columns.append(shards[:rounds])
                if count > rounds:
                    self._rounds.add(lane, path, shards[rounds:], now)
            at += count
        if rounds:
            self._rounds.cover(columns, guards, now)

    def _cut(self, bins: deque[Bin], lane: Lane, size: int, most: int, now: float) -> Batch:
        """Up to `most` bodies, by deficit round robin."""
        cutter, quantum = Cutter(size), max(int(lane.rate * QUANTUM_SECONDS), SHARD_BYTES)
        while bins and cutter.count < most:
            bin = bins[0]
            if bin.deficit <= 0:
                bin.deficit += quantum
                bins.rotate(-1)
                continue
            self._queue.note_wait(bin, now)
            self._codel.police(bin, now)
            label = bin.label(None, not lane.parity, now)
            bin.deficit -= bin.remove(*cutter.pour(bin.frames, label, bin.deficit, most))
            if not bin.size:
                bins.popleft()
                bin.listed, bin.deficit = False, quantum
        return cutter.finish()


class _EvenCut(NamedTuple):
    width: int
    rounds: int
    body: int


def _even_cut(bins: deque[Bin], width: int, most: int, body: int) -> _EvenCut | None:
    """Whole rounds that hold just what waits; None if `most` of them cannot."""
    size = 0
    for bin in bins:
        size += bin.size + len(bin.frames) * PIECE_BYTES
        if size > most * width * (body - PIECE_BYTES):
            return None
    width = max(min(width, size // MIN_PIECE_BYTES), 1)
    rounds = max(math.ceil(size / (width * (body - PIECE_BYTES))), 1)
    return _EvenCut(width, rounds, min(math.ceil(size / (rounds * width)) + PIECE_BYTES + 1, body))


def _ready(slots: dict[Path, int], protect: int) -> list[Path]:
    """The paths of the next round, or none if it is too early for one.

    Rounds are clocked by the t+1 fastest paths, and slower ones join when they have credit: a round of
    any t+1 would waste the fast paths on narrow rounds. A path whose window is full keeps no time.
    """
    flowing = [path for path in slots if slots[path] > 0 or path.ledger.in_flight < path.window]
    if len(flowing) <= min(protect, len(slots) - 1):
        return []
    is_time = all(slots[path] > 0 for path in clock_of(flowing, protect))
    return [path for path in flowing if slots[path] > 0] if is_time else []


def clock_of(paths: Sequence[Path], protect: int) -> list[Path]:
    return sorted(paths, key=lambda path: path.pace, reverse=True)[: protect + 1]
