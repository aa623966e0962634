"""One end of a tunnel. The driver feeds it frames and datagrams, then polls it."""

import math
import os

from smated.core import engine
from smated.core.descriptions import Descriptions
from smated.core.drops import Drop, Malformed
from smated.core.egress.egress import Egress
from smated.core.engine import Batch, runs
from smated.core.engine.fast_path import FastPath
from smated.core.ingress.ingress import Ingress
from smated.core.lending import Lending
from smated.core.limiter import Events
from smated.core.observe import observe_classes, observe_download, observe_path
from smated.core.output import Output, Reading, Route
from smated.core.paths.control.conversation import Conversation
from smated.core.paths.control.loading import Loads
from smated.core.paths.health.continuity import peer_went_back, we_went_back
from smated.core.paths.health.rerouting import Rerouting
from smated.core.paths.path import Path
from smated.core.paths.table import PathTable, SitePathTable
from smated.core.paths.traffic.receiver import Receiver, count_received
from smated.core.paths.traffic.sender import Sender
from smated.core.paths.verdict import FIT
from smated.core.plan.model import protected_rate
from smated.core.session import handshake
from smated.core.session.hub_keying import HubKeying
from smated.core.session.keying import Keying, Proof
from smated.core.session.keyring import Keyring, Numbers, Session
from smated.core.session.site_keying import SiteKeying
from smated.core.settings import MAX_PATHS, Settings
from smated.core.snapshot import Snapshot
from smated.core.speedtest import Direction, Gauge
from smated.core.timer import AT_ONCE, NEVER, Timer
from smated.core.wire.control import Control
from smated.core.wire.description import Ability, Description
from smated.core.wire.header import HEADER, PREFIX, TALLIED_AS, VERSION, Kind, StampClock, counter_of

_SETTLE_SECONDS = 0.02  # between the steps of adding and draining paths
_TIDY_SECONDS = (0.1, 0.5)  # soonest and latest, after packets
_UNTIDY_SECONDS = 8.0  # after the last packet: longer than the egress keeps anything
_PAUSE_SECONDS = 0.02  # a call this long after its deadline means that we were not running


