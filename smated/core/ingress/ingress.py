"""The way out: classify, queue, cut, schedule, seal, encode parity."""

import math
from collections.abc import Sequence

from smated.core.drops import Drops
from smated.core.ingress.homes import Homes
from smated.core.ingress.pinned import PinnedService
from smated.core.ingress.queue.classes import ClassQueue, Queue
from smated.core.ingress.queue.classify import Classifier
from smated.core.ingress.queue.codel import Codel
from smated.core.ingress.queue.handover import Handover
from smated.core.ingress.resend import Resender
from smated.core.ingress.rounds import TIMER_SLACK_SECONDS, Rounds
from smated.core.ingress.striped import StripedService
from smated.core.ingress.survey import Survey
from smated.core.paths.path import Path
from smated.core.paths.sender import Sender
from smated.core.paths.signals import SHARD_BYTES
from smated.core.plan.protection import parity_for
from smated.core.plan.reach import Reach
from smated.core.plan.roster import Recruiter, Roster
from smated.core.plan.shortfall import Shortfall
from smated.core.settings import Policy
from smated.core.timer import EARLIEST_SHARE, Timer
from smated.core.wire.header import FIRST_NUMBER, MAX_FRAME_BYTES
from smated.core.wire.packet import OFFLOAD_BYTES

_MAX_SHARDS_PER_POLL = 256  # about a millisecond of work
_PACE_SECONDS = 0.001
_STARVED_SECONDS = 0.02  # a class that has waited this long goes first, once
_PRESSURE_SECONDS = 0.01  # of backlog
_SETTLING_WAIT_SECONDS = 0.06  # of backlog that estimates which are still settling may explain
_OVERFLOW_SECONDS = 0.3  # of unbroken backlog, before a metered path is paid for
_SURVEY_SECONDS = 0.2
_REVIEW_SECONDS = 0.1
_LOADED_REVIEW_SECONDS = 0.01
_LATEST_REVIEW_SECONDS = 0.5
_AFTERMATH_SECONDS = 4.0  # of packets or of a path's change: outlasts hold-downs and the release of standbys
_FRAME_SECONDS = 0.004
# The kernel splits a packet that reaches the limit. The last admits the largest that a frame can hold.
_FRAME_LIMITS = (4096, 8192, 16384, 32768, MAX_FRAME_BYTES - OFFLOAD_BYTES + 1)


