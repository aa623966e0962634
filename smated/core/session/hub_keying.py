"""Which sessions the hub answers for, and which site it serves."""

from collections.abc import Sequence

from smated.core.limiter import Events
from smated.core.output import Route
from smated.core.session.handshake import Entropy
from smated.core.session.incumbent import Incumbent, SessionPath
from smated.core.session.keying import OWN_KEY, Chores, Keying, Proof, SendHandshake
from smated.core.session.keyring import Keyring
from smated.core.session.listener import Listener
from smated.core.session.noise import HandshakeError
from smated.core.settings import Settings
from smated.core.wire.header import Kind

_HUB_DEFERS_SECONDS = 1.0  # so that with equal settings only the site's timer fires


class HubKeying(Keying):
    accepts = Kind.INITIATION

    def __init__(
        self, settings: Settings, keyring: Keyring, send: SendHandshake, events: Events, entropy: Entropy
    ) -> None:
        super().__init__(settings, keyring, send, events)
        self._listener = Listener(settings.keys, keyring, entropy)
        self.pending = self._listener.pending
        self._incumbent = Incumbent()
        self._paths: Sequence[SessionPath] = ()
        self._held: dict[int, Proof] = {}  # a newcomer's latest on each path, while the incumbent is asked

    def configure(self, settings: Settings, now: float) -> None:
        self._listener.set_keys(settings.keys)
        super().configure(settings, now)

    def has_key_conflict(self, now: float) -> bool:
        return self._incumbent.is_contested(now)

    def leave_association(self) -> None:
        super().leave_association()
        self._listener.leave_association()

    def hear(self, datagram: bytes, route: Route, now: float) -> None:
        answers, contested = any(path.is_answering for path in self._paths), self.has_key_conflict(now)
        try:
            reply = self._listener.answer(datagram, now, site_answers=answers, contested=contested)
        except HandshakeError:
            self.results["rejected"] += 1
            text = f"rejected a handshake from {route}: it was not made with this tunnel's key"
            self._events.notice("rejected", "warning", text, now, burst=1)
            return
        if reply is None:
            self.results["replayed"] += 1
            return
        self._send(route, reply.datagram)
        if self._listener.is_newcomers(reply.session):  # ask now, to know by the time that its proof comes
            self._challenge(now)

    def promote(self, proof: Proof, path_id: int, now: float) -> bool:
        if self._listener.is_newcomers(proof.session):
            self._challenge(now)
            if not self._incumbent.is_gone(now):
                self._held[path_id] = proof
                return False
        current = self._keyring.current
        if current is None or current.association != proof.session.association:
            self._incumbent.replace(now)
        self._listener.promote(proof.session)
        self.results["completed"] += 1
        self.asks_for_rekey = False
        return True

    def tend(self, paths: Sequence[SessionPath], now: float) -> Chores:
        self._paths = paths
        due = min(self._keyring.expire(self._settings.rekey_after, now), self._listener.expire(now))
        ask_at = self._keyring.rekey_at(self._settings.rekey_after + _HUB_DEFERS_SECONDS)
        self.asks_for_rekey = now >= ask_at
        if not self.asks_for_rekey:
            due = min(due, ask_at)
        self._hear_incumbent(now)
        released: list[Proof] = []
        if self._incumbent.is_gone(now):
            released, self._held = list(self._held.values()), {}
        routes = self._incumbent.routes_to_poll(paths, now)
        return Chores(min(due, self._incumbent.deadline(now)), routes, released)

    def _challenge(self, now: float) -> None:
        self._hear_incumbent(now)
        self._incumbent.challenge(self._paths, now)

    def _hear_incumbent(self, now: float) -> None:
        if self._incumbent.has_answered(self._paths) and self._held:
            self._refuse(now)

    def _refuse(self, now: float) -> None:
        route, self._held = self._held.popitem()[1].route, {}
        self._incumbent.contest(now)
        self.results["refused"] += 1
        text = f"refused a second site at {route}, which has the key of the one that is connected: {OWN_KEY}"
        self._events.notice("key conflict", "warning", text, now, burst=1)
