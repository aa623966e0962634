"""What was sent on one path, matched against the peer's reports."""

import math
from collections import deque
from typing import NamedTuple

from smated.core.drops import Malformed
from smated.core.engine.fast_path import Train
from smated.core.timer import MAX_ROUND_TRIP_SECONDS
from smated.core.wire.control import Report
from smated.core.wire.header import FIRST_NUMBER, STAMPS_PER_SECOND, ahead

REPORT_SECONDS = 0.02  # the peer holds a report back no longer than this
_LEAST_VARIATION_SECONDS = 0.015
LEAST_PATIENCE_SECONDS = _LEAST_VARIATION_SECONDS + REPORT_SECONDS + 0.005  # beyond a round trip
_MAX_ENTRIES = 20_000
_FIRST_ROUND_TRIP_SECONDS = 0.3
_RECENT_ROUND_TRIPS = 6


class Delivery(NamedTuple):
    """Totals up to one shard that arrived. Bytes include IP and UDP headers."""

    sent_at: float
    sent_shards: int
    sent_bytes: float
    arrived_at: float  # by the peer's clock
    arrived_shards: int
    arrived_bytes: int
    lag: float  # one-way delay plus the clocks' offset
    round_trip: float


class Ledger:
    def __init__(self) -> None:
        self.counter = FIRST_NUMBER  # the next, not wrapped
        self.acknowledged = FIRST_NUMBER  # every counter below has arrived or is lost
        self.in_flight = 0.0
        self.asked_at = -math.inf  # when we last sent something that wants a report
        self.answered_at = -math.inf
        self.latest: Delivery | None = None
        self.round_trip = _FIRST_ROUND_TRIP_SECONDS
        self._variation = 0.0
        self._recent: deque[float] = deque(maxlen=_RECENT_ROUND_TRIPS)
        self.sent_bytes = 0
        self._entries: deque[Train] = deque(maxlen=_MAX_ENTRIES)
        self._questions: deque[Train] = deque(maxlen=_MAX_ENTRIES)  # those that want a report
        self.report = Report(0, FIRST_NUMBER, FIRST_NUMBER, 0, 0, 0)

    def sent(self, shards: int, size: int, wants_report: bool, now: float) -> None:
        self.counter += shards
        self.sent_bytes += size
        self.in_flight += size
        self._entries.append(train := (self.counter, now, self.sent_bytes, size / shards))
        if wants_report:
            self.asked_at = now
            self._questions.append(train)

    def carried(self, trains: list[Train], questions: list[Train]) -> int:
        """The fast path has sent these, of which the `questions` want a report. Returns their bytes."""
        before = self.sent_bytes
        self.counter, _, self.sent_bytes, _ = trains[-1]
        self.in_flight += self.sent_bytes - before
        self._entries += trains
        if questions:
            self._questions += questions
            self.asked_at = questions[-1][1]
        return self.sent_bytes - before

    @property
    def arrived_bytes(self) -> int:
        return self.latest.arrived_bytes if self.latest else 0

    @property
    def unanswered_since(self) -> float:
        """When the second oldest unanswered question was asked: one lost shard is not silence."""
        return self._questions[1][1] if len(self._questions) > 1 else math.inf

    @property
    def first_unanswered_at(self) -> float:
        return self._questions[0][1] if self._questions else math.inf

    @property
    def patience(self) -> float:
        """How long an answer may take (RFC 6298, with the peer's delay and a scheduler's hiccup)."""
        round_trip = max(self.round_trip, self.latest.round_trip) if self.latest else self.round_trip
        return round_trip + max(4 * self._variation - _LEAST_VARIATION_SECONDS, 0.0) + LEAST_PATIENCE_SECONDS

    def settle(self, report: Report, overhead: int, now: float) -> Delivery | None:
        """None if the report tells of nothing new."""
        end = self.acknowledged + ahead(report.newest + 1, self.acknowledged)
        if end > self.counter:
            raise Malformed("a report of shards that were never sent")
        if end <= self.acknowledged:
            return None
        while self._entries[0][0] < end:
            self._entries.popleft()
        entry_end, sent_at, total_bytes, shard_bytes = self._entries[0]
        sent_bytes = total_bytes - (entry_end - end) * shard_bytes
        round_trip = max(now - sent_at - report.held / STAMPS_PER_SECOND, 1e-5)
        self.acknowledged, self.in_flight = end, self.sent_bytes - sent_bytes
        if round_trip > MAX_ROUND_TRIP_SECONDS:
            return None  # as good as no answer
        while self._questions and self._questions[0][0] <= end:
            self._questions.popleft()
        self.answered_at = now
        self._smooth(round_trip)
        self.latest = self._extend(report, overhead, sent_at, sent_bytes, round_trip)
        return self.latest

    def _extend(
        self, report: Report, overhead: int, sent_at: float, sent_bytes: float, round_trip: float
    ) -> Delivery:
        """Unwrap the report's fields by their distance from the last one's."""
        previous, self.report = self.report, report
        last = self.latest or Delivery(0, 0, 0, 0, 0, 0, 0, 0)
        shards = ahead(report.shards, previous.shards)
        return Delivery(
            sent_at,
            self.acknowledged - FIRST_NUMBER,
            sent_bytes,
            last.arrived_at + ahead(report.arrived, previous.arrived) / STAMPS_PER_SECOND,
            last.arrived_shards + shards,
            last.arrived_bytes + ahead(report.size, previous.size) + shards * overhead,
            last.lag + ahead(report.lag, previous.lag) / STAMPS_PER_SECOND,
            round_trip,
        )

    def _smooth(self, sample: float) -> None:
        self._recent.append(sample)
        if self.latest is None:
            self.round_trip = sample
            return
        # One stall must not slow the detection of the next, but a longer route counts at once.
        sample = min(sample, 2 * self.round_trip + 0.02)
        self._variation += (abs(sample - self.round_trip) - self._variation) / 4
        self.round_trip += (sample - self.round_trip) / 8
        self.round_trip = min(max(self.round_trip, min(self._recent)), max(self._recent))
