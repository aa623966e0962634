"""Serves heavy bins over many paths at once, in blocks of rounds that share one layout."""

import math
from collections.abc import Sequence

from smated.core.ingress.cutter import Cutter
from smated.core.ingress.queue.classes import QUANTUM_SECONDS, ClassQueue
from smated.core.ingress.queue.codel import Codel
from smated.core.ingress.resend import Resender
from smated.core.ingress.rounds import Rounds, parity_rank
from smated.core.paths.path import Path
from smated.core.paths.sender import Sender
from smated.core.paths.signals import SHARD_BYTES
from smated.core.plan.reach import Reach
from smated.core.plan.roster import Roster
from smated.core.wire.header import Kind

_MAX_BLOCK_ROUNDS = 88  # two full GSO sends on each path


class StripedService:
    def __init__(self, sender: Sender, rounds: Rounds, resender: Resender, codel: Codel) -> None:
        self._sender, self._rounds, self._resender, self._codel = sender, rounds, resender, codel

    def serve(
        self, queue: ClassQueue, reach: Reach, roster: Roster, reserve: float, most: int, now: float
    ) -> int:
        """Returns how many data shards left; it stops near `most`."""
        sent = 0
        while queue.heavy and sent < most:
            slots = {path: math.ceil((path.room - reserve) / roster.max_datagram) for path in reach.paths}
            if reach.protect:
                count = self._serve_rounds(queue, reach, roster, slots, now)
            else:
                count = self._serve_bare(queue, reach, roster, slots, now)
            if not count:
                break
            sent += count
        return sent

    def _serve_bare(
        self, queue: ClassQueue, reach: Reach, roster: Roster, slots: dict[Path, int], now: float
    ) -> int:
        """The earliest shards take the quickest path."""
        slots = {path: min(count, _MAX_BLOCK_ROUNDS) for path, count in slots.items() if count > 0}
        bodies = self._cut(queue, reach, roster, sum(slots.values()), now)
        at = 0
        for path, count in slots.items():
            if share := bodies[at : at + count]:
                self._resender.send(path, share, now)
            at += count
        return len(bodies)

    def _serve_rounds(
        self, queue: ClassQueue, reach: Reach, roster: Roster, slots: dict[Path, int], now: float
    ) -> int:
        protect = reach.protect
        ready = _ready(slots, protect)
        if not ready:
            return 0
        guards = sorted(ready, key=lambda path: (*parity_rank(path), path.parity_turn))[
            : min(protect, len(ready) - 1)
        ]
        members = [path for path in ready if path not in guards]
        most = min(_MAX_BLOCK_ROUNDS, *(slots[path] for path in ready))
        bodies = self._cut(queue, reach, roster, most * len(members), now)
        rounds = len(bodies) // len(members) if len(guards) == protect else 0
        self._send_block(bodies, rounds, members, guards, protect, now)
        return len(bodies)

    def _send_block(
        self,
        bodies: list[bytes],
        rounds: int,
        members: list[Path],
        guards: Sequence[Path],
        protect: int,
        now: float,
    ) -> None:
        """Shards beyond the block's `rounds` are left for open rounds to cover."""
        each, extra = divmod(len(bodies), len(members))
        longer = sorted(members, key=lambda path: self._rounds.is_waiting(protect, path))[:extra]
        columns, at = [], 0
        for path in members:
            count = each + (path in longer)
            if count:
                shards = self._sender.send(path, Kind.COVERED, bodies[at : at + count], now)
                columns.append(shards[:rounds])
                if count > rounds:
                    self._rounds.add(protect, path, shards[rounds:], now)
            at += count
        if rounds:
            self._rounds.cover(columns, guards, now)

    def _cut(self, queue: ClassQueue, reach: Reach, roster: Roster, most: int, now: float) -> list[bytes]:
        """Up to `most` bodies, by deficit round robin."""
        lane, cutter = queue.heavy, Cutter(roster.covered_body if reach.protect else roster.bare_body)
        quantum, before = max(int(reach.rate * QUANTUM_SECONDS), SHARD_BYTES), queue.size
        while lane and len(cutter.bodies) < most:
            bin = lane[0]
            if bin.deficit <= 0:
                bin.deficit += quantum
                lane.rotate(-1)
                continue
            queue.note_wait(bin, now)
            self._codel.police(bin, now)
            bin.deficit -= cutter.pour(bin, bin.label(None, not reach.protect, now), bin.deficit, most)
            if not bin.frames:
                lane.popleft()
                bin.listed, bin.deficit = False, quantum
        reach.carried += before - queue.size
        queue.protection.carried += before - queue.size
        return cutter.finish()


def _ready(slots: dict[Path, int], protect: int) -> list[Path]:
    """The paths of the next round, or none if it is too early for one.

    Rounds are clocked by the t+1 fastest paths, and slower ones join when they have credit: a round of
    any t+1 would waste the fast paths on narrow rounds. A path whose window is full keeps no time.
    """
    flowing = [path for path in slots if slots[path] > 0 or path.ledger.in_flight < path.window]
    if len(flowing) <= min(protect, len(slots) - 1):
        return []
    clock = sorted(flowing, key=lambda path: path.pace, reverse=True)[: protect + 1]
    return [path for path in flowing if slots[path] > 0] if all(slots[path] > 0 for path in clock) else []
