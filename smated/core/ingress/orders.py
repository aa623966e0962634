"""Turns the schedulers' choices into orders for the fast path, and books what it has sent under them.

A bin gets an order once the core has sent a second frame of it, and nothing is left waiting. Every review
revokes all orders, since it may change the plan, and the bins still in use get new ones in the same poll.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial

from smated.core import engine
from smated.core.engine.fast_path import Choices, Cover, FastPath, Layout, Order, Way
from smated.core.ingress.queue.bins import SMALL_BYTES, Backlog, Bin
from smated.core.ingress.rounds import guard_choices, layout_of, standing
from smated.core.ingress.scheduler import Course, Scheduler
from smated.core.ingress.striped import clock_of
from smated.core.paths.path import Path
from smated.core.plan.model import Lane

_LAPSE_SECONDS = 1.5  # longer than between reviews, or between the packets of a once-a-second flow


class Orders:
    def __init__(self, fast_path: FastPath) -> None:
        self._fast_path = fast_path
        self._given: dict[Bin, tuple[Scheduler, Path | None, bool]] = {}  # with what made its label
        self._paths: dict[int, Path] = {}
        self._used_at: dict[Bin, float] = {}
        self._waiting: dict[Bin, None] = {}  # for a new order
        self._ways: dict[tuple[object, ...], Way] = {}
        self._covers: dict[tuple[object, ...], Cover] = {}

    def want(self, bins: Iterable[Bin | None], now: float) -> None:
        """The core is sending these bins' frames itself."""
        self.collect()
        for bin in bins:
            if bin:
                if now - self._used_at.get(bin, -math.inf) < _LAPSE_SECONDS:
                    self._waiting[bin] = None
                self._used_at[bin] = now

    def collect(self) -> None:
        """Bring the bins and their classes up to date."""
        for bin, tally in self._fast_path.take_bin_tallies():
            scheduler, only_path, is_kept = self._given[bin]
            scheduler.count_carried(bin, tally)
            bin.label(only_path, is_kept, tally[-1])  # so that later labels allow for these pieces
            self._used_at[bin], self._waiting[bin] = tally[-1], None

    def take_open_rounds(self) -> None:
        """The core will send their parity."""
        for (scheduler, lane), path_id, shards, deadline in self._fast_path.take_open_shards():
            scheduler.rounds.adopt(lane, self._paths[path_id], shards, deadline)

    def revoke(self, now: float) -> None:
        self.collect()
        self.take_open_rounds()
        self._fast_path.revoke()
        self._used_at = {bin: at for bin, at in self._used_at.items() if now - at < _LAPSE_SECONDS}
        self._waiting = {bin: None for bin in (*self._given, *self._waiting) if bin in self._used_at}
        self._given, self._ways, self._covers = {}, {}, {}

    def give(self, schedulers: Sequence[Scheduler], now: float) -> None:
        """Call when no frame waits."""
        if not self._waiting:
            return
        self.collect()  # under the orders that are about to be replaced
        by_queue: dict[Backlog, Scheduler] = {each.queue: each for each in schedulers}
        for bin in self._waiting:
            if (scheduler := by_queue.get(bin.queue)) and (courses := scheduler.courses(bin, now)):
                self._give(bin, scheduler, *courses, now)
        self._waiting = {}

    def _give(self, bin: Bin, scheduler: Scheduler, small: Course, large: Course, now: float) -> None:
        only_path = None if small.lane.parity else small.home
        self._given[bin] = scheduler, only_path, small.is_kept
        label = bin.label(only_path, small.is_kept, now)
        ways = self._way(scheduler, small), self._way(scheduler, large)
        budget, until = scheduler.queue.terms_of(bin, now)
        lapses_at = min(until, now + _LAPSE_SECONDS)
        self._fast_path.give(bin, Order(bin.frames, label, *ways, SMALL_BYTES, budget, lapses_at))

    def _way(self, scheduler: Scheduler, course: Course) -> Way:
        lane, home, urgency, is_kept = course
        key = (id(lane), home, urgency, is_kept)  # the plan keeps its lanes alive until the next review
        if key not in self._ways:
            paths = (home,) if home else lane.stripe
            self._paths |= {path.id: path for path in paths}
            layout = Layout(
                paths=_ranked([(path, standing(path)) for path in paths]),
                needed=[path.id for path in clock_of(paths, lane.parity)] if lane.parity else [],
                guards=[path.id for path in lane.guards],
                urgency=urgency,
                body=lane.body,
                is_striped=home is None,
                is_sparse=scheduler.is_sparse,
                is_kept=is_kept,
            )
            self._ways[key] = engine.Way(self._cover(scheduler, lane), layout)
        return self._ways[key]

    def _cover(self, scheduler: Scheduler, lane: Lane) -> Cover:
        key = (scheduler, *layout_of(lane))
        if key not in self._covers:
            choices = partial(_choices, scheduler, lane)
            slot = scheduler.queue.slot
            self._covers[key] = engine.Cover((scheduler, lane), slot, lane.parity, lane.width, choices)
        return self._covers[key]


def _choices(scheduler: Scheduler, lane: Lane, members: int) -> Choices:
    """`members` has a bit for each path of a round."""
    paths = [path for path in scheduler.plan.views if members >> path.id & 1]
    guards, spares = guard_choices(paths, lane, scheduler.plan.views)
    return _ranked(list(guards.items())), [(path.id, path.is_answering) for path in spares]


def _ranked(ranks: Sequence[tuple[Path, tuple[float, ...]]]) -> list[tuple[int, int]]:
    """Each path's id, with its rank as a number."""
    distinct = sorted({rank for _, rank in ranks})
    return [(path.id, distinct.index(rank)) for path, rank in ranks]
