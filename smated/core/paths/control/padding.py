"""Loads a path with padding, so that no flow has to suffer it to find out what it can carry."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from smated.core.paths.health.mtu import MIN_MTU
from smated.core.paths.path import Path
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.paths.traffic.sender import Sender
from smated.core.paths.verdict import FIT, Verdict
from smated.core.wire.control import padding
from smated.core.wire.header import SEAL_BYTES, Kind

_TRAIN_SHARDS = 12  # of the least MTU; enough to show a path below about 1 Mbit/s before traffic swamps it
_SECONDS = 2.0  # at most, plus the round trips that the estimate needs to grow
_ROUND_TRIPS = 8
_LOSS_TEST_BYTES = 100_000
_MIN_REST_SECONDS = 2.0
_SHARE = 0.05  # of the tunnel's own traffic may go on padding,
_ALLOWANCE = 20.0  # and these bytes a second besides, under 2 MB a day
_MAX_SHARDS = 44  # in one send
_TO_BE_PROVED = frozenset({Verdict.COLLAPSED, Verdict.NARROW, Verdict.LOSSY})


@dataclass
class _Test:
    started: float
    ends: float
    for_failure: bool
    cost: int = 0


class PaddingTests:
    """A failed path is tested until it has proved itself, and one that the plan doubts until it is known."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._last: dict[Path, _Test] = {}
        self.running: list[Path] = []

    def review(
        self,
        paths: Sequence[Path],
        unproven: Collection[Path],
        wanted: Collection[Path],
        load: float,
        now: float,
    ) -> None:
        """A failed standby path is tested only if it is `wanted`."""
        self.running = [path for path in self.running if path in paths and self._goes_on(path, now)]
        for path in paths:
            if path.is_answering and path.rate.train_at is None:
                path.rate.train_at = now
                _send(self._sender, path, MIN_MTU, _TRAIN_SHARDS, now)
            failed = path.judge.verdict in _TO_BE_PROVED and (path in wanted or not path.settings.is_standby)
            if path not in self.running and (failed or path in unproven):
                self._start_if_rested(path, failed, load, now)

    def serve(self, awaited: Collection[Path], late: float, now: float) -> float:
        """Use the room that traffic has left. Returns when to do so again.

        The `awaited` paths keep room for one shard: a round needs it on all of them at the same moment.
        """
        self.running = [path for path in self.running if self._goes_on(path, now)]
        for path in self.running:
            reserve = SHARD_BYTES if path in awaited else 0
            self._last[path].cost += pad(self._sender, path, path.mtu.mtu, late, now, reserve=reserve)
        return now + min((max(SHARD_BYTES / 2 / path.pace, 0.001) for path in self.running), default=math.inf)

    def _start_if_rested(self, path: Path, failed: bool, load: float, now: float) -> None:
        last = self._last.setdefault(path, _Test(now, now if failed else -math.inf, failed))
        if now - last.ends > max(_MIN_REST_SECONDS, last.cost / (_SHARE * load + _ALLOWANCE)):
            self._last[path] = _Test(now, now + _SECONDS + _ROUND_TRIPS * path.ledger.round_trip, failed)
            self.running.append(path)

    def _goes_on(self, path: Path, now: float) -> bool:
        test, verdict = self._last[path], path.judge.verdict
        if verdict is Verdict.LOSSY:
            answered = test.cost > _LOSS_TEST_BYTES
        else:
            answered = path.rate.measured_at > test.started or (test.for_failure and verdict in FIT)
        if answered or not (path.is_up and path.route):
            test.ends = min(test.ends, now)
        return now < test.ends


def pad(
    sender: Sender, path: Path, size: int, late: float, now: float, most: float = math.inf, reserve: int = 0
) -> int:
    """Fill the room beyond `reserve` with shards of that size, up to about `most` bytes. Returns those."""
    path.refill(late, now)
    if path.room <= most:
        path.rate.limited_at = now
    count = min(math.ceil(min(path.room - reserve, most) / size), _MAX_SHARDS)
    if count <= 0:
        return 0
    _send(sender, path, size, count, now)
    return count * size


def _send(sender: Sender, path: Path, size: int, count: int, now: float) -> None:
    sender.send(path, Kind.POLL, [padding(size - path.overhead - SEAL_BYTES)] * count, now)
