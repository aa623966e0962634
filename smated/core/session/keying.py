"""Keeps a session alive: one class for each end, behind the same calls."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

from smated.core.limiter import Events
from smated.core.output import Route
from smated.core.session.dialler import Dialler
from smated.core.session.handshake import Entropy
from smated.core.session.keyring import Keyring, Session
from smated.core.session.listener import Listener
from smated.core.session.noise import HandshakeError
from smated.core.settings import PathSettings, Settings
from smated.core.wire.header import Kind

_FREE_VOLLEYS = 3  # before metered paths are tried too
_COMPLAIN_AFTER_VOLLEYS = 8
_METERED_STRIDE = 11  # from then on; a prime, so that a metered path gets to try every key
_LOST_SECONDS = 0.5  # with no path up, the hub may have restarted
_HUB_DEFERS_SECONDS = 1.0  # so that with equal settings only the site's timer fires
_NO_ANSWER = (
    "no answer from the hub: check that both ends have the same key, and that no firewall blocks its UDP port"
)


SendHandshake = Callable[[Route, bytes], None]


class Dialable(Protocol):
    """What the choice of where to dial needs to know of a path."""

    settings: PathSettings
    route: Route | None

    @property
    def is_answering(self) -> bool: ...

    def count_handshake(self, size: int) -> None: ...


class Keying(ABC):
    accepts: int

    def __init__(self, settings: Settings, keyring: Keyring, send: SendHandshake, events: Events) -> None:
        self._settings, self._keyring, self._send, self._events = settings, keyring, send, events
        self.pending: dict[int, Session] = {}
        self.results = dict.fromkeys(("completed", "rejected", "replayed", "unanswered"), 0)
        self.asks_for_rekey = False

    def configure(self, settings: Settings, now: float) -> None:
        self._settings = settings
        self._keyring.revoke_all_but(settings.keys, now)

    @abstractmethod
    def hear(self, datagram: bytes, route: Route, now: float) -> Session | None:
        """Take a handshake datagram. Returns a session that is ready for use."""

    @abstractmethod
    def tend(self, paths: Sequence[Dialable], now: float) -> None:
        """Do what is due."""

    def promote(self, session: Session) -> None:
        """A shard has proved one of `pending`."""
        self.results["completed"] += 1

    def renew_soon(self) -> None:  # noqa: B027
        """The peer asks for new keys."""

    def attached(self) -> None:  # noqa: B027
        """A path has a new socket."""


class SiteKeying(Keying):
    accepts = Kind.RESPONSE

    def __init__(
        self, settings: Settings, keyring: Keyring, send: SendHandshake, events: Events, entropy: Entropy
    ) -> None:
        super().__init__(settings, keyring, send, events)
        self._dialler = Dialler(settings.keys, entropy)
        self._renew = False
        self._working_at = float("-inf")

    def configure(self, settings: Settings, now: float) -> None:
        if settings.keys != self._settings.keys:
            self._dialler.set_keys(settings.keys)
            self._renew = True
        super().configure(settings, now)

    def renew_soon(self) -> None:
        self._renew = True

    def attached(self) -> None:
        self._dialler.hurry()

    def hear(self, datagram: bytes, route: Route, now: float) -> Session | None:
        try:
            session = self._dialler.finish(datagram, now)
        except HandshakeError:
            self.results["rejected"] += 1
            return None
        if session:
            self.results["completed"] += 1
            self._renew, self._working_at = False, now
        return session

    def tend(self, paths: Sequence[Dialable], now: float) -> None:
        self._keyring.expire(self._settings.rekey_after, now)
        if any(path.is_answering for path in paths):
            self._working_at = now
        lost = now - self._working_at > _LOST_SECONDS
        if not (lost or self._renew or self._keyring.wants_rekey(self._settings.rekey_after, now)):
            self._dialler.volleys = 0
        elif self._dialler.is_due(now):
            self._dial(paths, now)

    def _dial(self, paths: Sequence[Dialable], now: float) -> None:
        volleys = self._dialler.volleys
        free = [path for path in paths if path.is_answering and not path.settings.metered]
        sparing = volleys > _COMPLAIN_AFTER_VOLLEYS and volleys % _METERED_STRIDE
        chosen = [path for path in paths if not (sparing and path.settings.metered)]
        if free and volleys < _FREE_VOLLEYS:
            chosen = free
        routes = {path: path.route for path in chosen if path.route}
        if not any(path.route for path in paths):
            return
        for (path, route), datagram in zip(
            routes.items(), self._dialler.volley(len(routes), now), strict=True
        ):
            self._send(route, datagram)
            path.count_handshake(len(datagram))
        self.results["unanswered"] += volleys > 0
        if volleys >= _COMPLAIN_AFTER_VOLLEYS:
            self._events.notice("no answer", "warning", _NO_ANSWER, now, burst=1)


class HubKeying(Keying):
    accepts = Kind.INITIATION

    def __init__(
        self, settings: Settings, keyring: Keyring, send: SendHandshake, events: Events, entropy: Entropy
    ) -> None:
        super().__init__(settings, keyring, send, events)
        self._listener = Listener(settings.keys, keyring, entropy)
        self.pending = self._listener.pending

    def configure(self, settings: Settings, now: float) -> None:
        self._listener.set_keys(settings.keys)
        super().configure(settings, now)

    def hear(self, datagram: bytes, route: Route, now: float) -> None:
        try:
            response = self._listener.answer(datagram, now)
        except HandshakeError:
            self.results["rejected"] += 1
            text = f"rejected a handshake from {route}: it was not made with this tunnel's key"
            self._events.notice("rejected", "warning", text, now, burst=1)
            return
        if response:
            self._send(route, response)
        else:
            self.results["replayed"] += 1

    def promote(self, session: Session) -> None:
        super().promote(session)
        self._listener.promote(session)
        self.asks_for_rekey = False

    def tend(self, paths: Sequence[Dialable], now: float) -> None:
        self._keyring.expire(self._settings.rekey_after, now)
        self._listener.expire(now)
        self.asks_for_rekey = self._keyring.wants_rekey(self._settings.rekey_after + _HUB_DEFERS_SECONDS, now)
