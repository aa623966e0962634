"""One end of a tunnel. The driver feeds it frames and datagrams, then polls it."""

import math
import os
from itertools import groupby
from operator import itemgetter

from smated.core.drops import Drop, Malformed
from smated.core.egress.egress import Egress
from smated.core.ingress.ingress import Ingress
from smated.core.limiter import Events
from smated.core.observe import observe_classes, observe_path
from smated.core.output import Output, Route
from smated.core.paths.conversation import Conversation
from smated.core.paths.path import Path
from smated.core.paths.receiver import Receiver, count_received
from smated.core.paths.sender import Sender
from smated.core.paths.table import PathTable, SitePathTable
from smated.core.plan.roster import protected_rate
from smated.core.session import handshake
from smated.core.session.keying import HubKeying, Keying, SiteKeying
from smated.core.session.keyring import Keyring, Session
from smated.core.settings import DEFAULT_CLASS, MAX_PATHS, Policy, Settings
from smated.core.snapshot import Snapshot
from smated.core.wire.control import Control
from smated.core.wire.description import Description
from smated.core.wire.header import HEADER, PREFIX, TALLIED_AS, VERSION, Kind, StampClock, counter_of

_TICK_SECONDS = 0.01
_TICK_SLACK_SECONDS = 0.002
_AT_ONCE = -math.inf
_IDLE_TICK_SECONDS = 0.1
_BUSY_SECONDS = 1.0  # after the last packet in either direction
_PAUSE_SECONDS = 0.02  # a call this long after its deadline means that we were not running
_PREFIX_OF = itemgetter(PREFIX)