class Tunnel:
    def __init__(
        self,
        settings: Settings,
        now: float,
        entropy: handshake.Entropy = os.urandom,
        numbers: Numbers | None = None,
    ) -> None:
        self._is_site = settings.is_site
        self._drops = dict.fromkeys(Drop, 0)
        self._events = Events()
        self._keyring = Keyring(numbers)
        clock = StampClock(int.from_bytes(entropy(4)))
        self._sender = Sender(self._keyring, clock)
        self._receiver = Receiver(clock, self._drops)
        keying = SiteKeying if settings.is_site else HubKeying
        self._keying: Keying = keying(
            settings, self._keyring, self._sender.send_handshake, self._events, entropy
        )
        self._paths = SitePathTable(self._events) if settings.is_site else PathTable()
        self._conversation = Conversation(
            self._paths, self._sender, clock, self._events, self._learn, settings.is_site
        )
        self.fast_path: FastPath | None = engine.FastPath() if engine.FastPath else None
        self._ingress = Ingress(self._sender, self._drops, entropy(16), self.fast_path)
        self._egress = Egress(self._paths.by_id, self._keyring, self._drops)
        self._loads = Loads(self._sender)
        self._rerouting = Rerouting()
        parts = self._paths, clock, self._sender, self._conversation, self._ingress, self._egress
        self._lending = Lending(self.fast_path, *parts, self._rerouting)
        self._descriptions = Descriptions(
            settings, self._paths, self._ingress, self._conversation, self._events
        )
        self._association = b""
        self._session_due = AT_ONCE
        self._tidy_timer = Timer()
        self._polled_at = self._deadline = now
        self._packets = 0  # frames sent and data shards received, since the last poll
        self._packets_at = -math.inf
        self.reconfigure(settings, now)

    def reconfigure(self, settings: Settings, now: float) -> None:
        self._reclaim()
        self._descriptions.settings = settings
        self._keying.configure(settings, now)
        if isinstance(self._paths, SitePathTable):
            self._paths.want(settings.paths, now)
        self._descriptions.apply_policy(now)
        self._wake()

    def attach(self, path_id: int, route: Route, now: float) -> None:
        """At a site: the path has a new socket. Shards are still taken by those before."""
        self._reclaim()
        path = self._paths.by_id[path_id]
        self._rerouting.leave(path)
        path.follow(route)
        self._conversation.attached(path, now)
        self._keying.attached()
        self._wake()

    def try_route(self, path_id: int, route: Route, now: float) -> None:
        """At a site: ask the hub for an answer by this route, and leave the path where it is."""
        if isinstance(self._keying, SiteKeying):
            self._keying.try_route(self._paths.by_id[path_id], route, now)

    def detach(self, path_id: int, now: float) -> None:
        """At a site: the path has no socket any more."""
        self._reclaim()
        self._paths.by_id[path_id].route = None
        self._wake()

    def reading(self, path_id: int, now: float) -> Reading:
        """What the path has carried, by which a site's driver chooses its transport."""
        self._reclaim()
        return self._conversation.reading(self._paths.by_id[path_id], now)

    def load(self, name: str, direction: Direction, now: float) -> Gauge | None:
        """At a site: load that path for a moment, and read its counters. None if that cannot be done."""
        path = next((each for each in self._paths.listed if each.settings.name == name), None)
        if not path or (direction == "download" and not self.can_load_downloads):
            return None
        self._reclaim()
        return self._loads.order(path, direction, now)

    @property
    def can_load_downloads(self) -> bool:
        return Ability.LOADS in self._descriptions.peer.abilities

    def send(self, frames: Batch, now: float) -> None:
        self._reclaim()
        self._ingress.enqueue(frames, now)
        self._packets += len(frames)
        self._note_data(now)

    def receive(self, datagrams: Batch, route: Route, now: float) -> None:
        """Take datagrams that came by one route."""
        self._reclaim()
        for prefix, run in runs(datagrams):
            if len(prefix) == PREFIX.stop and prefix[0] in TALLIED_AS:
                self._receive_shards(prefix, run, route, now)
            else:
                for datagram in run:
                    self._receive_other(datagram, route, now)

    def poll(self, now: float) -> Output:
        """Do what is due. There are no ticks: each part says when it next has work, if ever."""
        self._reclaim()
        conversation, late = self._conversation, now - self._deadline
        if self.fast_path and self.fast_path.rounds_due <= now:
            self._ingress.take_open_rounds()
        if late > _PAUSE_SECONDS:
            self._resume(now)
        if self._rerouting.deadline < NEVER:
            for shards, route in self._rerouting.release(now):
                self.receive(shards, route, now)
        if now >= self._session_due:
            self._tend_session(now)
        has_keys = self._keyring.current is not None
        if now >= conversation.timer.earliest and conversation.check(has_keys, now):
            self._session_due = AT_ONCE
            self._ingress.review_timer.at(AT_ONCE)
            conversation.note_packets(0, now)  # what a silent path has stranded leaves by the others
        if now >= self._ingress.review_timer.earliest:
            self._replan(has_keys, now)
        sent = self._sender.traffic_bytes
        transmit_due = NEVER if self._ingress.is_idle else self._ingress.transmit(late, now)
        if self._loads.is_busy:
            transmit_due = min(transmit_due, self._loads.serve(has_keys, late, now))
            conversation.note_packets(0, now)
        frames = self._egress.deliver(now)
        conversation.note_gaps(self._egress.resequencer.deadline < NEVER, now)
        if frames or self._packets or transmit_due < NEVER or self._sender.traffic_bytes > sent:
            conversation.note_packets(self._packets, now)
            self._packets = 0
        # After parity, since a control shard tells the peer that nothing earlier will follow.
        if now >= conversation.timer.earliest:
            conversation.send_due(has_keys, now)
        if now >= self._tidy_timer.earliest:
            self._tidy(now)
        deadline = min(
            transmit_due,
            self._session_due,
            self._rerouting.deadline,
            self._ingress.review_timer.latest,
            self._tidy_timer.latest,
        )
        self._lending.lend(self._keyring.current, deadline, now)
        deadline = max(min(deadline, conversation.timer.latest, self._egress.resequencer.deadline), now)
        self._polled_at, self._deadline = now, self.fast_path.core_due if self.fast_path else deadline
        return Output(frames, self._sender.take(), self._events.take(), deadline)

    @property
    def frame_limit(self) -> int:
        """The largest frame that the device should hand over: a few milliseconds of the tunnel's rate."""
        return self._ingress.frame_limit

    @property
    def is_up(self) -> bool:
        return any(path.is_up for path in self._paths.listed)

    @property
    def memory(self) -> int:
        """An estimate of the bytes in its buffers and tables of bins."""
        return self._ingress.memory + self._egress.memory

    @property
    def shards_relayed(self) -> int:
        """That the fast path has taken in, up to the last poll."""
        return self._lending.shards

    def holds(self, number: int) -> bool:
        """Whether it has a session of that number, proved or not."""
        return number in self._keyring.by_number or number in self._keying.pending

    def count_drop(self, reason: str, count: int = 1) -> None:
        self._drops[Drop(reason)] += count

    def snapshot(self, now: float) -> Snapshot:
        self._reclaim()
        self._ingress.collect()
        classes, plan, session = self._ingress.classes, self._ingress.default.plan, self._keyring.current
        fit = [view.rate for view in plan.views.values() if view.verdict in FIT]
        tallies, peer = self._egress.tallies(), self._descriptions.peer
        received = {name: tallies[slot] for slot, name in peer.class_names.items() if slot in tallies}
        return Snapshot(
            end="site" if self._is_site else "hub",
            up=self.is_up,
            key_age=now - session.created if session else None,
            balance=self._ingress.policy.balance,
            policy_adopted=self._descriptions.settings.policy is None and peer.policy is not None,
            protect=plan.wanted,
            total_rate=8 * sum(view.rate for view in plan.views.values() if view.path.is_answering),
            protected_rate=8 * protected_rate(fit, plan.wanted),
            handshakes=dict(self._keying.results),
            drops={reason.value: count for reason, count in self._drops.items()},
            paths=tuple(observe_path(path, classes) for path in self._paths.listed),
            classes=observe_classes(classes, received),
            key_conflict=self._keying.has_key_conflict(now),
            download=observe_download(peer, plan),
            peer=peer.inner,
        )

    def _reclaim(self) -> None:
        """Take the paths back from the fast path. Whatever reads or changes them must call this first."""
        if carried := self._lending.reclaim(self._hear_control):
            carried_at, has_data, self._deadline = carried
            self._polled_at = min(carried_at, self._deadline)  # what it carried later may follow a pause
            if has_data:
                self._note_data(carried_at)

    def _replan(self, has_keys: bool, now: float) -> None:
        self._ingress.review(self._paths.listed, has_keys, now)
        self._conversation.needs.lacks_paths = self._ingress.lacks_paths
        self._descriptions.follow_plans(now)

    def _wake(self) -> None:
        """The paths, the policy or the keys have changed, so the next poll looks at everything."""
        self._session_due = AT_ONCE
        self._ingress.review_timer.at(AT_ONCE)
        self._conversation.wake()

    def _note_data(self, now: float) -> None:
        self._packets_at = now
        if self._tidy_timer.latest == NEVER:
            self._tidy_timer.at(now)

    def _tend_session(self, now: float) -> None:
        """Keep the keys fresh, and bring the site's paths a step closer to those configured."""
        paths, had_keys, due = self._paths, self._keyring.current is not None, NEVER
        if isinstance(paths, SitePathTable) and not paths.is_settled:
            paths.settle(self._conversation.is_described, now)
            self._descriptions.publish()
            self._wake()
            due = now + _SETTLE_SECONDS
        chores = self._keying.tend(paths.listed, now)
        self._conversation.ask_for_rekey = self._keying.asks_for_rekey
        if had_keys and self._keyring.current is None:
            self._wake()
        self._session_due = min(due, chores.due)
        for route in chores.poll:
            self._conversation.poll_now(route)
        for proof in chores.receive:
            self.receive(proof.shards, proof.route, now)

    def _tidy(self, now: float) -> None:
        """Let go of what packets have left behind, and see whether they have worn the keys out."""
        self._egress.tidy(now)
        self._tidy_timer.clear()
        if now - self._packets_at < _UNTIDY_SECONDS:
            self._tidy_timer.between(now + _TIDY_SECONDS[0], now + _TIDY_SECONDS[1])
        if self._keyring.is_worn:
            self._session_due = AT_ONCE

    def _resume(self, now: float) -> None:
        """A pause of our own process is no path's fault."""
        self._egress.excuse(now)
        for path in self._paths.listed:
            path.liveness.resume(path.ledger, now - self._polled_at, now)

    def _receive_other(self, datagram: bytes, route: Route, now: float) -> None:
        if datagram and datagram[0] >> 4 != VERSION:
            self._drops[Drop.UNKNOWN_VERSION] += 1
        elif not handshake.is_long_enough(datagram) or datagram[0] != self._keying.accepts:
            self._drops[Drop.MALFORMED_DATAGRAM] += 1
        else:
            self._session_due = AT_ONCE
            if session := self._keying.hear(datagram, route, now):
                self._install(session, now)
                # the hub keeps to the old session until it sees the new one used
                self._conversation.poll_now(route)

    def _receive_shards(self, prefix: bytes, shards: Batch, route: Route, now: float) -> None:
        kind, number, path_id = prefix[0], prefix[1] << 8 | prefix[2], prefix[3]
        session = self._keyring.by_number.get(number) or self._keying.pending.get(number)
        if session is None or path_id >= MAX_PATHS:
            self._drops[Drop.MALFORMED_DATAGRAM if session else Drop.UNKNOWN_SESSION] += len(shards)
            return
        path = self._paths.by_id[path_id]
        if self._is_site and not self._rerouting.is_own(path, route):
            self._drops[Drop.WRONG_PATH] += len(shards)
            return
        shards, bodies = self._receiver.open(shards, session, path, route)
        if not shards:
            return
        is_pending = number not in self._keyring.by_number
        if is_pending and not self._promote(Proof(session, shards, route), path, now):
            return
        if kind <= Kind.POLL and peer_went_back(path, shards[-1], now):
            self._leave_association(now)
            return
        if kind == Kind.PROBE:
            self._hear_probes(shards, path)
            return
        if self._rerouting.holds(shards, path, route, now):
            return
        stamp = self._receiver.admit(shards, bodies, path)
        if not shards:
            return
        if kind > Kind.POLL:
            self._egress.accept(kind, shards, bodies, stamp, path, now)
            self._note_data(now)
            if kind != Kind.PARITY:
                self._packets += len(shards)
        if self._is_site:  # only the hub follows the route that shards come by
            route = path.route or route
        self._receiver.count(kind, shards, stamp, path, route, now)
        self._conversation.note_arrival(path, kind, now)
        if kind <= Kind.POLL:
            for shard, body in zip(shards, bodies, strict=True):
                self._hear_control(body, HEADER.unpack_from(shard)[-1], session, path, now)

    def _promote(self, proof: Proof, path: Path, now: float) -> bool:
        self._session_due = AT_ONCE
        if not self._keying.promote(proof, path.id, now):
            return False
        self._install(proof.session, now)
        shard = proof.shards[-1]
        if shard[0] != Kind.PROBE and path.arrivals.has_seen(counter_of(shard)):  # yet its key is new
            self._leave_association(now)
            return False
        return True

    def _leave_association(self, now: float) -> None:
        self._keying.leave_association()
        self._wake()
        text = "starting afresh: the ends' counts disagree, as after a restored snapshot or a change of hub"
        self._events.notice("continuity", "warning", text, now)

    def _hear_probes(self, shards: Batch, path: Path) -> None:
        for shard in shards:
            if self._conversation.hear_probe(path, counter_of(shard), len(shard)):
                count_received(path, Kind.PROBE, 1, len(shard))
            else:
                self._drops[Drop.REPLAY] += 1

    def _hear_control(self, body: bytes, stamp: int, session: Session, path: Path, now: float) -> None:
        if session.number not in self._keyring.by_number:  # an earlier shard has ended the association
            return
        try:
            control = Control.decode(body)
            if control.report and we_went_back(path, control.report):
                self._leave_association(now)
                return
            self._conversation.hear(path, control, stamp, now)
        except Malformed:
            self._drops[Drop.MALFORMED_CONTROL] += 1
            return
        if path.rate.state != "calm":
            self._ingress.note_news()
        if control.load is not None and not self._is_site:
            self._loads.set(path, control.load, now)
        if control.missing:
            self._ingress.resend(path, control.missing, now)
            self._conversation.note_packets(0, now)
        if control.rekey and session is self._keyring.current:
            self._keying.renew_soon()
            self._session_due = AT_ONCE

    def _install(self, session: Session, now: float) -> None:
        self._keyring.install(session, now)
        self._wake()
        if session.association == self._association:
            return
        self._association = session.association
        self._descriptions.forget_peer()
        self._ingress.restart()
        self._egress.restart()
        for path in self._paths.by_id:
            path.restart()
            if not self._is_site:
                path.route = None
        self._conversation.restart(now)
        if not (self._is_site and self._keying.has_key_conflict(now)):
            peer = "hub" if self._is_site else "site"
            self._events.notice("association", "info", f"connected to the {peer}", now)

    def _learn(self, description: Description, now: float) -> None:
        self._descriptions.learn(description, now)
        self._wake()
