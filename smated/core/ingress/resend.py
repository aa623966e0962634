"""Sends unprotected shards again when a path loses or strands them.

It is for TCP and heavy flows that have no parity, or have shed it. They would take one link's random loss
or stall for congestion of the whole bond.
"""

from bisect import bisect_right
from collections import deque
from typing import NamedTuple

from smated.core.drops import Drop, Drops
from smated.core.engine import Batch
from smated.core.ingress.queue.codel import STALE_SECONDS
from smated.core.paths.path import Path
from smated.core.paths.traffic.sender import Sender
from smated.core.paths.verdict import FIT
from smated.core.plan.model import ClassPlan
from smated.core.wire.header import SEAL_BYTES, Kind, ahead
from smated.core.wire.pieces import cut_again

_LINGER_SECONDS = 0.08  # beyond a round trip: a gap is reported more than once
_MAX_KEPT_ACKNOWLEDGED = 2048  # shards, on each path
_MAX_WAITING = 8192
_DETOUR_SECONDS = 0.03  # rather wait for room than take a path that is slower by more


class _Train(NamedTuple):
    first: int  # counter
    sent_at: float
    bodies: Batch  # emptied once sent again


class Resender:
    def __init__(self, sender: Sender, drops: Drops) -> None:
        self._sender, self._drops = sender, drops
        self._kept: dict[Path, list[_Train]] = {}
        self.waiting: deque[tuple[float, Path, bytes]] = deque()

    @property
    def is_busy(self) -> bool:
        return bool(self._kept or self.waiting)

    def send(self, path: Path, bodies: Batch, now: float) -> None:
        self.keep(path, path.ledger.counter, bodies, now)
        self._sender.send(path, Kind.BARE, bodies, now)

    def keep(self, path: Path, first: int, bodies: Batch, sent_at: float) -> None:
        self._kept.setdefault(path, []).append(_Train(first, sent_at, bodies))

    def lost(self, path: Path, ranges: list[tuple[int, int]], now: float) -> None:
        for first, count in ranges:
            first = path.ledger.counter + ahead(first, path.ledger.counter)
            self._recall(path, first, first + count, now)
        self._give_up(now)

    def review(self, plan: ClassPlan, now: float) -> None:
        """Recall what is stranded, if it has somewhere else to go, and let go of what has arrived."""
        for path, trains in list(self._kept.items()):
            ledger = path.ledger
            if plan.views and path not in plan.heavy.stripe and path.judge.verdict not in FIT:
                self._recall(path, ledger.acknowledged, ledger.counter, now)
                trains[:] = [train for train in trains if any(train.bodies)]
            done = 0
            for first, sent_at, bodies in trains:
                behind, age = ledger.acknowledged - first - len(bodies), now - sent_at
                arrived = behind >= 0 and (
                    age > ledger.round_trip + _LINGER_SECONDS or behind > _MAX_KEPT_ACKNOWLEDGED
                )
                if not arrived and age < ledger.round_trip + STALE_SECONDS:
                    break
                done += 1
            del trains[:done]
            if not trains:
                del self._kept[path]
        self._give_up(now)

    def _give_up(self, now: float) -> None:
        waiting = self.waiting
        while len(waiting) > _MAX_WAITING or (waiting and now - waiting[0][0] > STALE_SECONDS):
            waiting.popleft()
            self._drops[Drop.RESEND_EXPIRED] += 1

    def _recall(self, path: Path, first: int, end: int, now: float) -> None:
        trains = self._kept.get(path, [])
        start = max(bisect_right(trains, first, key=lambda train: train.first) - 1, 0)
        for train in trains[start : bisect_right(trains, end, key=lambda train: train.first)]:
            for index in range(max(first - train.first, 0), min(end - train.first, len(train.bodies))):
                if body := train.bodies[index]:
                    train.bodies[index] = b""
                    self.waiting.append((now, path, body))

    def serve(self, plan: ClassPlan, now: float) -> None:
        """By the quickest fit path. These go first: a flow is held up until they arrive."""
        paths, delays = plan.light.carriers, {path: view.delay for path, view in plan.views.items()}
        batches: dict[Path, list[bytes]] = {path: [] for path in paths}
        room = {path: path.room for path in paths}
        while self.waiting:
            _, origin, body = self.waiting[0]
            limit = max(delays[paths[0]], delays.get(origin, 0.0)) + _DETOUR_SECONDS
            path = next((path for path in paths if delays[path] <= limit and room[path] > 0), None)
            if path is None:
                break
            for each in cut_again(body, path.max_datagram - SEAL_BYTES):
                batches[path].append(each)
                room[path] -= len(each) + SEAL_BYTES + path.overhead
            origin.tally.shards_resent += 1
            self.waiting.popleft()
        for path, bodies in batches.items():
            if bodies:
                self.send(path, bodies, now)

    def forget(self) -> None:
        self._kept.clear()
        self.waiting.clear()
