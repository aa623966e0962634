"""One path's control channel: which shard is due on it, and when it next needs attention."""

from smated.core.engine.fast_path import Calls, Expecting, Telling
from smated.core.limiter import Events
from smated.core.output import Reading
from smated.core.paths.control.polling import URGENT_SECONDS, Needs, Poller
from smated.core.paths.control.probing import Prober
from smated.core.paths.control.reporting import Reporter
from smated.core.paths.path import Path
from smated.core.paths.traffic.ledger import LEAST_PATIENCE_SECONDS
from smated.core.paths.traffic.sender import Sender
from smated.core.timer import AT_ONCE, EARLIEST_SHARE, NEVER, Timer
from smated.core.wire.control import Control, State, routine_body
from smated.core.wire.header import STAMPS_PER_SECOND, Kind

MERGE_SHARE = 0.5  # a poll or report this far through its interval leaves with a report rather than after it
_IN_USE_SECONDS = 2.5
_LIMIT_SECONDS = 1.0  # for which a limit that has held traffic back is news


class Channel:
    def __init__(self, path: Path, needs: Needs, sender: Sender, events: Events, timer: Timer) -> None:
        self.path = path
        self.timer = Timer(timer)
        self.reporter = Reporter(path)
        self.poller = Poller(path, needs, self.reporter)
        self.prober = Prober(path, sender, events)
        self.owes_poll = self.owes_report = self.owes_receipt = False
        self.state_stamp: int | None = None  # of the shard in which the peer last told its state
        self._state_sent = State.DOWN
        self._peer_limit, self._peer_limit_at = 0.0, AT_ONCE
        # What the timer allows for
        self._asked_at = AT_ONCE
        self._is_watching = False  # for the answers to data
        self._report_interval = NEVER

    def wake(self) -> None:
        self.timer.at(AT_ONCE)

    def note_packets(self, count: int, now: float) -> None:
        """If some have left by this path, it has an answer to wait for. If not, they may earn it a poll."""
        path = self.path
        if path.ledger.asked_at > self._asked_at:
            self._asked_at = path.ledger.asked_at
            if not self._is_watching:
                self._is_watching = True
                self.timer.within(path.liveness.peer_hold or URGENT_SECONDS, now)
        elif self.poller.count_packets(count):
            self.timer.within(*self.poller.schedule(now))

    def note_arrival(self, kind: int, now: float) -> None:
        self.reporter.note_arrival(kind, now)
        if kind == Kind.POLL:
            self.poller.note_peers_poll(now)
        if self.reporter.interval() < self._report_interval:
            self._set_report_timer()

    def calls(self) -> Calls:
        """When `note_packets` and `note_arrival` would want attention, for the fast path to ask in time."""
        return self.path.liveness.peer_hold or URGENT_SECONDS, *self.reporter.deadlines()

    def routine(self, down: int, may_hold: bool, now: float) -> tuple[Telling, Expecting] | None:
        """For the fast path, while there is nothing to say or expect but reports. It replaces the timer."""
        path = self.path
        ledger, liveness, signals = path.ledger, path.liveness, path.rate.signals
        is_in_use = now - max(path.carried_at, path.arrivals.carried_at) < _IN_USE_SECONDS
        if not is_in_use and ledger.first_unanswered_at == NEVER:  # so there is nothing to take over
            return None
        is_calm = path.rate.can_wait(now) and path.is_answering and now < liveness.overdue_at
        if not (is_calm and ledger.latest) or path.is_stream or path.is_probing or path.is_dormant(now):
            return None
        owes = self.owes_poll or self.owes_report or self.owes_receipt or self.prober.has_echo
        if owes or self._state_sent is not State.UP or self.limit(now):
            return None
        if not (telling := self.reporter.telling(down, may_hold, now)):
            return None
        hold, margin = liveness.peer_hold, int(signals.tolerance() / 2 * STAMPS_PER_SECOND)
        return telling, (
            *(routine_body(down, hold), ledger.report[:3], ledger.report.lag, margin),
            *(ledger.answered_at, hold, LEAST_PATIENCE_SECONDS, liveness.next_deadline(path, now)),
            *(sum(self.poller.schedule(now)), NEVER if hold else URGENT_SECONDS, ledger.counter),
        )

    def hear(self, control: Control, stamp: int, now: float) -> None:
        """Take the fields that concern this path alone."""
        path = self.path
        if control.probed:
            self.prober.hear_echo(*control.probed, now)
        if control.report:
            path.take_report(control.report, now)
        if control.limit:
            self._peer_limit, self._peer_limit_at = control.limit, now
        if control.state and (self.state_stamp is None or stamp == path.arrivals.stamp):
            self.state_stamp = stamp
            path.liveness.hear(control.state, control.hold, now)
        self.wake()

    def due(self, now: float) -> int | None:
        """The kind of control shard to send now, if any."""
        if self.owes_poll or self._state_sent is not self.path.liveness.state:
            return Kind.POLL
        reporting = self.owes_report or self.owes_receipt or self.is_report_due(EARLIEST_SHARE, now)
        interval, since = self.poller.schedule(now)
        if now >= since + (MERGE_SHARE if reporting else EARLIEST_SHARE) * interval:
            return Kind.POLL
        return Kind.REPORT if reporting else None

    def compose(self, kind: int, local_stamp: int, may_hold: bool, now: float) -> Control:
        """This path's own fields for a shard that is about to be sent."""
        path = self.path
        self.owes_poll = self.owes_report = self.owes_receipt = False
        self._state_sent = path.liveness.state
        if kind == Kind.POLL:
            self.poller.note_poll(now)
        hold = self.reporter.next_hold(may_hold, now)
        return Control(
            state=path.liveness.state,
            report=path.arrivals.report(local_stamp, now),
            hold=hold,
            missing=path.arrivals.missing(),
            probed=self.prober.take_echo(),
        )

    def limit(self, now: float) -> float:
        """The path's capacity, if that is known and has just held traffic back. Otherwise 0."""
        rate = self.path.rate
        return rate.capacity if now - rate.limited_at < _LIMIT_SECONDS and rate.knows_limit else 0.0

    def reading(self, now: float) -> Reading:
        ledger, tally = self.path.ledger, self.path.tally
        limits = self.limit(now), self._peer_limit if now - self._peer_limit_at < _LIMIT_SECONDS else 0.0
        return Reading((ledger.arrived_bytes, tally.bytes_received), limits, ledger.round_trip)

    def set_timer(self, now: float) -> None:
        path = self.path
        self._asked_at, self._is_watching = path.ledger.asked_at, False
        self.timer.at(path.liveness.next_deadline(path, now))
        self.timer.within(*self.poller.schedule(now))
        self._set_report_timer()

    def is_report_due(self, share: float, now: float) -> bool:
        """Whether that share of its interval has passed."""
        return now >= self.path.arrivals.reported_at + share * self.reporter.interval()

    def _set_report_timer(self) -> None:
        interval = self._report_interval = self.reporter.interval()
        if interval < NEVER:
            self.timer.within(interval, self.path.arrivals.reported_at)
