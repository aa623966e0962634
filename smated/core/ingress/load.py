"""Measures one class's traffic, and tells a burst that drains from an overload."""

import math

from smated.core.ingress.queue.codel import DRAINING
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.plan.model import CALL_RATE, Demand, Lane

_PERIOD_SECONDS = 0.5  # what is seen counts for one to two periods
_PERIOD_ROUND_TRIPS = 4
_SAMPLE_SECONDS = 0.05  # of unbroken backlog
_BACKLOG_SECONDS = 0.01  # less is the grain of timers and frames
_OVERFLOW_SECONDS = 0.3
_USUAL_PERIODS = 4
_GROWING = 1.15  # from one period to the next; CUBIC adds at least 5% a round trip until its first loss


class LoadMeter:
    def __init__(self) -> None:
        self.light_bytes = self.heavy_bytes = 0  # of frames, in this period
        self.has_tcp = False
        self.wire_bytes = 0  # that they and their parity took on the paths
        self.cost = 0.0  # of late, in wire bytes for each byte of a frame
        self._period_start = -math.inf
        self._last = self._current = Demand()
        self._carried = self._spent = 0.0
        self._sampled_at = self._overloaded_since = math.inf
        self._sample = math.inf

    def note_backlog(self, size: int, lane: Lane, is_tcp: bool, hasty: bool, now: float) -> bool:
        """Heavy bins are left waiting. Returns whether the plan should hear of it at once.

        `hasty` takes any backlog of TCP's for an overload, without waiting to see whether it drains.
        """
        current, last = self._current, self._last
        widens = (
            max(current.backlog, last.backlog) <= lane.rate * lane.next_delay < size and lane.next_delay > 0
        )
        if size > current.backlog:
            self._current = current = current._replace(backlog=size)
        if size < max(lane.rate * _BACKLOG_SECONDS, 4 * SHARD_BYTES):
            self.note_drained()
            return widens
        if not (self._is_stuck(size, now) or (hasty and is_tcp and not current.overloaded)):
            return widens
        self._overloaded_since = min(self._overloaded_since, now)
        overflowing = current.overflowing or now - self._overloaded_since > _OVERFLOW_SECONDS
        self._current = current._replace(overloaded=True, inelastic=not is_tcp, overflowing=overflowing)
        return widens or not (current.overloaded or last.overloaded)

    def note_drained(self) -> None:
        self._sampled_at = self._overloaded_since = self._sample = math.inf

    def _is_stuck(self, size: int, now: float) -> bool:
        """The first sample comes late, so that a burst has arrived in full before its draining is judged."""
        self._sampled_at = min(self._sampled_at, now)
        if now - self._sampled_at < _SAMPLE_SECONDS:
            return False
        before, self._sample, self._sampled_at = self._sample, size, now
        return size > DRAINING * before

    def demand(self, round_trip: float, unresponsive: bool, now: float) -> Demand:
        elapsed, period = now - self._period_start, max(_PERIOD_SECONDS, _PERIOD_ROUND_TRIPS * round_trip)
        if elapsed >= period:
            self._end_period(elapsed, period)
            self._period_start, elapsed = now, 0.0
        last, current = self._last, self._current
        return Demand(
            max(last.light, self.light_bytes / period),
            max(last.heavy, self.heavy_bytes / period),
            last.sustained,
            max(last.backlog, current.backlog),
            last.overloaded or current.overloaded,
            (current if current.overloaded else last).inelastic,
            last.overflowing or current.overflowing,
            unresponsive,
            last.usual,
        )

    def _end_period(self, elapsed: float, period: float) -> None:
        ended = self._current if elapsed < 3 * period else Demand()
        light, heavy = self.light_bytes / elapsed, self.heavy_bytes / elapsed
        growing = self.has_tcp and light + heavy > _GROWING * (self._last.light + self._last.heavy)
        usual = self._last.usual + (light + heavy - self._last.usual) * min(
            elapsed / period / _USUAL_PERIODS, 1
        )
        self._last = ended._replace(
            light=light, heavy=heavy, sustained=light + heavy > CALL_RATE and not growing, usual=usual
        )
        self.has_tcp = False
        self._current = Demand(inelastic=ended.inelastic)
        if carried := self.light_bytes + self.heavy_bytes:
            self._carried, self._spent = self._carried / 2 + carried, self._spent / 2 + self.wire_bytes
            self.cost = self._spent / self._carried
        self.light_bytes = self.heavy_bytes = self.wire_bytes = 0
