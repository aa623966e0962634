"""Finds out whose a path's queue is.

A queue that will not go is put to a test, the *drain*: we send little for as long as it would take to empty.
What two drains leave is not ours. If it stays put when we resume, it is a longer route, and becomes the
floor. If it does not, a *rival* that ignores delay is filling the buffer.
"""

import math

from smated.core.paths.rate.signals import Signals, Span
from smated.core.paths.traffic.ledger import REPORT_SECONDS, Delivery

PERIOD_SECONDS = 4.0  # on the clock, so that our paths through one bottleneck drain together
_LONG_LOOP_SECONDS = 0.25  # a drain costs up to one loop of feedback, so longer paths get fewer
_STANDING_LOOPS = 4  # a queue of ours would have gone by then
_RESUMED_LOOPS = 2
_RIVAL_QUEUE_SECONDS = 0.025  # a sender that minds delay, as we do, keeps less
_MAX_SHARES = 3  # of the rival's queue: beyond that it is mostly ours
_ROUTE_SECONDS = 10.0  # no route changes twice within this, but a rival's queue does


class DrainTest:
    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self.until = -math.inf  # send little till then
        self.foreign = 0.0  # the queue that is not ours; zero unless a rival is suspected
        self.is_running = False  # from the drain's start until its result is in
        self._is_repeat = self._is_doubted = False
        self._standing = 0.0  # how long the queue has been seen to stand
        self._changed_at = self._raised_at = -math.inf
        self._floors = (0.0, 0.0)  # before and after it was lately raised

    def reset(self, now: float) -> None:
        """Take the queue for ours."""
        self.is_running = self._is_doubted = False
        self.foreign = self._standing = 0.0
        self.until = min(self.until, now)

    def watch(self, step: Span, is_short: bool, now: float) -> None:
        signals, (old, new) = self._signals, self._floors
        sank = old + _RIVAL_QUEUE_SECONDS < signals.floor < new - signals.tolerance(math.inf)
        if sank and now - self._raised_at < _ROUTE_SECONDS:
            self._take_back()
        if is_short:
            self._standing = 0.0
        elif step.last.lag > step.first.lag - REPORT_SECONDS / 4:  # it is not on its way out
            self._standing += min(step.seconds, 2 * REPORT_SECONDS)  # and a stall is not a long queue

    def is_due(self, rate: float, now: float) -> bool:
        if self._is_doubted or self._is_empty(self._signals.queue, rate):
            return False
        period = PERIOD_SECONDS * (1 + self._signals.loop // _LONG_LOOP_SECONDS)
        if now // period > self._changed_at // period and now % period < 2 * REPORT_SECONDS:
            return True
        return not self.foreign and self._standing > _STANDING_LOOPS * self._signals.loop

    def start(self, rate: float, now: float, is_repeat: bool = False) -> None:
        self.is_running, self._is_repeat, self._changed_at = True, is_repeat, now
        self.until = now + 1.5 * self._signals.queue + self._signals.tolerance(rate) + REPORT_SECONDS

    def follow(self, delivery: Delivery, rate: float, now: float) -> None:
        """Take a delivery while the drain is running, and end it if that shows its result."""
        signals = self._signals
        left = min([delivery.lag, *(each.lag for each in signals.since(self._changed_at))]) - signals.floor
        if delivery.sent_at < self.until and not self._is_empty(left, rate):
            return
        suspected, self._changed_at = self.foreign, now
        self.reset(now)
        signals.forget()  # or the drain's rate would be taken for the path's
        if self._is_empty(left, rate):
            return
        if suspected or self._is_repeat:
            self.foreign, self._is_doubted = left, not suspected
        else:  # the path may just have stalled
            self.start(rate, now, is_repeat=True)

    def finds_route(self, step: Span, tolerance: float, now: float) -> bool:
        """Take a delivery while a rival is suspected. True if that was a longer route, now the floor."""
        signals, queue = self._signals, self._signals.queue
        if self._is_doubted and step.last.sent_at > self._changed_at + _RESUMED_LOOPS * signals.loop:
            self._is_doubted = False
            is_first = now - self._raised_at > _ROUTE_SECONDS
            old = signals.floor if is_first else min(self._floors[0], signals.floor)
            steady = abs(queue - self.foreign) < tolerance and signals.recent(1.0, 1).lost <= 0
            if signals.floor + self.foreign - old < _RIVAL_QUEUE_SECONDS or (steady and is_first):
                signals.move_floor(min(queue, self.foreign))
                self._floors, self._raised_at = (old, signals.floor), now
                self.reset(now)
                return True
            if not is_first:
                self._take_back()
        elif not tolerance / 2 < queue < _MAX_SHARES * self.foreign + tolerance:
            self.reset(now)
        return False

    def _take_back(self) -> None:
        """What was taken for a longer route is a rival's queue."""
        raised = max(self._signals.floor - self._floors[0], 0.0)
        self._signals.move_floor(-raised)
        self._signals.queue += raised
        self.foreign, self._raised_at = self.foreign + raised, -math.inf

    def _is_empty(self, queue: float, rate: float) -> bool:
        return queue < self._signals.tolerance(rate / 2) / 2  # one shard's own time is no queue