class Ingress:
    def __init__(self, sender: Sender, drops: Drops, secret: bytes, policy: Policy) -> None:
        self._secret = secret
        self.queue = Queue(drops)
        self.resender = Resender(sender)
        self.roster = Roster()
        self.frame_limit = _FRAME_LIMITS[0]
        self._recruiter = Recruiter()
        self._rounds = Rounds(sender)
        self._homes = Homes()
        self._codel = Codel(drops)
        self._pinned = PinnedService(sender, self._rounds, self.resender, self._homes, self._codel)
        self._striped = StripedService(sender, self._rounds, self.resender, self._codel)
        self._survey = Survey(sender)
        self._reaches: dict[tuple[int, bool], Reach] = {}
        self._current: set[Reach] = set()  # those that have seen this roster
        self._surveyed: Reach | None = None
        self._survey_until = self._reviewed_at = self._refreshed_at = self._eventful_at = -math.inf
        self.review_timer = Timer()  # for `review`; anything here may bring it forward
        self._automatic = 1
        self._striping = False
        self._shortfall = Shortfall()
        self._handover: Handover | None = None
        self._adopt(policy)

    def configure(self, policy: Policy, now: float) -> None:
        if policy.classes != self.policy.classes and not self._handover:
            self._handover = Handover(self._classifier, self.queue.longest_wait(now), self.roster, now)
        self._adopt(policy)

    def _adopt(self, policy: Policy) -> None:
        self.policy = policy
        self._states: Sequence[object] | None = None  # of the paths, when the roster was made
        self.queue.configure(policy)
        self._classifier = Classifier(self.queue.classes, self._secret)

    def restart(self) -> None:
        """The peer has lost its state, so what is in flight is void."""
        self.queue.restart(FIRST_NUMBER)
        self._rounds.forget()
        self.resender.forget()

    def enqueue(self, frames: list[bytes], now: float) -> None:
        if self._handover:
            frames = self._handover.sift(frames, self._classifier, now)
        self.queue.add(frames, self._classifier.bins(frames), now)
        self._eventful_at = now
        self.review_timer.between(self._reviewed_at + _REVIEW_SECONDS, now + _LATEST_REVIEW_SECONDS)

    def review(self, paths: Sequence[Path], has_keys: bool, now: float) -> None:
        """Take in the paths' states at once, and their estimates as often as the load calls for."""
        states = [(path, path.is_up, path.liveness.silent, path.max_datagram) for path in paths]
        if states != self._states or self._striping:
            self._eventful_at = now
        self._states, self._striping, self._refreshed_at = states, False, now
        self._refresh(paths, has_keys, now)
        self.review_timer.clear()
        if now - self._eventful_at < _AFTERMATH_SECONDS:
            self.review_timer.between(self._reviewed_at + _REVIEW_SECONDS, now + _LATEST_REVIEW_SECONDS)
        self.resender.review(self.roster, now)
        if self._handover and now >= self._handover.until:
            held, self._handover = self._handover.held, None
            self.enqueue(held, now)
        elif self._handover:
            self.review_timer.at(self._handover.until)

    def _refresh(self, paths: Sequence[Path], has_keys: bool, now: float) -> None:
        classes = self.queue.waiting
        self.roster = roster = self._recruiter.roster(
            paths, max(each.protection.minimum for each in classes), now
        )
        if not has_keys:
            self._rounds.forget()
        self._rounds.update(roster, now)
        self._current.clear()
        if now >= self._reviewed_at + _REVIEW_SECONDS:
            self._review_load(now)
        for each in classes:
            each.protection.update(roster, self._automatic, self._shortfall.paths, now)
        self._homes.update(roster, now)

    def _review_load(self, now: float) -> None:
        roster = self.roster
        self._automatic = parity_for(
            [min(path.rate.signals.loss + path.stalled_share, 1) for path in roster.active]
        )
        for each in self.queue.waiting:
            each.set_allowance(roster.total_rate, now - self._reviewed_at)
        self.queue.tidy(now)
        shedding = any(each.protection.shedding for each in self.queue.waiting)
        self._shortfall.review(self.queue.unserved, shedding, now)
        ideal = roster.total_rate * _FRAME_SECONDS
        if not self.frame_limit * 0.7 < ideal < self.frame_limit * 2.4:
            self.frame_limit = max(limit for limit in _FRAME_LIMITS if limit <= max(ideal, _FRAME_LIMITS[0]))
        self._reviewed_at = now

    def transmit(self, late: float, now: float) -> float:
        """Send what the paths have room for. Returns when to do so again."""
        roster = self.roster
        if now - self._rounds.deadline > TIMER_SLACK_SECONDS:  # later shards would tell the peer to give up
            self._rounds.close(now, due=now)
        waiting = [each for each in self.queue.waiting if each.light or each.heavy]
        deadline = math.inf
        if roster.active and (waiting or self.resender.waiting or now < self._survey_until):
            for path in roster.active:
                path.refill(late, now)
            if self.resender.waiting:
                self.resender.serve(roster, now)
            deadline = self._serve(waiting, now)
            if self._surveyed and now < self._survey_until:
                self._survey.load([path for path in self._surveyed.unproven if path in roster.active], now)
            if self.resender.waiting:
                deadline = min(deadline, now + _PACE_SECONDS)
        if self._rounds.deadline <= now:
            self._rounds.close(now, due=now)
        return min(deadline, self._rounds.deadline)

    def _serve(self, waiting: list[ClassQueue], now: float) -> float:
        """Returns when there will be more to do."""
        if len(waiting) > 1:
            waiting.sort(key=lambda each: now - max(each.served_at, each.backlogged_since) < _STARVED_SECONDS)
        reserve, most, deadline = 0, _MAX_SHARDS_PER_POLL, math.inf
        for queue in waiting:
            before = queue.size + queue.dropped_bytes
            if queue.light:
                self._pinned.serve_light(queue, self.roster, self.policy.balance == "auto", now)
            if queue.heavy:
                most -= self._serve_heavy(queue, reserve, most, now)
            if served := before - queue.size - queue.dropped_bytes:
                queue.served_at = now
                self._shortfall.served += served
            if not queue.heavy:
                queue.backlogged_since = math.inf
                continue
            queue.backlogged_since = min(queue.backlogged_since, now)
            deadline = now + _PACE_SECONDS if most > 0 else now
            if queue.protection.heavy:  # lower classes must not take each path's credit before all have some
                reserve = SHARD_BYTES // 2
        return deadline

    def _serve_heavy(self, queue: ClassQueue, reserve: int, most: int, now: float) -> int:
        roster, sent, self._striping = self.roster, 0, True
        self.review_timer.within(_LOADED_REVIEW_SECONDS / EARLIEST_SHARE, self._refreshed_at)
        reach = self._reach(queue, now)
        lenient = now < max(roster.settling_until, self._shortfall.draining_until)
        if self.policy.balance == "auto":
            self._codel.tune(reach.round_trip, reach.next_delay, lenient)
            sent = self._striped.serve(queue, reach, roster, reserve, most, now)
        else:
            round_trip = max(path.rate.signals.base_round_trip for path in roster.carriers)
            self._codel.tune(round_trip, 0.0, lenient)
            self._pinned.serve_heavy(queue, roster, reserve, now)
        if queue.heavy:
            self._relieve(queue, reach, now)
        return sent

    def _reach(self, queue: ClassQueue, now: float) -> Reach:
        key = (queue.protection.heavy, queue.protection.shedding)
        if key not in self._reaches:
            self._reaches[key] = Reach(queue.protection.heavy)
        reach = self._reaches[key]
        if reach not in self._current:
            self._current.add(reach)
            reach.update(self.roster, queue.protection.shedding, now)
        return reach

    def _relieve(self, queue: ClassQueue, reach: Reach, now: float) -> None:
        """A backlog remains: try a faster pace, more paths, less parity and metered paths, in that order."""
        for path in self.roster.active:
            if path.room <= 0:
                path.rate.limited_at = now
        reach.widen_for(queue.size)
        if queue.size / reach.rate < _PRESSURE_SECONDS or queue.size < 4 * SHARD_BYTES:
            return
        if self.policy.balance == "auto" and reach.unproven:
            self._surveyed, self._survey_until = reach, now + _SURVEY_SECONDS
        if reach.is_full:
            self._shortfall.press(self._suffers(queue, now), self.queue.unserved, now)
            queue.protection.press(self.roster, self._shortfall.paths)
            if now - max(queue.backlogged_since, self.roster.settling_until) > _OVERFLOW_SECONDS:
                self._recruiter.overflow(now)

    def _suffers(self, queue: ClassQueue, now: float) -> bool:
        """Whether parity is holding up a flow other than TCP, which would adapt."""
        bin = queue.heavy[0]
        waited = now - bin.frames[0][0] if bin.frames else 0.0
        bearable = _SETTLING_WAIT_SECONDS if now < self.roster.settling_until else _PRESSURE_SECONDS
        return queue.protection.heavy > 0 and not bin.is_tcp and waited > bearable
