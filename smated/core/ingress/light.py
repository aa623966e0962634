"""Serves a class's light bins, ahead of its heavy ones and within a budget."""

import math
from bisect import bisect_left
from collections import deque
from operator import attrgetter

from smated.core.ingress.pinned import PinnedService
from smated.core.ingress.queue.bins import SMALL_BYTES, Bin
from smated.core.ingress.queue.classes import ClassQueue
from smated.core.ingress.striped import StripedService
from smated.core.paths.path import CROWDED_SECONDS, Path
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.plan.model import CALL_RATE, ClassPlan, Lane

_SHARE = 0.3  # of the tunnel, parity included, for small bins and again for large while heavy ones wait
_SQUEEZED_SHARE = 0.03  # for large ones, while they are themselves the overload
_BUDGET_SECONDS = 0.05
_MIN_BUDGET_BYTES = 4 * SHARD_BYTES
_CODED_RATE = 400e3 / 8  # a flow of large packets that keeps above this is striped, so that its rounds fill
_CODED_AFTER_SECONDS = 0.5  # a short fetch is over by then, and has had the quickest path
_MAX_CODED_SHARDS = 64
_CALLS_BURST_SECONDS = 0.1


class LightService:
    def __init__(self, queue: ClassQueue, pinned: PinnedService, striped: StripedService) -> None:
        self._queue, self._pinned, self._striped = queue, pinned, striped
        self._budgets = [0.0, 0.0]  # for small bins and large
        self._served_at = self._calls_until = -math.inf
        self.codes_tcp = False  # not while it gathers speed, which a longer round trip would slow

    def serve(self, plan: ClassPlan, total_rate: float, may_stray: bool, now: float) -> None:
        """What finds no room or budget here joins the heavy bins."""
        queue, lane, budgets = self._queue, plan.light, self._refill(total_rate, now)
        bins, calls, queue.light = queue.light, [], []
        if plan.call is not lane and (calls := [bin for bin in bins if bin.is_call]):
            bins = [bin for bin in bins if not bin.is_call]
            budgets[0] = self._serve_calls(calls, plan.call, budgets[0], may_stray, now)
        if len(bins) > 1:
            bins.sort(key=attrgetter("size"))
        small = bisect_left(bins, SMALL_BYTES, key=attrgetter("size"))
        if small:  # these may run into debt, so that no other light bin can take their room
            budgets[0] = self._pin(bins[:small], lane, CROWDED_SECONDS, budgets[0], may_stray, now)
        if large := bins[small:]:
            may_code = may_stray and budgets[1] > 0
            for bin in large:
                if bin.size >= SMALL_BYTES * len(bin.frames):
                    note_large(bin, bin.size, now, now)
            coded = deque([bin for bin in large if may_code and self._is_coded(bin, lane, now)])
            budgets[1] -= sum([bin.size for bin in coded]) * (1 + lane.parity / lane.width)
            if pinned := [bin for bin in large if bin not in coded]:
                budgets[1] = self._pin(pinned, lane, 0.0, budgets[1], may_stray, now)
            self._striped.serve(coded, lane, Path.light_room, _MAX_CODED_SHARDS, now)
        for bin in calls + bins:
            bin.listed = bin.size > 0
            if bin.listed:
                queue.heavy.insert(0 if bin.size < SMALL_BYTES else len(queue.heavy), bin)

    def _serve_calls(self, bins: list[Bin], lane: Lane, budget: float, may_stray: bool, now: float) -> float:
        """One call's worth needs no room: a stalled path has none, and the copies must not wait for it."""
        size, since = sum([bin.size for bin in bins]), max(self._calls_until, now)
        if since > now + _CALLS_BURST_SECONDS:
            return self._pin(bins, lane, CROWDED_SECONDS, budget, may_stray, now)
        self._calls_until, room = since + size / CALL_RATE, dict.fromkeys(lane.carriers, math.inf)
        for bin in bins:
            self._pinned.take_light(bin, lane, room, bin.size, may_stray, now)
        self._pinned.send(lane, now)
        return budget

    def _pin(
        self, bins: list[Bin], lane: Lane, debt: float, budget: float, may_stray: bool, now: float
    ) -> float:
        """Send these by their home paths, which may get `debt` seconds ahead. Returns the budget left."""
        # A full window does not count against a guard: a path that has gone quiet holds up no round.
        guards = sum([path.credit + path.advance + debt * path.pace > 0 for path in lane.guards])
        if guards > lane.parity or guards == len(lane.guards):
            room = {path: path.light_room(debt) for path in lane.carriers}
            for bin in bins:
                if budget > 0:
                    taken = self._pinned.take_light(bin, lane, room, budget, may_stray, now)
                    budget -= taken * (1 + lane.parity)
            self._pinned.send(lane, now)
        return budget

    def _is_coded(self, bin: Bin, lane: Lane, now: float) -> bool:
        return bin.size >= SMALL_BYTES * len(bin.frames) and self.is_video(bin, lane, now)

    def is_video(self, bin: Bin, lane: Lane, now: float) -> bool:
        """Whether its large frames are to be striped."""
        is_steady = now - bin.steady_since > _CODED_AFTER_SECONDS and bin.steady_until > now
        return is_steady and lane.parity > 0 and lane.width > 1 and (self.codes_tcp or not bin.is_tcp)

    def _refill(self, total_rate: float, now: float) -> list[float]:
        queue, elapsed, self._served_at = self._queue, now - self._served_at, now
        for large, share in enumerate((_SHARE, _SQUEEZED_SHARE if now < queue.squeezed_until else _SHARE)):
            rate = total_rate * share
            most = max(rate * _BUDGET_SECONDS, _MIN_BUDGET_BYTES)
            self._budgets[large] = min(self._budgets[large] + rate * elapsed, most) if queue.heavy else most
        return self._budgets


def note_large(bin: Bin, size: int, first_at: float, last_at: float) -> None:
    """It has had `size` bytes of large frames between those times."""
    if first_at > bin.steady_until + _CODED_AFTER_SECONDS / 2:
        bin.steady_since = bin.steady_until = first_at
    bin.steady_until = min(bin.steady_until + size / _CODED_RATE, last_at + _CODED_AFTER_SECONDS)
