"""Finds the rate at which to send on one path, in bytes per second.

One rule does most of it: send what the path has been delivering, more while its queue is shorter than the
tolerance, and less while it is longer. Growth speeds up for as long as no queue answers it.

`drain` and `loss` say when a queue or a loss is not our doing. Against a rival that ignores delay we
hold our share as TCP would.
"""

import math
from collections import deque

from smated.core.paths.rate.drain import PERIOD_SECONDS, DrainTest
from smated.core.paths.rate.loss import LossWatch, Trial
from smated.core.paths.rate.signals import SHARD_BYTES, Signals, Span, clamp
from smated.core.paths.traffic.ledger import Delivery

ASSUMED_RATE = 10e6 / 8  # what a path is taken to carry until it has shown more, or less
FIRST_RATE = 60e6 / 8  # ahead of a new TCP connection, which doubles sooner than we hear back
MIN_RATE = 32e3 / 8

_SAMPLE_SECONDS = 0.04  # a rate over less than this is mostly noise
_PROOF_SECONDS = 0.2  # and one over this is believed
_PROOF_LASTS_SECONDS = 30.0
_FULL = 0.8  # of the pace; late timers and narrow rounds waste the rest
_OVERRUN = 0.9  # of what was sent; if less arrives, we are the cause of the queue
_ACCELERATION = 1.7  # of growth, in one loop of feedback
_MAX_GROWTH = 1.5  # in one loop of feedback
_FIRST_GROWTH = 0.012  # after a queue
_GROWTH_AFTER_LOSS = 0.002  # meeting that limit again will cost shards, so come up to it slowly
_HEADROOM = 0.25  # above a load that does not fill a path whose limit is known
_BACK_OFF = 0.97  # of the capacity: the least pace once a queue has gone
_DRAIN_PACE = 0.25  # enough for a call, and for the reports that show the result
_CLOCK_DRIFT = 0.001  # the floor of an idle path may rise this fast
_RIVAL_BACK_OFF = 0.85  # with two shards more each round trip, we behave as two TCP flows (MulTCP)
_SHARE_SECONDS = 20.0  # a rival takes a link by degrees, so what it used to carry is remembered this long
_STALL_SECONDS = 0.5  # a stream may crawl this long by its own rules: a timeout, or BBR's probe of the delay
_RELAPSE_SECONDS = 5.0  # loss halves a rate only if it returns this soon at the old one
_LIGHT_LOAD = _DRAIN_PACE / 2  # of the capacity: less than any load is slowed to without proof
_CROWD_LOSS = 0.03  # one TCP flow that overflows a buffer causes less
_CALM_LOAD, _CALM_LOSS = 0.25, 1e-4  # of the pace, and of shards


