"""What recent deliveries on one path say of its rate, queue and loss. Rates are in bytes per second."""

import math
from collections import deque
from itertools import takewhile
from typing import NamedTuple

from smated.core.paths.traffic.ledger import REPORT_SECONDS, Delivery

SHARD_BYTES = 1500
MAX_LOSS = 0.9  # averages stop here, because rates are divided by what is left
_HISTORY = 160  # reports: over a second and a half
_QUEUE_SECONDS = 0.008  # a steady link is kept busy by this much queue
_MAX_QUEUE_SECONDS = 0.06  # and one that varies gets more, up to what a call can bear
_NOISE_MARGIN = 4
_NOISE_STEP_SECONDS = 0.002  # noise grows by steps, so that one change of route is not taken for it
_BUSY_REPORTS = 3  # a stall, or a pause at either end, spoils only one or two
_SPIKE_SECONDS = 4.0
_SMOOTHING_SECONDS = 0.3
_LOSS_SHARDS = 200  # loss is averaged over this many shards,
_LOSS_SECONDS = 3.0  # or this long if they are few,
_FEWEST_LOSS_SHARDS = 50  # but never over fewer than this


def clamp(value: float, least: float, most: float) -> float:
    value = least if value < least else value  # min and max are several times slower
    return most if value > most else value


class Span(NamedTuple):
    """The shards between two deliveries."""

    first: Delivery
    last: Delivery

    @property
    def seconds(self) -> float:
        return max(self.last.sent_at - self.first.sent_at, self.last.arrived_at - self.first.arrived_at)

    @property
    def shards(self) -> int:
        return self.last.sent_shards - self.first.sent_shards

    @property
    def lost(self) -> int:
        """Negative if more shards were overtaken before the span than in it."""
        return self.shards - max(self.last.arrived_shards - self.first.arrived_shards, 0)

    @property
    def loss(self) -> float:
        return self.lost / max(self.shards, 1)

    @property
    def send_rate(self) -> float:
        first, last = self
        return (last.sent_bytes - first.sent_bytes) / max(last.sent_at - first.sent_at, 1e-3)

    @property
    def arrival_rate(self) -> float:
        first, last = self
        arrived = clamp(last.arrived_bytes - first.arrived_bytes, 0, last.sent_bytes - first.sent_bytes)
        return arrived / max(last.arrived_at - first.arrived_at, 1e-3)

    def blend_loss(self, average: float) -> float:
        shards = self.shards
        weight = max(shards / (shards + _LOSS_SHARDS), self.seconds / _LOSS_SECONDS)
        weight = min(weight, shards / (shards + _FEWEST_LOSS_SHARDS))
        return clamp(average + (self.loss - average) * weight, 0.0, MAX_LOSS)


class Signals:
    """A *lag* is a one-way delay plus the clocks' offset, which is the same on every path."""

    def __init__(self) -> None:
        self.floor = math.inf  # the lag with empty queues
        self.lag = math.inf  # the usual one of late, queues included
        self.queue = 0.0  # seconds above the floor
        self.noise = 0.0  # the usual change of lag from report to report
        self.spike = 0.0  # the longest queue of late
        self._rise = 0.0
        self.loss = 0.0
        self.base_round_trip = 0.0  # without the queue
        self._history: deque[Delivery] = deque(maxlen=_HISTORY)

    def add(self, delivery: Delivery, rate: float) -> Span | None:
        """Returns the span since the last delivery, if there is one to compare with."""
        step = Span(self._history[-1], delivery) if self._history else None
        self._history.append(delivery)
        if delivery.lag - self.floor > delivery.round_trip:  # no queue is that long: a clock has jumped
            self.floor = delivery.lag - max(delivery.round_trip - self.base_round_trip, 0.0)
        self.floor = min(self.floor, delivery.lag + 3 * self.noise)
        if delivery.lag < self.floor:  # on a jittery path one lucky shard does not set the floor
            self.floor += (delivery.lag - self.floor) / 8
        base = max(delivery.round_trip - (delivery.lag - self.floor), 1e-4)
        if step is None:
            self.queue, self.lag = 0.0, delivery.lag
            self.base_round_trip = self.base_round_trip or base
            return None
        lag = min(delivery.lag, step.first.lag)  # one late report is no queue
        self.queue = max(lag - self.floor, 0.0)
        seconds = step.seconds
        faded = self.spike * math.exp(-seconds / _SPIKE_SECONDS)
        self.spike = clamp(delivery.lag - self.floor, faded, _SMOOTHING_SECONDS)
        self.lag = max(self.lag + (lag - self.lag) * min(seconds / _SMOOTHING_SECONDS, 1.0), self.floor)
        self.lag = min(self.lag, lag + _SMOOTHING_SECONDS)
        # A steady rise or fall is our own doing, and shards differ in size: neither is noise.
        rise, self._rise = self._rise, delivery.lag - step.first.lag
        change = min(abs(self._rise), abs(self._rise - rise)) - SHARD_BYTES / rate / 2
        change = clamp(change, 0.0, 3 * self.noise + _NOISE_STEP_SECONDS)
        self.noise += (change - self.noise) / 16
        self.base_round_trip += (min(base, 2 * self.base_round_trip + 0.02) - self.base_round_trip) / 8
        if self.loss or step.lost:
            self.loss = step.blend_loss(self.loss)
        return step

    @property
    def loop(self) -> float:
        """How long a change of pace takes to show in a report."""
        return self.base_round_trip + 1.5 * REPORT_SECONDS

    def forget(self) -> None:
        """Let no span reach back past this point."""
        self._history.clear()

    def tolerance(self, rate: float = math.inf) -> float:
        """The longest queue that is no reason to slow down."""
        return min(_QUEUE_SECONDS + _NOISE_MARGIN * self.noise, _MAX_QUEUE_SECONDS) + SHARD_BYTES / rate

    def recent(self, seconds: float, shards: int) -> Span:
        """The shortest span up to now that is at least that large, or else all that is known."""
        last = self._history[-1]
        sent_by, count = last.sent_at - seconds, last.sent_shards - shards
        for first in reversed(self._history):
            if first.sent_shards <= count and first.sent_at <= sent_by:
                break
        return Span(first, last)

    def while_queued(self, longest: float) -> Span | None:
        """The span in which the queue has stood, so that the link was busy."""
        last, level, reports = self._history[-1], self.floor + self.queue / 3, 0
        for first in takewhile(lambda delivery: delivery.lag >= level, reversed(self._history)):
            reports += 1
            if reports > _BUSY_REPORTS and last.arrived_at - first.arrived_at > longest:
                break
        return Span(first, last) if reports > _BUSY_REPORTS else None

    def since(self, sent_at: float) -> list[Delivery]:
        """The deliveries of shards that were sent from then on, the newest first."""
        return list(takewhile(lambda delivery: delivery.sent_at >= sent_at, reversed(self._history)))
