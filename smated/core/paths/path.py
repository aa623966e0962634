"""One path, as one end sees it."""

import math
from dataclasses import dataclass, field

from smated.core.output import Route
from smated.core.paths.health.liveness import Liveness
from smated.core.paths.health.mtu import MtuSearch
from smated.core.paths.health.offload import OffloadTest
from smated.core.paths.rate.estimator import RateEstimator
from smated.core.paths.rate.signals import SHARD_BYTES, Span
from smated.core.paths.traffic.arrivals import Arrivals
from smated.core.paths.traffic.ledger import Ledger
from smated.core.paths.verdict import Judge
from smated.core.settings import PathSettings
from smated.core.wire.control import Report
from smated.core.wire.header import FIRST_NUMBER

_BURST_SECONDS = 0.0025  # timers are good to a millisecond or two
_SMALL_BURST_SECONDS = 0.0013
_MAX_CATCH_UP_SECONDS = 0.015
_ADVANCE_SECONDS = 0.002
LIGHT_WINDOW = 1.25  # times the window that heavy bins get
CROWDED_SECONDS = 0.01  # of debt
_MAX_DEBT_SECONDS = 0.05
_DORMANT_AFTER_SECONDS = 2.0
_STALL_MEMORY_SECONDS = 20.0
_UNNAMED = PathSettings("")


def _by_kind() -> dict[str, int]:
    return {"data": 0, "parity": 0, "control": 0}


@dataclass(slots=True)
class Tally:
    bytes_sent: int = 0
    bytes_received: int = 0
    shards_sent: dict[str, int] = field(default_factory=_by_kind)
    shards_received: dict[str, int] = field(default_factory=_by_kind)
    shards_lost: int = 0
    shards_resent: int = 0
    authentication_failures: int = 0
    failures: int = 0


class Path:
    def __init__(self, path_id: int) -> None:
        self.id = path_id
        self.settings = _UNNAMED
        self.listed = False  # in the site's description, and so open to traffic
        self.route: Route | None = None
        self.overhead = 0
        self.is_stream = False
        self.tally = Tally()
        self.rate = RateEstimator()
        self.mtu, self.offload = MtuSearch(), OffloadTest()
        self.judge = Judge()
        self.credit = 0.0  # bytes that the pace allows now; negative in debt
        self.pinned_bytes = 0  # ever sent for pinned bins and their parity, for MATE
        self.parity_turn = 0.0  # the path with the lowest is next to carry parity
        self.carried_at = -math.inf  # when it last took data or parity
        self.stalled_share = 0.0  # of recent time, spent silent
        self.refilled_at = self._averaged_at = -math.inf
        self.retune(0.0)
        self.restart()

    def restart(self) -> None:
        """Start the conversation afresh. Safe only with keys that have never been used."""
        self.ledger = Ledger()
        self.arrivals = Arrivals()
        self.liveness = Liveness()
        self.probe_counter = FIRST_NUMBER
        self.mtu.interrupt()
        self.offload.interrupt()
        self.rate.interrupt()

    def renew(self, tally: Tally) -> None:
        """This id now stands for another link. Its counters go on, as its keys do."""
        self.tally = tally
        self.rate = RateEstimator()
        self.mtu, self.offload = MtuSearch(), OffloadTest()
        self.judge = Judge()
        self.stalled_share = 0.0

    def follow(self, route: Route) -> None:
        if self.route and route != self.route:  # which may have another delay, and another rate
            self.rate.interrupt()
        if route.is_stream != self.is_stream:  # a stream takes any size
            self.mtu, self.offload = MtuSearch(), OffloadTest()
        self.route, self.overhead, self.is_stream = route, route.overhead, route.is_stream
        self.rate.is_stream = route.is_stream

    def count_handshake(self, size: int) -> None:
        self.tally.bytes_sent += size + self.overhead

    @property
    def is_up(self) -> bool:
        return self.liveness.is_up

    @property
    def is_answering(self) -> bool:
        return self.liveness.is_up and not self.liveness.silent

    @property
    def is_probing(self) -> bool:
        return self.mtu.is_probing or self.offload.is_probing

    @property
    def confirmed_at(self) -> float:
        """When the newest shard that the peer has reported was sent."""
        return self.ledger.latest.sent_at if self.ledger.latest else -math.inf

    @property
    def unanswered_since(self) -> float:
        return self.ledger.unanswered_since

    @property
    def patience(self) -> float:
        return self.ledger.patience

    @property
    def max_datagram(self) -> int:
        return self.mtu.mtu - self.overhead

    @property
    def room(self) -> float:
        """Bytes that may leave now. While this is positive, one more shard may."""
        return min(self.credit, self.window - self.ledger.in_flight)

    def light_room(self, debt: float = 0.0) -> float:
        """The same for light bins, which so never wait for heavy ones, with `debt` seconds more credit."""
        return min(
            self.credit + self.advance + debt * self.pace, LIGHT_WINDOW * self.window - self.ledger.in_flight
        )

    @property
    def is_crowded(self) -> bool:
        """Parity, which does not wait for room, has run well past it."""
        return (
            self.credit < -self.pace * CROWDED_SECONDS or self.ledger.in_flight > LIGHT_WINDOW * self.window
        )

    def is_dormant(self, now: float) -> bool:
        """Metered and unused, so every byte on it needs a reason."""
        return self.settings.metered and now - self.carried_at > _DORMANT_AFTER_SECONDS

    def average_silence(self, now: float) -> None:
        """Call before liveness is checked, so that the time since the last call counts as it was."""
        weight, self._averaged_at = min((now - self._averaged_at) / _STALL_MEMORY_SECONDS, 1.0), now
        if self.is_up:
            self.stalled_share += (self.liveness.silent - self.stalled_share) * weight

    def retune(self, now: float) -> None:
        self.pace = pace = self.rate.pace(now)
        self.window = self.rate.window
        # Light bins may run this far ahead of the pace.
        self.advance = pace * _ADVANCE_SECONDS + 2 * SHARD_BYTES
        self.most_credit = max(
            pace * (_SMALL_BURST_SECONDS if self.rate.has_small_buffer else _BURST_SECONDS), 1.5 * SHARD_BYTES
        )
        self.credit = max(self.credit, -pace * _MAX_DEBT_SECONDS - self.advance)

    def refill(self, late: float, now: float) -> None:
        """`late` is how long ago we should have been running. A busy CPU must not cost a path its pace."""
        if self.refilled_at < self.rate.slow_until <= now:
            self.retune(now)
        most = self.most_credit
        if late > 0:
            most += self.pace * min(
                late, _SMALL_BURST_SECONDS if self.rate.has_small_buffer else _MAX_CATCH_UP_SECONDS
            )
        credit = self.credit + (now - self.refilled_at) * self.pace
        self.credit, self.refilled_at = credit if credit < most else most, now

    def take_report(self, report: Report, now: float) -> None:
        previous = self.ledger.latest
        delivery = self.ledger.settle(report, self.overhead, now)
        if delivery is None:
            return
        lost = Span(previous, delivery).lost if previous else 0
        if lost > 0:
            self.tally.shards_lost += lost
            self.mtu.suspect()
        self.offload.note_report(self.ledger.acknowledged, lost, now)
        if not self.is_up:
            self.rate.interrupt()
        self.rate.delivered(delivery, now)
        self.retune(now)
