"""Sends one class's traffic as its plan says, and measures it for the next plan."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from smated.core.drops import Drops
from smated.core.engine.fast_path import BinTally, Urgency
from smated.core.ingress.light import LightService, note_large
from smated.core.ingress.load import LoadMeter
from smated.core.ingress.pinned import PinnedService
from smated.core.ingress.queue.bins import Bin
from smated.core.ingress.queue.classes import ClassQueue
from smated.core.ingress.queue.codel import Codel
from smated.core.ingress.resend import Resender
from smated.core.ingress.rounds import OPEN_SECONDS, Rounds, Turns
from smated.core.ingress.striped import StripedService
from smated.core.paths.path import Path
from smated.core.paths.traffic.sender import Sender
from smated.core.plan.model import ClassPlan, Demand, Lane, PathView
from smated.core.plan.protection import plan_class
from smated.core.wire.header import SEAL_BYTES

_HEADER_BYTES = SEAL_BYTES + 28  # of a shard, with UDP and IPv4
_WINDOW_SECONDS = 2.0
_DOUBT_SECONDS = 1.5  # a loss trial is over by then, and a pace has doubled


class Course(NamedTuple):
    """How frames leave when nothing waits before them."""

    lane: Lane
    home: Path | None  # None if they are striped
    urgency: int
    is_kept: bool  # for resending


class Scheduler:
    def __init__(self, queue: ClassQueue, sender: Sender, turns: Turns, drops: Drops) -> None:
        self.queue, self._sender = queue, sender
        self.plan, self.demand = ClassPlan(), Demand()
        self.meter, self.rounds, self.resender = LoadMeter(), Rounds(sender, turns), Resender(sender, drops)
        self.wants_plan = False  # at once, because the load has outgrown this one
        self.served_at, self.backlogged_since = -math.inf, math.inf
        self._codel = Codel(drops)
        self._pinned = PinnedService(queue, sender, self.rounds, self.resender, self._codel)
        self._striped = StripedService(queue, sender, self.rounds, self.resender, self._codel)
        self._light = LightService(queue, self._pinned, self._striped)
        self._pins_all = self._is_balanced = False
        self._total_rate = self._round_trip = 0.0

    @property
    def is_busy(self) -> bool:
        """Whether it holds anything, or its plan will change with time alone."""
        holds = self.queue.size or self.resender.is_busy or self.rounds.deadline < math.inf
        return bool(holds or self.plan.shedding or self.demand.overflowing)

    @property
    def is_sparse(self) -> bool:
        return self._striped.sparse

    @property
    def unproven(self) -> Sequence[Path]:
        """The paths that are worth measuring now."""
        is_short = self.demand.overloaded or self.demand.unresponsive
        return self.plan.heavy.unproven if is_short and not self._pins_all else ()

    def replan(self, views: Sequence[PathView], pins_all: bool, elapsed: float, now: float) -> None:
        """`pins_all` keeps heavy bins on their home paths too."""
        unresponsive = self.queue.has_unresponsive(now)
        self.demand = demand = self.meter.demand(self.plan.heavy.round_trip, unresponsive, now)
        if pins_all:  # every path is in use already, so none waits for a backlog to join
            demand = demand._replace(backlog=1 << 40)
        self.plan = plan = plan_class(views, self.queue.wanted, demand, self.plan, now)
        self.rounds.views, self.wants_plan = plan.views, False
        if unresponsive and plan.heavy.parity and not plan.shedding:
            self.queue.forgive(self.queue.unresponsive)
        self._pins_all, self._is_balanced = pins_all, False
        self._total_rate = sum([plan.views[path].rate for path in plan.light.guards])
        self.queue.set_allowance(self._total_rate, elapsed)
        # A sender's window outlasts the round trip that it was grown for, as when a far path drops out.
        self._round_trip = max(plan.heavy.round_trip, self._round_trip * math.exp(-elapsed / _WINDOW_SECONDS))
        self._codel.tune(plan.heavy, self._round_trip)
        self._codel.polices_tcp_only = plan.heavy.parity > 0 and self._is_pace_in_doubt(now)
        while_open = (demand.light + demand.heavy) * OPEN_SECONDS
        self._striped.sparse = while_open < plan.light.width * plan.light.body
        self._light.codes_tcp = demand.sustained
        self.resender.review(plan, now)

    def serve(self, reserve: int, most: int, now: float) -> int:
        """Leaves `reserve` bytes of each path's room. Returns how many striped shards left, near `most`."""
        queue, plan, meter, spent, sent = self.queue, self.plan, self.meter, self._sender.traffic_bytes, 0
        if queue.light or self._pins_all:
            self._balance(now)
        if self.resender.waiting:
            self.resender.serve(plan, now)
        unserved = before = queue.size + queue.dropped_bytes
        if bins := queue.heavy or queue.light:
            meter.has_tcp |= bins[0].is_tcp
        if queue.light:
            self._light.serve(plan, self._total_rate, not self._pins_all, now)
            unserved = queue.size + queue.dropped_bytes
            meter.light_bytes += before - unserved
        if queue.heavy:
            sent = self._serve_heavy(reserve, most, now)
            meter.heavy_bytes += unserved - queue.size - queue.dropped_bytes
        if queue.size + queue.dropped_bytes < before:
            self.served_at = now
        meter.wire_bytes += self._sender.traffic_bytes - spent
        self._note_backlog(now)
        return sent

    def courses(self, bin: Bin, now: float) -> tuple[Course, Course] | None:
        """What `serve` would do with the bin's next small frames, and with large ones, if there is room."""
        plan = self.plan
        if not plan.views:
            return None
        if self.queue.is_heavy(bin, now):
            heavy = Course(plan.heavy, None, Urgency.HEAVY, not plan.heavy.parity)
            return None if self._pins_all else (heavy, heavy)
        self._balance(now)
        lane = plan.call if bin.is_call else plan.light
        home = self._pinned.balancer.path_of(bin, lane.parity)
        small = Course(lane, home, Urgency.SMALL, bin.is_tcp and not lane.parity)
        is_striped = not self._pins_all and self._light.is_video(bin, lane, now)
        return small, small._replace(home=None if is_striped else home, urgency=Urgency.LIGHT)

    def count_carried(self, bin: Bin, tally: BinTally) -> None:
        """The fast path has sent these by the bin's courses."""
        frames, size, large_bytes, wire_bytes, first_at, last_at = tally
        meter = self.meter
        meter.wire_bytes += wire_bytes
        if not frames:
            return
        if self.queue.is_heavy(bin, first_at):
            meter.heavy_bytes += size
        else:
            meter.light_bytes += size
            bin.load += size + frames * _HEADER_BYTES
            if large_bytes:
                note_large(bin, large_bytes, first_at, last_at)
        meter.has_tcp |= bin.is_tcp
        bin.note_frames(frames, size, first_at, last_at)
        self.served_at = last_at

    def close_rounds(self, now: float) -> None:
        spent = self._sender.traffic_bytes
        self.rounds.close(now)
        self.meter.wire_bytes += self._sender.traffic_bytes - spent

    def forget(self) -> None:
        """What is in flight is void."""
        self.rounds.forget()
        self.resender.forget()

    def _is_pace_in_doubt(self, now: float) -> bool:
        """Whether a young backlog may be the doing of a loss trial or an old estimate, and of no link."""
        since = self.backlogged_since
        is_full = any(path.rate.was_full(since) for path in self.plan.heavy.stripe)
        return now - since < _DOUBT_SECONDS and not is_full

    def _balance(self, now: float) -> None:
        if not self._is_balanced:
            self._is_balanced = True
            self._pinned.balancer.update([self.plan.views[path] for path in self.plan.light.carriers], now)

    def _serve_heavy(self, reserve: int, most: int, now: float) -> int:
        light, heavy = self.plan.light, self.plan.heavy
        if not self._pins_all:
            return self._striped.serve(self.queue.heavy, heavy, lambda path: path.room - reserve, most, now)
        self._pinned.serve_heavy(light._replace(parity=heavy.parity, spares=heavy.spares), reserve, now)
        return 0

    def _note_backlog(self, now: float) -> None:
        queue, lane = self.queue, self.plan.heavy
        if not queue.heavy:
            if self.backlogged_since < math.inf:
                self.backlogged_since = math.inf
                self.meter.note_drained()
            return
        self.backlogged_since = min(self.backlogged_since, now)
        for path in self.plan.views:
            if path.room <= 0:
                path.rate.limited_at = now
        hasty = queue.wanted.protect == "auto"
        self.wants_plan |= self.meter.note_backlog(queue.size, lane, queue.heavy[0].is_tcp, hasty, now)
