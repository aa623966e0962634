"""The way out: classify, queue, and let each class's scheduler send what its plan allows."""

import math
from collections.abc import Sequence

from smated.core.drops import Drops
from smated.core.engine import Batch, FlowTable
from smated.core.engine.fast_path import FastPath
from smated.core.ingress.orders import Orders
from smated.core.ingress.queue.classes import ClassQueue, Queue
from smated.core.ingress.queue.classify import Classifier
from smated.core.ingress.queue.handover import Handover
from smated.core.ingress.rounds import TIMER_SLACK_SECONDS, Turns
from smated.core.ingress.scheduler import Scheduler
from smated.core.paths.control.padding import PaddingTests
from smated.core.paths.path import Path
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.paths.traffic.sender import Sender
from smated.core.paths.verdict import Verdict
from smated.core.plan.evidence import judge_paths
from smated.core.plan.model import PathView
from smated.core.settings import DEFAULT_CLASS, Policy
from smated.core.timer import AT_ONCE, NEVER, Timer
from smated.core.wire.header import MAX_FRAME_BYTES
from smated.core.wire.packet import OFFLOAD_BYTES

_MAX_SHARDS_PER_POLL = 256  # about a millisecond of work
_PACE_SECONDS = 0.001
_STARVED_SECONDS = 0.02  # a class that has waited this long goes first, once
_REVIEW_SECONDS = (0.1, 0.5)  # soonest and latest, while there is traffic or something to wait for
_CALM_REVIEW_SECONDS = 0.4  # soonest, while packets leave as they come and no report holds news
_IDLE_REVIEW_SECONDS = 5.0  # and otherwise, if we are awake anyway
_FRAME_SECONDS = 0.004
# The kernel splits a packet that reaches the limit. The last admits the largest that a frame can hold.
_FRAME_LIMITS = (4096, 8192, 16384, 32768, MAX_FRAME_BYTES - OFFLOAD_BYTES + 1)


