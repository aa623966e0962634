"""Sets the pace of one path, in bytes per second, by the rule of its state in `_TABLE`.

Mostly the pace is the capacity: a little more while the queue is short, and less while it is long. Neither
delay nor loss proves congestion, so a queue that stands gets a *drain*, and loss gets a *trial*.
"""

import math
from collections.abc import Callable

from smated.core.paths.rate.model import ASSUMED_RATE, MARGIN, MIN_RATE, PROOF_SECONDS, WIDE_MARGIN, LinkModel
from smated.core.paths.rate.signals import MAX_LOSS, SHARD_BYTES, Span, clamp
from smated.core.paths.traffic.ledger import Delivery

FIRST_RATE = 60e6 / 8  # ahead of a new TCP connection, which doubles sooner than we hear back
_PROOF_LASTS_SECONDS = 30.0
_UNLIMITED_SECONDS = 1.0  # longer than the pauses between a video's bursts
_CLOCK_DRIFT = 0.001  # the floor of an idle path may rise this fast
_ACCELERATION, _MAX_GROWTH = 1.7, 1.5  # of growth, in one loop of feedback
_FIRST_GROWTH, _GROWTH_AFTER_LOSS = 0.012, 0.002  # to meet that limit again costs shards, so it is slower
_HEADROOM = 0.25  # above a load that does not fill the path
_DRAIN_PACE = 0.25  # enough for a call, and for the reports that show the result
_FLOOR_SECONDS = 8.0  # so often even a short queue is drained, in case the floor is lower than it seems
_RIVAL_SECONDS = 10.0  # a rival's queue does not stay the same for this long
_RIVAL_QUEUE_SECONDS = 0.012  # a sender that minds delay, as we do, leaves less after a drain
_RIVAL_BACK_OFF = 0.85  # with two shards more each round trip, we behave as two TCP flows (MulTCP)
_TRIAL_LOSSES, _TRIAL_SECONDS = 6, 0.3  # a cut lasts until so many would have been lost, or this long
_EASED, _HEAVY_LOSS = 0.4, 0.05  # a cut has helped if it leaves less of the excess loss, and less in all
_MAX_CUTS = 3  # the first rests on a span that began before the loss did, and may be too shallow
_RELAPSE_SECONDS = 5.0  # a fault may pass by itself, so loss halves a rate only if it returns this soon


