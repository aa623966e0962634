"""What is known of one path's rate, in bytes per second. It only measures; `estimator` sets the pace."""

import math
from itertools import pairwise

from smated.core.paths.rate.signals import SHARD_BYTES, Signals, Span, clamp

ASSUMED_RATE = 10e6 / 8  # what a path is taken to carry until it has shown more, or less
MIN_RATE = 32e3 / 8
MARGIN, WIDE_MARGIN = 0.1, 0.5  # rates that differ by less may be equal; others' traffic blurs them more
PROOF_SECONDS = 0.2  # a rate or a loss over this long is believed

_STALL_SECONDS = 0.5  # a stream may crawl this long by its own rules: a timeout, or BBR's probe of the delay
_LATELY_SECONDS = 0.75  # a queue of ours would have gone by then
_USUAL_SECONDS, _CHANCE_SECONDS = 4.0, 8.0  # over which the usual rate fades, and a loss under load
_LIGHT_LOAD = 1 / 8  # of the capacity: less than any load is slowed to without proof
_LEAST_EXCESS = 0.015  # less loss than this is not worth any rate
_BURST_REPORTS = 2  # loss within so few reports is a burst: congestion shows in one after another


class LinkModel:
    def __init__(self) -> None:
        self.signals = Signals()
        self.ceiling = math.inf
        self.capacity = ASSUMED_RATE  # the best guess at what the path can carry,
        self.proven = 0.0  # what it has shown of that,
        self.usual = ASSUMED_RATE  # and the capacity of late, which is slow to fall
        self.swing = 0.0  # the shares by which the capacity has changed in about the last second, summed
        self.measured_at = -math.inf  # when the path's limit was last met
        self.chance_loss = 0.0  # that the path has at any pace
        self.has_small_buffer = False  # so that loss comes before delay
        self.is_stream = False

    @property
    def knows_limit(self) -> bool:
        return self.measured_at > -math.inf or self.ceiling < math.inf

    def throughput(self, span: Span) -> float:
        """The rate that passed the bottleneck, with the shards that were then lost by chance."""
        return span.arrival_rate / (1 - self.chance_loss)

    def queue_range(self) -> tuple[float, float]:
        """The least queue of late and the most, beyond one shard's own time."""
        lags = [
            each.lag for each in self.signals.since(self.signals.recent(_LATELY_SECONDS, 1).first.sent_at)
        ]
        empty = self.signals.floor + SHARD_BYTES / self.usual
        return min(lags) - empty, max(lags) - empty

    def note_limit(self, rate: float, now: float) -> None:
        rate = clamp(rate, MIN_RATE, self.ceiling)
        change = abs(rate - self.capacity) / max(rate, self.capacity)
        self.swing = (self.swing + change) * math.exp(self.measured_at - now)
        self.capacity, self.proven, self.measured_at = rate, rate, now

    def learn_from_flow(self, step: Span, pace: float) -> None:
        """With no queue, the path carries at least what passed. A burst above the pace proves nothing."""
        span = self.signals.recent(PROOF_SECONDS / 4, 10)
        self.proven = max(self.proven, min(span.send_rate, self.throughput(span), pace))
        self.capacity = max(self.capacity, self.proven)
        self.usual = max(self.capacity, self.usual * math.exp(-step.seconds / _USUAL_SECONDS))

    def learn_from_queue(self, now: float, margin: float = MARGIN) -> None:
        """While a queue stands, what passes is the capacity, unless that is just the little that we send."""
        signals, patience = self.signals, _STALL_SECONDS * (self.is_stream and self.knows_limit)
        if (busy := signals.while_queued(max(patience, PROOF_SECONDS))) is None:
            return
        shortfall = 1 - self.throughput(busy) / max(busy.send_rate, 1.0)
        if busy.send_rate < _LIGHT_LOAD * self.capacity:  # then jitter, loss or a busy host is likelier
            patience = max(patience, 3 * signals.loop + 4 * signals.noise / MARGIN)
            busy = signals.while_queued(patience) or busy
            shortfall = (busy.last.lag - busy.first.lag) / max(busy.seconds, 1e-3)
        rate = self.throughput(busy)
        if rate > (1 - MARGIN) * self.usual or (
            busy.seconds >= patience and not -WIDE_MARGIN < shortfall < margin
        ):
            self.note_limit(rate, now)
            self.has_small_buffer = False

    def learn_from_loss(self, step: Span, loaded: bool) -> None:
        """Under load only a little passes for chance. More fades, or an error would keep itself up."""
        loss = step.blend_loss(self.chance_loss)
        if loaded:
            faded = self.chance_loss * math.exp(-step.seconds / _CHANCE_SECONDS)
            loss = max(faded, 0.0 if self.has_small_buffer else min(loss, _LEAST_EXCESS))
        self.chance_loss = min(loss, 1.25 * self.signals.loss)

    def excess_loss(self, since: float, loaded: bool) -> Span | None:
        """The recent span, if it lost more than chance and a burst explain."""
        deliveries = self.signals.since(max(self.signals.recent(PROOF_SECONDS, 30).first.sent_at, since))
        if len(deliveries) <= _BURST_REPORTS:
            return None
        span, least = Span(deliveries[-1], deliveries[0]), _LEAST_EXCESS if loaded else MARGIN
        lost = sum(sorted(Span(first, last).lost for last, first in pairwise(deliveries))[:-_BURST_REPORTS])
        expected = span.shards * self.chance_loss
        is_excess = lost >= expected + 3 * math.sqrt(expected) + 2 and span.loss >= self.chance_loss + least
        return span if is_excess else None