class Ingress:
    def __init__(self, sender: Sender, drops: Drops, secret: bytes, fast_path: FastPath | None) -> None:
        self._sender, self._drops, self._secret = sender, drops, secret
        self._queue = Queue(drops)
        self._orders = Orders(fast_path) if fast_path else None
        self.turns = Turns()
        self._padding = PaddingTests(sender)
        self._schedulers: list[Scheduler] = []  # by priority, after those of removed classes that still drain
        self._views: list[PathView] = []
        self._in_use: list[Path] = []
        self._handover: Handover | None = None
        self._reviewed_at = -math.inf
        self._is_drained = False  # the last `transmit` left no frame waiting
        self.is_idle = False  # nor anything else to do, and there has been nothing for it since
        self.review_timer = Timer()
        self.frame_limit = _FRAME_LIMITS[0]
        self._adopt(Policy())

    @property
    def flows(self) -> FlowTable | None:
        """For the fast path, which may not send while anything waits here."""
        return self._classifier.flows if self._is_drained and not self._handover else None

    @property
    def memory(self) -> int:
        return self._queue.memory

    @property
    def classes(self) -> list[Scheduler]:
        return [each for each in self._schedulers if each.queue in self._queue.classes]

    @property
    def default(self) -> Scheduler:
        return next(each for each in reversed(self._schedulers) if each.queue.rule.name == DEFAULT_CLASS)

    @property
    def lacks_paths(self) -> bool:
        return any(each.plan.lacks_paths for each in self._schedulers)

    def configure(self, policy: Policy, now: float) -> None:
        if policy.classes != self.policy.classes and not self._handover:
            views = [view for view in self._views if view.path in self._in_use]
            self._handover = Handover(self._classifier, self._queue.longest_wait(now), views, now)
        self._adopt(policy)

    def _adopt(self, policy: Policy) -> None:
        self.policy = policy
        self._queue.configure(policy)
        self._classifier = Classifier(self._queue.classes, self._secret)
        known: dict[ClassQueue, Scheduler] = {each.queue: each for each in self._schedulers}
        self._schedulers = [each for each in self._schedulers if each.queue not in self._queue.classes]
        for queue in self._queue.classes:
            self._schedulers.append(
                known.get(queue) or Scheduler(queue, self._sender, self.turns, self._drops)
            )
        self.review_timer.at(AT_ONCE)

    def restart(self) -> None:
        """The peer has lost its state, so what is in flight is void."""
        if self._orders:
            self._orders.revoke(NEVER)
        self._queue.restart()
        for each in self._schedulers:
            each.forget()

    def enqueue(self, frames: Batch, now: float) -> None:
        if self._handover:
            frames = self._handover.sift(frames, self._classifier, now)
        groups = self._classifier.group(frames)
        if self._orders:
            self._orders.want(groups, now)
        self.is_idle = False
        self._queue.add(groups, now)
        self.note_traffic(now)

    def note_traffic(self, now: float) -> None:
        soonest = _CALM_REVIEW_SECONDS if self._is_drained else _REVIEW_SECONDS[0]
        self.review_timer.between(self._reviewed_at + soonest, now + _REVIEW_SECONDS[1])

    def collect(self) -> None:
        """Bring the classes' counts up to date with the fast path's."""
        if self._orders:
            self._orders.collect()

    def take_open_rounds(self) -> None:
        """From the fast path, whose parity must not wait for the core to finish its turn."""
        if self._orders:
            self._orders.take_open_rounds()
            self.is_idle = False

    def note_news(self) -> None:
        """A path's measurements have changed. Without traffic, that is not worth waking for."""
        self.review_timer.between(self._reviewed_at + _REVIEW_SECONDS[0], NEVER)

    def resend(self, path: Path, missing: list[tuple[int, int]], now: float) -> None:
        """The peer reports these ranges of the path's counters as lost."""
        self.is_idle = False
        for each in self._schedulers:
            each.resender.lost(path, missing, now)

    def review(self, paths: Sequence[Path], has_keys: bool, now: float) -> None:
        """Judge the paths, and plan each class. Call when `review_timer` is due, or liveness changes."""
        elapsed, self._reviewed_at, self.is_idle = now - self._reviewed_at, now, False
        if self._orders:
            self._orders.revoke(now)
        self._queue.tidy(now)
        self._schedulers = [
            each for each in self._schedulers if each.queue in self._queue.classes or each.is_busy
        ]
        shedding = any(each.plan.shedding and each.demand.inelastic for each in self._schedulers)
        self._views = judge_paths(paths, self.default.plan.wanted, shedding, elapsed, now)
        for each in self._schedulers:
            if not has_keys:
                each.rounds.forget()
            each.replan(self._views, self.policy.balance == "flow", elapsed, now)
        self._in_use = [path for path in paths if any(path in each.plan.views for each in self._schedulers)]
        doubted = {path for each in self._schedulers for path in each.unproven}
        load = sum(each.demand.light + each.demand.heavy for each in self._schedulers)
        wanted = {path for each in self._schedulers for path in each.plan.reserves}
        self._padding.review(paths, doubted, wanted, load, now)
        self._limit_frames()
        self._set_review_timer(now)
        if self._handover and now >= self._handover.until:
            held, self._handover = self._handover.held, None
            self.enqueue(held, now)

    def _set_review_timer(self, now: float) -> None:
        self.review_timer.clear()
        self.review_timer.between(now + _IDLE_REVIEW_SECONDS, NEVER)
        held = any(Verdict.FLAPPING in view.path.judge.conditions for view in self._views)
        if held or self._padding.running or any(each.is_busy for each in self._schedulers):
            self.review_timer.between(now + _REVIEW_SECONDS[0], now + _REVIEW_SECONDS[1])
        if self._handover:
            self.review_timer.at(self._handover.until)

    def _limit_frames(self) -> None:
        """Keep to a few milliseconds of the tunnel's rate, with some slack since a change is costly."""
        ideal = sum(path.rate.capacity for path in self._in_use) * _FRAME_SECONDS
        if not self.frame_limit * 0.7 < ideal < self.frame_limit * 2.4:
            self.frame_limit = max(limit for limit in _FRAME_LIMITS if limit <= max(ideal, _FRAME_LIMITS[0]))

    def transmit(self, late: float, now: float) -> float:
        """Send what the paths have room for. Returns when to do so again."""
        waiting, deadline = [], NEVER
        for each in self._schedulers:
            # later shards would tell the peer to give up
            if now - each.rounds.deadline > TIMER_SLACK_SECONDS:
                each.close_rounds(now)
            if (each.queue.light or each.queue.heavy or each.resender.waiting) and each.plan.views:
                waiting.append(each)
        if waiting:
            for path in self._in_use:
                path.refill(late, now)
            deadline = self._serve(waiting, now)
        if self._padding.running:
            lanes = [each.plan.heavy for each in waiting if each.queue.heavy]
            awaited = [path for lane in lanes if lane.parity for path in lane.stripe]
            deadline = min(deadline, self._padding.serve(awaited, late, now))
        self._is_drained = deadline == NEVER
        if self._orders and self._is_drained:
            self._orders.give(self._schedulers, now)
        for each in self._schedulers:
            if each.rounds.deadline <= now:
                each.close_rounds(now)
            deadline = min(deadline, each.rounds.deadline)
        self.is_idle = deadline == NEVER
        return deadline

    def _serve(self, waiting: list[Scheduler], now: float) -> float:
        """Returns when there will be more to do."""
        if len(waiting) > 1:
            waiting.sort(key=lambda each: now - max(each.served_at, each.backlogged_since) < _STARVED_SECONDS)
        reserve, most, deadline = 0, _MAX_SHARDS_PER_POLL, NEVER
        for each in waiting:
            most -= each.serve(reserve, most, now)
            if each.queue.heavy or each.resender.waiting:
                deadline = now + _PACE_SECONDS if most > 0 else now
                # lower classes must not take each path's credit before all have some
                if each.plan.heavy.parity:
                    reserve = SHARD_BYTES // 2
            if each.wants_plan:
                self.review_timer.at(AT_ONCE)
        return deadline