class RateEstimator(LinkModel):
    def __init__(self) -> None:
        super().__init__()
        self.state = "calm"
        self.estimate = self._first_rate = FIRST_RATE  # the pace, but for drains
        self.limited_at = -math.inf  # when the scheduler last wanted more than the pace allowed
        self.slow_until = -math.inf  # the end of the last drain
        self.train_at: float | None = None  # when the burst was sent that gives a first idea of the rate
        self._before_train: Delivery | None = None
        self._loaded = False
        self._growth = _MAX_GROWTH
        self._foreign, self._moved_at = 0.0, -math.inf  # the queue that a drain left, and when that changed
        self._trial: list[Span] = []  # the loss that led to each cut
        self._eased_at = -math.inf  # when a cut last helped
        self._answered_at = -math.inf  # the loss of older shards has had its answer

    def pace(self, now: float) -> float:
        return self.estimate * _DRAIN_PACE if now < self.slow_until else self.estimate

    @property
    def window(self) -> float:
        """The most bytes in flight. It slows a path once its rate falls, and is what a stall strands."""
        signals, rate = self.signals, self.capacity if self.knows_limit else self.estimate
        loop = signals.loop + (signals.queue if self._foreign else 0.0)
        return rate * ((1 + _HEADROOM) * loop + signals.tolerance(rate) / 2) + 2 * SHARD_BYTES

    @property
    def incurable_loss(self) -> float:
        """The loss that slowing down does not cure, as far as is known now."""
        return min(self._trial[-1].loss, MAX_LOSS) if len(self._trial) > 1 else self.chance_loss

    def set_ceiling(self, ceiling: float | None) -> None:
        if (ceiling or math.inf) != self.ceiling:
            self.ceiling, self.measured_at = ceiling or math.inf, -math.inf
            self.estimate = self.capacity = ceiling or self.capacity
            self.proven = min(self.proven, self.ceiling)

    def is_measured(self, now: float) -> bool:
        return self.was_full(now - _PROOF_LASTS_SECONDS)

    def was_full(self, since: float) -> bool:
        return self.measured_at > since or self.estimate >= self.ceiling

    def can_wait(self, now: float) -> bool:
        """Whether reports that show no change may go unheard: the pace holds nothing back."""
        is_free = now - self.limited_at > _UNLIMITED_SECONDS and now >= self.slow_until
        is_near_limit = self._loaded and self.knows_limit
        return self.state in ("calm", "growing") and is_free and self._is_clear and not is_near_limit

    @property
    def _is_clear(self) -> bool:
        return self.signals.loss < 1e-4 and self.signals.queue < self.signals.tolerance() / 2

    def interrupt(self) -> None:
        """The path has been down or has moved, so its floor may be another. Its rate may well not be."""
        self.signals.forget()
        self.signals.floor, self._foreign, self._trial = math.inf, 0.0, []

    def forgive(self) -> None:
        """Recent loss was of shards too large for the path."""
        self.signals.forget()
        self.signals.loss, self.chance_loss, self._trial, self._growth = 0.0, 0.0, [], _MAX_GROWTH

    def delivered(self, delivery: Delivery, now: float) -> None:
        if (step := self.signals.add(delivery, self.capacity)) is None:
            return
        if self.train_at is not None and step.first.sent_at <= self.train_at <= delivery.sent_at:
            self._heed_train(step, self.train_at)
        self._loaded = self.limited_at >= step.first.sent_at or step.send_rate > self.capacity / 2
        if not self._loaded:
            self.signals.floor += min(self.signals.queue, _CLOCK_DRIFT * step.seconds)
        for state, holds, pace in _TABLE:
            if holds(self, step, now):
                self.state, self.estimate = state, clamp(pace(self, step, now), MIN_RATE, self.ceiling)
                break

    def _heed_train(self, step: Span, train_at: float) -> None:
        """Start at the rate at which the train passed, as its own shards or one queued behind it show."""
        first = self._before_train = self._before_train or step.first
        size, after = step.last.arrived_bytes - first.arrived_bytes, step.last.sent_at - train_at
        queued = (step.last.arrived_at - step.last.sent_at) - (first.arrived_at - first.sent_at)
        if size > SHARD_BYTES and queued > after / 4 and not self.knows_limit:
            self.estimate = self._first_rate = clamp(size / (after + queued), MIN_RATE, FIRST_RATE)
            self.capacity = self.usual = min(self.estimate, ASSUMED_RATE)
            if queued > self.signals.tolerance():  # its limit is near
                self._growth = min(self._growth, _HEADROOM / 2)

    def _has_no_news(self, step: Span, now: float) -> bool:
        """A light load that the path has carried before, and no queue, loss or doubt."""
        is_light = not self._loaded and step.send_rate < self.proven * (1 + _HEADROOM)
        return self._is_clear and is_light and self.estimate >= self.capacity

    def _needs_drain(self, step: Span, now: float) -> bool:
        """Drains go by the clock, so that our paths through one bottleneck drain together."""
        period = 1 + 4 * (self.signals.loop + 2 * self._foreign) // 1  # fewer where each costs more
        is_due = (self._loaded or self._foreign > 0) and now - now % period > self.slow_until
        is_on = is_due or step.first.sent_at < self.slow_until
        if is_on and self.queue_range()[0] > self.signals.tolerance() / 2:
            return True
        self.slow_until = min(self.slow_until, now + self.signals.tolerance())
        return is_due and now % _FLOOR_SECONDS < self.signals.loop

    def _drain(self, step: Span, now: float) -> float:
        """Send little until our queue must have gone. A delay that this does not move is a longer route."""
        signals = self.signals
        if step.first.sent_at >= self.slow_until:
            self.slow_until = now + 1.5 * signals.queue + signals.tolerance(self.capacity)
        elif step.last.sent_at >= self.slow_until:
            left, most = self.queue_range()
            before, self._foreign = self._foreign, left
            if min(before, left) > _RIVAL_QUEUE_SECONDS and abs(left - before) > signals.tolerance() / 4:
                self.capacity, self._moved_at = max(self.capacity, self.usual / 2), now
            elif most - left < signals.tolerance(self.usual) and now > self._moved_at + _RIVAL_SECONDS:
                signals.floor, self._foreign = signals.floor + left, 0.0
        if not self._has_rival(step, now):
            self.learn_from_queue(now, WIDE_MARGIN)
        return min(self.estimate, self.capacity)

    def _has_rival(self, step: Span, now: float) -> bool:
        """A good part of the queue is not ours, and has moved of late. A link that falls behind has none."""
        signals, span = self.signals, self.signals.recent(PROOF_SECONDS, 3) if self._foreign else step
        if signals.queue < signals.tolerance() / 2 or self.throughput(span) < span.send_rate / 2:
            self._foreign = 0.0
        is_large = self._foreign > max(_RIVAL_QUEUE_SECONDS, signals.queue / 6)
        return is_large and now < self._moved_at + _RIVAL_SECONDS

    def _compete(self, step: Span, now: float) -> float:
        """Only loss tells of our share."""
        rate, round_trip = self.capacity, step.last.round_trip
        if step.lost > 0 and self._loaded and step.first.sent_at > self._answered_at:
            rate, self._answered_at = _RIVAL_BACK_OFF * rate, now
        elif self.limited_at >= step.first.sent_at:
            rate += 2 * SHARD_BYTES * min(step.seconds / round_trip, 1.0) / round_trip
        self.note_limit(rate, now)
        return rate

    def _has_queue(self, step: Span, now: float) -> bool:
        return self.signals.queue > self.signals.tolerance(self.capacity)

    def _yield(self, step: Span, now: float) -> float:
        """The more the capacity swings, the sooner it is worth looking for more afterwards."""
        self._trial, self._answered_at = [], now
        self.learn_from_queue(now)
        if self.knows_limit:
            self._growth = min(_FIRST_GROWTH + self.swing / 5, 2 * _HEADROOM)
        return self._easing_pace()

    def _easing_pace(self) -> float:
        """Works off most of the queue in three loops of feedback, or more slowly where it comes and goes."""
        signals = self.signals
        excess = signals.queue - signals.tolerance(self.capacity) / 4
        return self.capacity * clamp(1 - excess / (3 * signals.loop + 40 * signals.noise), 0.6, 1.0)

    def _has_loss(self, step: Span, now: float) -> bool:
        if not self._trial and step.lost > 0 and (span := self.excess_loss(self._answered_at, self._loaded)):
            self._trial, self._answered_at = [span], now
        return bool(self._trial)

    def _try_less(self, step: Span, now: float) -> float:
        """Send less than got through. Loss that eases was ours, and loss that outlasts the cuts is not."""
        deliveries, before = self.signals.since(self._answered_at) or [step.last], self._trial[-1]
        span, rate = Span(deliveries[-1], deliveries[0]), self.throughput(before)
        if span.shards * before.loss < _TRIAL_LOSSES and span.seconds < _TRIAL_SECONDS:
            return min(self.estimate, (1 - MARGIN) * rate)
        if span.loss - self.chance_loss < min(_EASED * (before.loss - self.chance_loss), _HEAVY_LOSS):
            if rate > self.capacity / 2 or now < self._eased_at + _RELAPSE_SECONDS:
                self.note_limit(rate, now)
                self._growth, self.has_small_buffer = _GROWTH_AFTER_LOSS, True
            self._eased_at = now
        elif len(self._trial) < _MAX_CUTS:
            self._trial, self._answered_at = [*self._trial, span], now
            return min(self.estimate, (1 - MARGIN) * self.throughput(span))
        else:
            self.chance_loss = self.signals.loss = min((before.loss + span.loss) / 2, MAX_LOSS)
        self._trial, self._answered_at = [], span.last.sent_at
        return self.estimate

    def _grow(self, step: Span, now: float) -> float:
        """Growth speeds up for as long as no queue answers it."""
        signals = self.signals
        self.learn_from_flow(step, self.estimate)
        if step.first.sent_at > self._answered_at:
            self.learn_from_loss(step, self._loaded)
        if (slack := min((signals.tolerance(self.capacity) - signals.queue) / signals.tolerance(), 1)) > 0.5:
            loops = step.seconds / (signals.loop + 2 * SHARD_BYTES / self.capacity)
            self._growth = min(self._growth * _ACCELERATION ** min(loops, 1.0), _MAX_GROWTH)
        if not self.knows_limit:
            return max(self.proven * (1 + self._growth * slack), self._first_rate)
        if self.has_small_buffer or self.limited_at < now - 2 * signals.loop:
            self._growth = min(self._growth, _HEADROOM)
        return self._easing_pace() * (1 + self._growth * slack)


# Each state, when it holds, and the pace that it sets. At each report, the state is the first that holds.
_TABLE: list[tuple[str, Callable[[RateEstimator, Span, float], bool], Callable[..., float]]] = [
    ("calm", RateEstimator._has_no_news, lambda rate, *_: rate.estimate),
    ("draining", RateEstimator._needs_drain, RateEstimator._drain),
    ("competing", RateEstimator._has_rival, RateEstimator._compete),
    ("yielding", RateEstimator._has_queue, RateEstimator._yield),
    ("testing", RateEstimator._has_loss, RateEstimator._try_less),
    ("growing", lambda *_: True, RateEstimator._grow),
]