class Tunnel:
    def __init__(self, settings: Settings, now: float, entropy: handshake.Entropy = os.urandom) -> None:
        self._is_site = settings.is_site
        self._drops = dict.fromkeys(Drop, 0)
        self._events = Events()
        self._keyring = Keyring()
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
        self._ingress = Ingress(self._sender, self._drops, entropy(16), Policy())
        self._egress = Egress(self._paths.by_id, self._keyring, self._drops)
        self._peer = Description()
        self._association = b""
        self._next_tick, self._deadline = _AT_ONCE, now
        self._busy_until = -math.inf
        self._has_packets = False
        self.reconfigure(settings, now)

    def reconfigure(self, settings: Settings, now: float) -> None:
        self._settings = settings
        self._keying.configure(settings, now)
        if isinstance(self._paths, SitePathTable):
            self._paths.want(settings.paths, now)
        self._apply_policy(now)

    def attach(self, path_id: int, route: Route, now: float) -> None:
        """At a site: the path has a new socket."""
        path = self._paths.by_id[path_id]
        path.follow(route)
        self._conversation.attached(path, now)
        self._keying.attached()
        self._next_tick = _AT_ONCE

    def detach(self, path_id: int, now: float) -> None:
        """At a site: the path has no socket any more."""
        self._paths.by_id[path_id].route = None
        self._next_tick = _AT_ONCE

    def send(self, frames: list[bytes], now: float) -> None:
        self._ingress.enqueue(frames, now)
        self._note_packets(now)

    def receive(self, datagrams: list[bytes], route: Route, now: float) -> None:
        """Take datagrams that came by one route."""
        for prefix, run in groupby(datagrams, _PREFIX_OF):
            if len(prefix) == PREFIX.stop and prefix[0] in TALLIED_AS:
                self._receive_shards(prefix, list(run), route, now)
            else:
                for datagram in run:
                    self._receive_other(datagram, route, now)

    def poll(self, now: float) -> Output:
        late = now - self._deadline
        if late > _PAUSE_SECONDS:
            self._excuse(now)
        # Packets that are at hand leave first, unless the tick is overdue or was asked for at once.
        ticking = now >= self._next_tick + (_TICK_SLACK_SECONDS if self._has_packets else 0.0)
        self._has_packets = False
        if ticking:
            self._review(now)
        deadline = self._ingress.transmit(late, now)
        if ticking:  # after parity, since a control shard tells the peer that nothing earlier will follow
            busy = now < self._busy_until
            talking = self._keyring.current and self._conversation.speak(
                busy, self._ingress.roster.short, now
            )
            self._next_tick = now + (_TICK_SECONDS if busy or talking else _IDLE_TICK_SECONDS)
        frames = self._egress.deliver(now)
        self._deadline = max(min(deadline, self._next_tick, self._egress.resequencer.deadline), now)
        return Output(frames, self._sender.take(), self._events.take(), self._deadline)

    @property
    def frame_limit(self) -> int:
        """The largest frame that the device should hand over: a few milliseconds of the tunnel's rate."""
        return self._ingress.frame_limit

    def count_drop(self, reason: str, count: int = 1) -> None:
        self._drops[Drop(reason)] += count

    def snapshot(self, now: float) -> Snapshot:
        roster, classes, session = self._ingress.roster, self._ingress.queue.classes, self._keyring.current
        protect = next(each for each in classes if each.rule.name == DEFAULT_CLASS).protection.wanted
        tallies = self._egress.resequencer.tallies
        received = {name: tallies[slot] for slot, name in self._peer.class_names.items() if slot in tallies}
        return Snapshot(
            end="site" if self._is_site else "hub",
            up=any(path.is_up for path in self._paths.listed),
            key_age=now - session.created if session else None,
            balance=self._ingress.policy.balance,
            policy_adopted=self._settings.policy is None and self._peer.policy is not None,
            protect=protect,
            total_rate=8 * sum(path.rate.capacity for path in roster.active),
            protected_rate=8 * protected_rate((path.rate.capacity for path in roster.active), protect),
            handshakes=dict(self._keying.results),
            drops={reason.value: count for reason, count in self._drops.items()},
            paths=tuple(observe_path(path, roster) for path in self._paths.listed),
            classes=observe_classes(classes, received, roster),
        )

    def _note_packets(self, now: float) -> None:
        self._busy_until, self._has_packets = now + _BUSY_SECONDS, True
        self._tick_soon(now)

    def _tick_soon(self, now: float) -> None:
        if self._next_tick > now + _TICK_SECONDS:
            self._next_tick = now + _TICK_SECONDS

    def _review(self, now: float) -> None:
        paths = self._paths
        if isinstance(paths, SitePathTable) and not paths.is_settled:
            paths.settle(self._conversation.exchange.is_delivered, now)
            self._describe()
        self._keying.tend(paths.listed, now)
        self._conversation.ask_for_rekey = self._keying.asks_for_rekey
        has_keys = self._keyring.current is not None
        self._conversation.check(has_keys, now)
        self._ingress.muster(paths.listed, has_keys, now)
        self._egress.tidy(now)

    def _excuse(self, now: float) -> None:
        """A pause of our own process is no path's fault."""
        self._egress.excuse(now)
        for path in self._paths.listed:
            path.liveness.excuse(now)

    def _receive_other(self, datagram: bytes, route: Route, now: float) -> None:
        if datagram and datagram[0] >> 4 != VERSION:
            self._drops[Drop.UNKNOWN_VERSION] += 1
        elif not handshake.is_long_enough(datagram) or datagram[0] != self._keying.accepts:
            self._drops[Drop.MALFORMED_DATAGRAM] += 1
        elif session := self._keying.hear(datagram, route, now):
            self._install(session, now)
            # the hub keeps to the old session until it sees the new one used
            self._conversation.prompt(route)

    def _receive_shards(self, prefix: bytes, shards: list[bytes], route: Route, now: float) -> None:
        kind, number, path_id = prefix[0], prefix[1] << 8 | prefix[2], prefix[3]
        session = self._keyring.by_number.get(number) or self._keying.pending.get(number)
        if session is None or path_id >= MAX_PATHS:
            self._drops[Drop.MALFORMED_DATAGRAM if session else Drop.UNKNOWN_SESSION] += len(shards)
            return
        path = self._paths.by_id[path_id]
        if self._is_site and route != path.route:
            self._drops[Drop.WRONG_PATH] += len(shards)
            return
        bodies = self._receiver.open(shards, session, path, route)
        if not shards:
            return
        if number not in self._keyring.by_number:
            self._keying.promote(session)
            self._install(session, now)
        if kind == Kind.PROBE:
            self._hear_probes(shards, path)
            self._tick_soon(now)
            return
        stamp = self._receiver.admit(shards, bodies, path, route, now)
        if kind <= Kind.POLL:
            self._hear_controls(shards, bodies, session, path, now)
            self._tick_soon(now)
        elif shards:
            self._note_packets(now)
            self._egress.accept(kind, shards, bodies, stamp, path, now)

    def _hear_probes(self, shards: list[bytes], path: Path) -> None:
        for shard in shards:
            if self._conversation.hear_probe(path, counter_of(shard), len(shard)):
                count_received(path, Kind.PROBE, 1, len(shard))
            else:
                self._drops[Drop.REPLAY] += 1

    def _hear_controls(
        self, shards: list[bytes], bodies: list[bytes], session: Session, path: Path, now: float
    ) -> None:
        for shard, body in zip(shards, bodies, strict=True):
            try:
                control = Control.decode(body)
                self._conversation.hear(path, control, HEADER.unpack_from(shard)[4], now)
            except Malformed:
                self._drops[Drop.MALFORMED_CONTROL] += 1
                continue
            if control.missing:
                self._ingress.resender.lost(path, control.missing, now)
            if control.rekey and session is self._keyring.current:
                self._keying.renew_soon()

    def _install(self, session: Session, now: float) -> None:
        self._keyring.install(session, now)
        self._next_tick = _AT_ONCE
        if session.association == self._association:
            return
        self._association = session.association
        self._conversation.restart(now)
        self._ingress.restart()
        self._egress.restart()
        for path in self._paths.by_id:
            path.restart()
            if not self._is_site:
                path.route = None
        peer = "hub" if self._is_site else "site"
        self._events.notice("association", "info", f"connected to the {peer}", now)

    def _learn(self, description: Description, now: float) -> None:
        self._peer = description
        if not self._is_site:
            self._paths.adopt(description.paths)
        self._apply_policy(now)

    def _apply_policy(self, now: float) -> None:
        adopted = None if self._is_site else self._peer.policy
        policy = self._settings.policy or adopted or Policy()
        if policy != self._ingress.policy:
            self._ingress.configure(policy, now)
        self._describe()
        self._next_tick = _AT_ONCE

    def _describe(self) -> None:
        names = {each.slot: each.rule.name for each in self._ingress.queue.classes}
        if isinstance(self._paths, SitePathTable):
            self._conversation.exchange.publish(
                Description(names, self._paths.described(), self._ingress.policy)
            )
        else:
            self._conversation.exchange.publish(Description(names))
