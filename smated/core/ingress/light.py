"""Serves a class's light bins, ahead of its heavy ones and within a budget."""

import math
from collections import deque
from operator import attrgetter

from smated.core.ingress.pinned import PinnedService
from smated.core.ingress.queue.bins import Bin
from smated.core.ingress.queue.classes import ClassQueue
from smated.core.ingress.striped import MIN_PIECE_BYTES, StripedService
from smated.core.paths.path import Path
from smated.core.paths.signals import SHARD_BYTES
from smated.core.plan.model import Lane

_SMALL_BYTES = 3 * MIN_PIECE_BYTES  # a call's packets are smaller, and a video's larger
_SHARE = 0.3  # of the tunnel, parity included, for small bins and again for large while heavy ones wait
_SQUEEZED_SHARE = 0.03  # for large ones, while they are themselves the overload
_BUDGET_SECONDS = 0.05
_MIN_BUDGET_BYTES = 4 * SHARD_BYTES
_CODED_RATE = 400e3 / 8  # a flow of large packets that keeps above this is striped, so that its rounds fill
_CODED_AFTER_SECONDS = 0.5  # a short fetch is over by then, and has had the quickest path
_MAX_CODED_SHARDS = 64


class LightService:
    def __init__(self, queue: ClassQueue, pinned: PinnedService, striped: StripedService) -> None:
        self._queue, self._pinned, self._striped = queue, pinned, striped
        self._budgets = [0.0, 0.0]  # for small bins and large
        self._served_at = -math.inf

    def serve(self, lane: Lane, total_rate: float, may_stray: bool, now: float) -> None:
        """What finds no room or budget here joins the heavy bins."""
        queue, budgets = self._queue, self._refill(total_rate, now)
        bins, queue.light = queue.light, []
        if len(bins) > 1:
            bins.sort(key=attrgetter("size"))
        room = {path: path.light_room for path in lane.carriers}
        may_code = may_stray and lane.parity > 0 and lane.width > 1
        coded: deque[Bin] = deque()
        # A full window does not count against a guard: a path that has gone quiet holds up no round.
        guards = sum([path.credit + path.advance > 0 for path in lane.guards])
        for bin in bins if guards > lane.parity or guards == len(lane.guards) else ():
            large = bin.size >= _SMALL_BYTES
            if budgets[large] <= 0:
                continue
            if large and may_code and _is_steady_and_large(bin, now):
                coded.append(bin)
                budgets[large] -= bin.size * (1 + lane.parity / lane.width)
            else:
                taken = self._pinned.take_light(bin, lane, room, budgets[large], may_stray, now)
                budgets[large] -= taken * (1 + lane.parity)
        self._pinned.send(lane, now)
        if coded:
            self._striped.serve(coded, lane, _light_room, _MAX_CODED_SHARDS, now)
        for bin in bins:
            bin.listed = bin.size > 0
            if bin.listed:
                queue.heavy.insert(0 if bin.size < _SMALL_BYTES else len(queue.heavy), bin)

    def _refill(self, total_rate: float, now: float) -> list[float]:
        queue, elapsed, self._served_at = self._queue, now - self._served_at, now
        for large, share in enumerate((_SHARE, _SQUEEZED_SHARE if now < queue.squeezed_until else _SHARE)):
            rate = total_rate * share
            most = max(rate * _BUDGET_SECONDS, _MIN_BUDGET_BYTES)
            self._budgets[large] = min(self._budgets[large] + rate * elapsed, most) if queue.heavy else most
        return self._budgets


def _light_room(path: Path) -> float:
    return path.light_room


def _is_steady_and_large(bin: Bin, now: float) -> bool:
    if bin.size < _SMALL_BYTES * len(bin.frames):
        return False
    if now > bin.steady_until + _CODED_AFTER_SECONDS / 2:
        bin.steady_since = bin.steady_until = now
    bin.steady_until = min(bin.steady_until + bin.size / _CODED_RATE, now + _CODED_AFTER_SECONDS)
    return now - bin.steady_since > _CODED_AFTER_SECONDS and bin.steady_until > now
