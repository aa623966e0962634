"""When the site dials, on which paths, and whether for a new association."""

import math
from collections.abc import Sequence

from smated.core.limiter import Events
from smated.core.output import Route, RouteAnswered
from smated.core.session.dialler import Dialler
from smated.core.session.handshake import Entropy
from smated.core.session.incumbent import CONFLICT_SECONDS, SessionPath
from smated.core.session.keying import OWN_KEY, Chores, Keying, SendHandshake
from smated.core.session.keyring import Keyring, Session
from smated.core.session.noise import HandshakeError
from smated.core.settings import Settings
from smated.core.wire.header import MAX_HOLD_SECONDS, Kind

_FREE_VOLLEYS = 3  # before metered paths are tried too
_COMPLAIN_AFTER_VOLLEYS = 8
_METERED_STRIDE = 11  # from then on; a prime, so that a metered path gets to try every key
_LOST_SECONDS = 0.5  # with no path up, the hub may have restarted
_STALE_SECONDS = _LOST_SECONDS + MAX_HOLD_SECONDS  # by then a new association voids nothing of use
_NO_ANSWER = (
    "no answer from the hub: check that both ends have the same key, and that no firewall blocks its UDP port"
)


class SiteKeying(Keying):
    accepts = Kind.RESPONSE

    def __init__(
        self, settings: Settings, keyring: Keyring, send: SendHandshake, events: Events, entropy: Entropy
    ) -> None:
        super().__init__(settings, keyring, send, events)
        self._dialler = Dialler(settings.keys, entropy)
        self._renew = False
        self._lost_at = self._stale_at = -math.inf  # both never, while a path answers
        self._heard_by = -math.inf  # the soonest that a path can answer under the newest keys
        self._refused_at = -math.inf
        self._association = b""

    def configure(self, settings: Settings, now: float) -> None:
        if settings.keys != self._settings.keys:
            self._dialler.set_keys(settings.keys)
            self._renew = True
        super().configure(settings, now)

    def renew_soon(self) -> None:
        self._renew = True

    def attached(self) -> None:
        self._dialler.hurry()

    def try_route(self, path: SessionPath, route: Route, now: float) -> None:
        for datagram in self._dialler.trial(now):
            self._send(route, datagram)
            path.count_handshake(len(datagram))

    def has_key_conflict(self, now: float) -> bool:
        return now - self._refused_at < CONFLICT_SECONDS

    def leave_association(self) -> None:
        super().leave_association()
        self._dialler.leave_association()

    def hear(self, datagram: bytes, route: Route, now: float) -> Session | None:
        try:
            if self._dialler.answers_trial(datagram, now):
                self._events.add(RouteAnswered(route))
                return None
            answer = self._dialler.finish(datagram, now)
        except HandshakeError:
            self.results["rejected"] += 1
            return None
        if answer is None:
            return None
        self.results["refused" if answer.refused else "completed"] += 1
        self._heard_by = now + answer.round_trip
        self._renew, self._lost_at = False, self._heard_by + _LOST_SECONDS
        if answer.refused:
            self._refused_at = now
            text = f"the hub refuses this site, because it is serving another with the same key: {OWN_KEY}"
            self._events.notice("key conflict", "warning", text, now, burst=1)
        if answer.session.association != self._association:
            self._association, self._stale_at = answer.session.association, self._heard_by + _STALE_SECONDS
        return answer.session

    def tend(self, paths: Sequence[SessionPath], now: float) -> Chores:
        expiry = self._keyring.expire(self._settings.rekey_after, now)
        self._watch(paths, now)
        dial_at = min(self._lost_at, self._keyring.rekey_at(self._settings.rekey_after))
        if now < dial_at and not self._renew:
            self._dialler.volleys = 0
            return Chores(min(expiry, dial_at))
        if not any(path.route for path in paths):
            return Chores(expiry)
        if now >= self._dialler.next_volley:
            self._dial(paths, now)
        return Chores(min(expiry, self._dialler.next_volley))

    def _watch(self, paths: Sequence[SessionPath], now: float) -> None:
        if not self._dialler.has_association:
            self._lost_at = -math.inf
        elif any(path.is_answering for path in paths):
            self._lost_at = self._stale_at = math.inf
            self._refused_at = -math.inf
            self._dialler.keep_association()
        else:
            since = max(now, self._heard_by)
            self._lost_at = min(self._lost_at, since + _LOST_SECONDS)
            self._stale_at = min(self._stale_at, since + _STALE_SECONDS)

    def _dial(self, paths: Sequence[SessionPath], now: float) -> None:
        volleys = self._dialler.volleys
        free = [path for path in paths if path.is_answering and not path.settings.metered]
        sparing = volleys > _COMPLAIN_AFTER_VOLLEYS and volleys % _METERED_STRIDE
        chosen = [path for path in paths if not (sparing and path.settings.metered)]
        if free and volleys < _FREE_VOLLEYS:
            chosen = free
        routes = {path: path.route for path in chosen if path.route}
        stale = now >= self._stale_at and not self.has_key_conflict(now)
        datagrams = self._dialler.volley(len(routes), now, afresh=stale)
        for (path, route), datagram in zip(routes.items(), datagrams, strict=True):
            self._send(route, datagram)
            path.count_handshake(len(datagram))
        self.results["unanswered"] += volleys > 0
        if volleys >= _COMPLAIN_AFTER_VOLLEYS:
            self._events.notice("no answer", "warning", _NO_ANSWER, now, burst=1)
