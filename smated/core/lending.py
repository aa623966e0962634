"""Lends the paths to the fast path between polls, and books what it has carried as if the core had.

`smated.core.engine.fast_path` describes the arrangement.
"""

from collections.abc import Callable

from smated.core.egress.egress import Egress
from smated.core.engine.fast_path import Arrival, Departures, FastPath, Heard, Port, Reports, Run
from smated.core.ingress.ingress import Ingress
from smated.core.paths.control.conversation import Conversation
from smated.core.paths.health.rerouting import Rerouting
from smated.core.paths.path import CROWDED_SECONDS, LIGHT_WINDOW, Path
from smated.core.paths.table import PathTable
from smated.core.paths.traffic.receiver import count_arrivals
from smated.core.paths.traffic.sender import Sender
from smated.core.session.keyring import Session
from smated.core.timer import NEVER
from smated.core.wire.header import Kind, StampClock

Hear = Callable[[bytes, int, Session, Path, float], object]  # a control shard's body and stamp, and more


class Lending:
    def __init__(
        self,
        fast_path: FastPath | None,
        paths: PathTable,
        clock: StampClock,
        sender: Sender,
        conversation: Conversation,
        ingress: Ingress,
        egress: Egress,
        rerouting: Rerouting,
    ) -> None:
        self._fast_path, self._paths, self._clock, self._sender = fast_path, paths.by_id, clock, sender
        self._conversation, self._ingress, self._egress = conversation, ingress, egress
        self._rerouting = rerouting
        self._session: Session | None = None  # while the paths are lent
        self.shards = 0  # that the fast path has taken in

    def lend(self, session: Session | None, deadline: float, now: float) -> None:
        """Until `reclaim`. `deadline` is the core's next, apart from the conversation's and the gaps'."""
        if not self._fast_path:
            return
        self._session, self._sender.is_lent = session, session is not None
        if session is None:
            deadline = min(deadline, self._conversation.timer.latest, self._egress.resequencer.deadline)
            self._fast_path.lend(None, [], max(deadline, now))
            return
        ports: list[Port] = []
        flows = self._ingress.flows
        routines = self._conversation.routines(now) if flows is not None else {}
        for path, channel in self._conversation.channels.items():
            is_watched = self._rerouting.watches(path)
            if not (routine := routines.get(path) if path.route and not is_watched else None):
                deadline = min(deadline, channel.timer.latest)
            if path.arrivals.gaps:
                deadline = min(deadline, self._egress.resequencer.deadline)
            if path.route:
                ledger, arrivals, share = path.ledger, path.arrivals, path.settings.parity_share
                pace = (
                    *(path.credit, path.refilled_at, path.pace, path.most_credit),
                    *(path.advance, path.pace * CROWDED_SECONDS),
                    *(path.window - ledger.in_flight, LIGHT_WINDOW * path.window - ledger.in_flight),
                )
                opener = None if is_watched else session.openers[path.id]
                ports.append((
                    path.id, path.route, path.overhead, path.offload.batches,
                    session.sealers[path.id], ledger.counter, ledger.sent_bytes,
                    opener, arrivals.window, arrivals.stamp,
                    path.parity_turn, 1 / share if share else 0.0, pace, channel.calls(),
                    channel.poller.packets_until_poll, routine,
                ))  # fmt: skip
        egress = self._egress
        loan = session.number, self._clock.origin, flows, egress.resequencer, egress.repairer
        self._fast_path.lend(loan, ports, max(deadline, now))

    def reclaim(self, hear: Hear) -> tuple[float, bool, float] | None:
        """If it has carried anything: when it last did, whether any was data, and its `core_due`."""
        if not (self._fast_path and (session := self._session)):
            return None
        self._session, self._sender.is_lent = None, False
        if not (tallies := self._fast_path.reclaim()):
            return None
        last_at, packets, departures, arrivals, rebuilt_on, strays = tallies
        first_at = min([self._book_departures(each, session) for each in departures], default=NEVER)
        if packets:
            self._ingress.note_traffic(last_at)
        has_data = first_at < NEVER
        for arrival in arrivals:
            self._book_arrival(arrival, session, hear)
            if (run := arrival[1]) and run[0] + run[1]:
                packets, has_data = packets + run[0], True
        for each in departures:
            if reports := each[-1]:
                self._book_reports(self._paths[each[0]], reports)
        if rebuilt_on or strays:
            self._egress.note_rebuilt([self._paths[each] for each in rebuilt_on], strays, last_at)
        if has_data:
            self._conversation.note_packets(packets, min(first_at, last_at))
        return last_at, has_data, self._fast_path.core_due

    def _book_departures(self, departures: Departures, session: Session) -> float:
        """Returns when the first data or parity left, if any did."""
        path_id, trains, burst, data, parity, pinned_bytes, credit, refilled_at, kept, reports = departures
        path, report_ends = self._paths[path_id], set(reports[0] if reports else ())
        questions = [train for train in trains if train[0] not in report_ends] if reports else trains
        session.shards_sealed += data + parity + len(report_ends)
        path.tally.bytes_sent += path.ledger.carried(trains, questions)
        for kind, count in (("data", data), ("parity", parity), ("control", len(report_ends))):
            path.tally.shards_sent[kind] += count
        if questions:
            path.carried_at = path.ledger.asked_at
        if burst and not path.is_stream:
            path.offload.note_batch(*burst)
        path.credit, path.refilled_at = credit, refilled_at
        path.pinned_bytes += pinned_bytes
        if parity:
            self._ingress.turns.take(path, parity)
        for (scheduler, _), first, sent_at, bodies in kept:
            scheduler.resender.keep(path, first, bodies, sent_at)
        return questions[0][1] if questions else NEVER

    def _book_reports(self, path: Path, reports: Reports) -> None:
        """Call once all that has arrived is booked."""
        ends, reported_at, shards_since, bytes_since, least_lag = reports
        channel, is_several = (
            self._conversation.channels[path],
            path.arrivals.unreported - shards_since > len(ends),
        )
        channel.reporter.weigh(is_several, path.tally.bytes_received - bytes_since, reported_at)
        path.arrivals.note_reported(shards_since, least_lag, reported_at)
        channel.wake()

    def _book_arrival(self, arrival: Arrival, session: Session, hear: Hear) -> None:
        path_id, run, report, control = arrival
        path = self._paths[path_id]
        arrivals = path.arrivals
        arrivals.newest = arrivals.window.newest
        if run:
            self._book_run(path, run)
        if report:  # nothing later in its run could have told of another state
            hear(report[1], arrivals.stamp, session, path, report[0])
        if control:
            self._book_control(path, control)
            hear(control[3], arrivals.stamp, session, path, arrivals.heard_at)

    def _book_run(self, path: Path, run: Run) -> None:
        data, parity, reports, size, has_bare, first, later = run
        arrivals, kind = path.arrivals, Kind.BARE if has_bare else Kind.COVERED
        arrivals.note_newest(*first)
        arrivals.note_later(*later)
        self.shards += data + parity + reports
        count_arrivals(path, Kind.COVERED, data, size)
        count_arrivals(path, Kind.PARITY, parity, 0)
        count_arrivals(path, Kind.REPORT, reports, 0)
        if data or parity:
            self._egress.note_arrival(path, Kind.PARITY if parity else kind, arrivals.heard_at)
            self._conversation.note_arrival(path, kind, arrivals.heard_at)

    def _book_control(self, path: Path, control: Heard) -> None:
        kind, size, timing, _ = control
        path.arrivals.note_newest(*timing)
        self.shards += 1
        count_arrivals(path, kind, 1, size)
        self._conversation.note_arrival(path, kind, path.arrivals.heard_at)