class RateEstimator:
    def __init__(self) -> None:
        self.signals = Signals()
        self.loss = LossWatch(self.signals)
        self.drain = DrainTest(self.signals)
        self.ceiling = math.inf
        self.estimate = FIRST_RATE  # the pace, but for drains
        self.proven = 0.0  # what the path carries, as far as it has shown
        self.limited_at = -math.inf  # when the scheduler last wanted more than the pace allowed
        self.measured_at = -math.inf  # when the path's limit was last met
        self.train_at: float | None = None  # when the burst was sent that gives a first idea of the rate
        self.is_stream = False
        self.is_calm = False  # the last report held no news
        self.has_small_buffer = False  # so that loss comes before delay
        self._growth = _MAX_GROWTH
        self._paces: deque[tuple[float, float]] = deque([(-math.inf, FIRST_RATE)], maxlen=256)
        self._yielded_at = self._stalled_at = self._fell_at = -math.inf
        self._calm_rate = ASSUMED_RATE  # the capacity of late, while the queue was short
        self._fair_share = ASSUMED_RATE / 2  # against one rival

    def set_ceiling(self, ceiling: float | None) -> None:
        if (ceiling or math.inf) != self.ceiling:
            self.ceiling = ceiling or math.inf
            self.estimate = ceiling or self.estimate
            self.proven, self.measured_at = min(self.proven, self.ceiling), -math.inf

    def pace(self, now: float) -> float:
        return self.estimate * _DRAIN_PACE if now < self.drain.until else self.estimate

    @property
    def window(self) -> float:
        """The most bytes in flight: what a stall can strand."""
        queue = self.signals.tolerance(self.estimate) + (self.signals.queue if self.drain.foreign else 0.0)
        return self.estimate / _FULL * (self.signals.loop + queue) + 2 * SHARD_BYTES

    @property
    def capacity(self) -> float:
        """The best guess at what the path can carry."""
        if self.measured_at > -math.inf:
            return self.proven
        return self.ceiling if self.ceiling < math.inf else max(self.proven, ASSUMED_RATE)

    @property
    def knows_limit(self) -> bool:
        return self.measured_at > -math.inf or self.ceiling < math.inf

    @property
    def incurable_loss(self) -> float:
        return self.loss.incurable

    @property
    def slow_until(self) -> float:
        return self.drain.until

    def hurry(self) -> None:
        """Look for a higher limit at once."""
        self._growth = max(self._growth, _HEADROOM)

    def is_measured(self, now: float) -> bool:
        return self.was_full(now - _PROOF_LASTS_SECONDS)

    def was_full(self, since: float) -> bool:
        return self.measured_at > since or self.estimate >= self.ceiling

    def interrupt(self) -> None:
        """The path has been down or has moved, so its floor may be another. Its rate may well not be."""
        self.signals.forget()
        self.loss.trial, self.signals.floor = None, math.inf
        self.drain.reset(-math.inf)

    def forgive(self) -> None:
        """Recent loss was of shards too large for the path."""
        self.estimate = self.loss.trial.restore if self.loss.trial else self.estimate
        self.loss.trial = None
        self.signals.forget()
        self.signals.loss = self.loss.background = 0.0
        self._growth = _MAX_GROWTH

    def delivered(self, delivery: Delivery, now: float) -> None:
        step, drain = self.signals.add(delivery, self.capacity), self.drain
        if (drain.is_running or drain.foreign) and self._is_swamped():
            drain.reset(now)
        had_rival, self.is_calm = drain.foreign > 0, False
        if drain.is_running:
            drain.follow(delivery, self.estimate, now)
            if not (drain.foreign or drain.is_running):
                self._calm_rate = max(self.capacity, self._calm_rate / 2)
        elif step and self._holds_no_news(step):
            self.is_calm = True
            self._note_queue(step, False, now)
            return
        elif step:
            self._react(step, now)
        if drain.foreign and not had_rival:
            self.estimate = max(self.estimate, self._fair_share)
        self.estimate = clamp(self.estimate, MIN_RATE, self.ceiling)
        self.proven = min(self.proven, self.ceiling)
        if self.estimate != self._paces[-1][1]:
            self._paces.append((now, self.estimate))

    def _holds_no_news(self, step: Span) -> bool:
        """A light load that the path has carried before, and no queue, loss or doubt."""
        return (
            self.signals.loss < _CALM_LOSS
            and self.signals.queue < self.signals.tolerance(math.inf) / 2
            and not (self.loss.trial or self.drain.foreign)
            and self.limited_at < step.first.sent_at
            and step.send_rate < min(self.proven * (1 + _HEADROOM), self.estimate * _CALM_LOAD)
            and self.estimate >= _BACK_OFF * self.capacity
        )

    def _react(self, step: Span, now: float) -> None:
        signals, drain = self.signals, self.drain
        span = signals.recent(_SAMPLE_SECONDS + 2 * signals.noise, 3)
        tolerance = signals.tolerance(self.estimate)
        loaded = self.limited_at >= span.first.sent_at or span.send_rate > self.capacity / 2
        self._note_queue(step, loaded, now)
        if drain.foreign:
            self._compete(step, loaded, tolerance, now)
        elif signals.queue > tolerance and (loaded or self._is_overrun(span)):
            self._slow_down(step, span, tolerance, now)
        else:
            if not self.loss.trial:
                below = not loaded or span.send_rate < self.proven * (1 + _BACK_OFF) / 2
                self.loss.look(step, loaded, below, self.estimate, now)
            if self.loss.trial:
                self._follow_trial(self.loss.trial, now)
            elif span.seconds >= _SAMPLE_SECONDS / 2:
                self._speed_up(step, span, tolerance)
        self.estimate = max(self.estimate, MIN_RATE)
        if loaded and drain.is_due(self.estimate, now):
            if not drain.foreign:
                self.estimate = min(self.estimate, max(self._holding_pace(span), _DRAIN_PACE * self.capacity))
            drain.start(self.estimate, now)

    def _note_queue(self, step: Span, loaded: bool, now: float) -> None:
        signals = self.signals
        is_short = signals.queue <= signals.tolerance(self._calm_rate)
        self.drain.watch(step, is_short, now)
        if is_short:
            self._calm_rate = max(self.capacity, self._calm_rate * math.exp(-step.seconds / PERIOD_SECONDS))
            faded = self._fair_share * math.exp(-step.seconds / _SHARE_SECONDS)
            self._fair_share = max(self.capacity / 2, faded)
        if step.last.sent_at == self.train_at:
            self._heed_train(step)
        if not loaded:
            signals.floor += min(signals.queue, _CLOCK_DRIFT * step.seconds)

    def _heed_train(self, step: Span) -> None:
        """A burst that is slow to pass is too rough a measure to believe, but a reason to start slower."""
        took = max(step.last.round_trip - self.signals.base_round_trip, 1e-4)
        rate = (step.last.sent_bytes - step.first.sent_bytes) / took
        if took > self.signals.tolerance(math.inf):
            self.estimate = min(self.estimate, max(2 * rate, ASSUMED_RATE))

    def _is_swamped(self) -> bool:
        """Whether the link falls so far behind that the queue is ours, whatever else is in it."""
        busy = self.signals.while_queued(_PROOF_SECONDS)
        return busy is not None and self._delivered(busy) < busy.send_rate / 2

    def _is_overrun(self, span: Span) -> bool:
        return self._delivered(span) < _OVERRUN * span.send_rate

    def _delivered(self, span: Span) -> float:
        return span.arrival_rate / (1 - self.loss.background)

    def _pace_during(self, span: Span) -> float:
        middle = (span.first.sent_at + span.last.sent_at) / 2
        return next((pace for since, pace in reversed(self._paces) if since <= middle), self._paces[0][1])

    def _holding_pace(self, span: Span) -> float:
        """The pace that would have left the queue as it was, given that not all of a pace is used."""
        used = clamp(span.send_rate / self._pace_during(span), _FULL, 1.0)
        return self._delivered(span) / used

    def _slow_down(self, step: Span, span: Span, tolerance: float, now: float) -> None:
        """Aim to work the excess off in three loops of feedback."""
        self._growth = _FIRST_GROWTH + 2 * self.signals.noise / self.signals.loop  # more where rates vary
        self.has_small_buffer = False
        self.loss.dismiss(now)
        share = max(1 - (self.signals.queue - tolerance / 4) / (3 * self.signals.loop), 0.6)
        target = min(self._delivered(span) * share, max(self.estimate, self.capacity))
        self.estimate += (target - self.estimate) * min(2 * step.seconds / _SAMPLE_SECONDS, 1.0)
        busy = self.signals.while_queued(_PROOF_SECONDS)
        if busy and self._shows_capacity(busy):
            rate = max(self._delivered(busy), MIN_RATE)
            if not self._may_be_stall(rate, now):
                self.proven, self.measured_at = rate, now
            self.estimate = min(self.estimate, rate / _FULL)
        else:  # with no such proof, a pace at which reports grow rare would only be slow to recover
            self.estimate = max(self.estimate, min(_DRAIN_PACE * self.capacity, self._pace_during(span)))

    def _shows_capacity(self, busy: Span) -> bool:
        """If the link passes just what it is given, the queue may be another's, and prove nothing."""
        delivered = self._delivered(busy)
        if busy.send_rate < _LIGHT_LOAD * self.capacity:  # a longer route and chance loss mimic a full buffer
            return self.signals.keeps_moving(busy, 1 - _OVERRUN)
        if not _OVERRUN < delivered / busy.send_rate < 1 / _OVERRUN:
            return True
        return busy.send_rate > _FULL * self._pace_during(busy) and delivered > self._calm_rate / 2

    def _may_be_stall(self, rate: float, now: float) -> bool:
        """On a stream, a fall is believed only if it outlasts a stall, or comes again right after one."""
        if not self.is_stream or rate > _FULL * self.capacity:
            return False
        if now - self._stalled_at > PERIOD_SECONDS:
            self._stalled_at = now
        return now - self._stalled_at < _STALL_SECONDS

    def _speed_up(self, step: Span, span: Span, tolerance: float) -> None:
        slack = clamp((tolerance - self.signals.queue) / self.signals.tolerance(math.inf), 0.0, 1.0)
        if span.send_rate < _FULL * self._pace_during(span):
            self._growth = min(self._growth, _HEADROOM if self.measured_at > -math.inf else _MAX_GROWTH)
        elif slack > 0.5:
            self._growth = min(
                self._growth * _ACCELERATION ** min(step.seconds / self.signals.loop, 1.0), _MAX_GROWTH
            )
        holding = min(self._holding_pace(span), self._pace_during(span))
        self.estimate = max(self.estimate, holding * (1 + self._growth * slack))
        if slack > 0.5:
            self.estimate = max(self.estimate, _BACK_OFF * self.capacity)
        if min(span.send_rate, span.arrival_rate) > self.proven:
            proof = self.signals.recent(_PROOF_SECONDS / 2, 10)
            self.proven = max(self.proven, min(proof.send_rate, self._delivered(proof), self.estimate))

    def _follow_trial(self, trial: Trial, now: float) -> None:
        self.estimate = min(self.estimate, _OVERRUN * trial.delivered)
        match self.loss.judge(trial, now):
            case True if trial.delivered < self.capacity / 2 and now - self._fell_at > _RELAPSE_SECONDS:
                self.estimate, self._fell_at = trial.restore, now  # a fault may just have passed by itself
            case True:
                self.proven, self.measured_at = max(trial.delivered, MIN_RATE), now
                self._growth, self.has_small_buffer = _GROWTH_AFTER_LOSS, True
            case False:
                self.estimate = trial.restore

    def _compete(self, step: Span, loaded: bool, tolerance: float, now: float) -> None:
        """Part of the queue is not ours, so only loss tells of our share."""
        round_trip = step.last.round_trip
        if self.drain.finds_route(step, tolerance, now):  # the rate was given up for nothing
            self.estimate = max(self.estimate, self._calm_rate)
        elif step.lost > 0 and loaded and step.first.sent_at > self._yielded_at and self._must_yield():
            self.estimate, self._yielded_at = _RIVAL_BACK_OFF * self.estimate, now
        elif self.signals.recent(_PROOF_SECONDS, 3).send_rate > _FULL * self.estimate:
            self.estimate += 2 * SHARD_BYTES * min(step.seconds / round_trip, 1.0) / round_trip
        self.proven, self.measured_at = self.estimate, now

    def _must_yield(self) -> bool:
        """Half of the link is our share against one rival. Only a crowd's loss takes us below that."""
        crowded = self.signals.recent(1.0, 1).loss > self.loss.background + _CROWD_LOSS
        return crowded or self.estimate > self._fair_share
