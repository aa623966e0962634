"""The hub's side of the handshake.

An initiation can be replayed, so it earns only a pending session, which the first shard sealed under
it promotes. Initiations are numbered within each run of the site (its instance). The hub answers each
number once, and keeps every instance's pending sessions apart, so replays cannot push out a real one.

A site that is restored from a snapshot uses numbers again. Its initiations are told from replays by their
ephemeral keys, and are served as an instance of their own, which has no window of numbers.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from smated.core.limiter import Limiter
from smated.core.session import handshake, noise
from smated.core.session.handshake import Entropy, Envelope
from smated.core.session.keyring import Keyring, Session
from smated.core.settings import KEY_BYTES, MAX_PATHS
from smated.core.timer import MAX_ROUND_TRIP_SECONDS
from smated.core.wire.header import Kind

_MAX_INSTANCES = 512  # with the next, fills at most half of the session numbers
_PENDING_PER_INSTANCE = 64
_ATTEMPT_WINDOW = 8 * MAX_PATHS  # how far behind the newest an attempt on a slow path may be
_ANSWERS_PER_SECOND = 4 * MAX_PATHS  # a site's fastest dialling
_PENDING_SECONDS = MAX_ROUND_TRIP_SECONDS + 1.0
_REMEMBERED_INITIATIONS = 4096  # days of rekeys
_FINGERPRINT_BYTES = 8
_RESTORED = b" restored"  # added to an instance's identity


@dataclass
class _Instance:
    association: bytes
    succeeds: bytes  # the start of the association that the site says it had before
    newest: int = 0
    answered: set[int] = field(default_factory=set)
    pending: deque[Session] = field(default_factory=deque)
    limiter: Limiter = field(default_factory=lambda: Limiter(1 / _ANSWERS_PER_SECOND, MAX_PATHS))

    def takes_turn(self, attempt: int) -> bool:
        if attempt in self.answered or attempt <= self.newest - _ATTEMPT_WINDOW:
            return False
        self.newest = max(self.newest, attempt)
        self.answered = {each for each in self.answered if each > self.newest - _ATTEMPT_WINDOW} | {attempt}
        return True


class Reply(NamedTuple):
    datagram: bytes
    session: Session


class Listener:
    def __init__(self, shared_keys: tuple[bytes, ...], keyring: Keyring, entropy: Entropy) -> None:
        self._keyring = keyring
        self._entropy = entropy
        self._instances: dict[bytes, _Instance] = {}  # the least recently answered first
        self._serving: _Instance | None = None
        self._owners: dict[int, _Instance] = {}
        self._fingerprints = bytearray()  # of the initiations answered, the oldest first
        self.pending: dict[int, Session] = {}  # the oldest first
        self.set_keys(shared_keys)

    def set_keys(self, shared_keys: tuple[bytes, ...]) -> None:
        self._envelopes = [Envelope(key) for key in shared_keys]
        for session in [each for each in self.pending.values() if each.shared_key not in shared_keys]:
            self._forget(session)

    def answer(self, datagram: bytes, now: float, *, site_answers: bool, contested: bool) -> Reply | None:
        """None for a replay. While the tunnel is `contested`, a newcomer is told that it will be refused."""
        envelope, message = self._unwrap(datagram)
        responder = noise.Responder(handshake.PROLOGUE, envelope.noise_key, message)
        instance = self._admit(message[:_FINGERPRINT_BYTES], responder.payload, site_answers, now)
        if instance is None:
            return None
        number = self._free_number()
        flags = handshake.REFUSED if contested and self._is_newcomer(instance) else 0
        payload = handshake.RESPONSE.pack(instance.association, number, flags)
        response, (theirs, ours) = responder.respond(self._entropy(KEY_BYTES), payload)
        session = Session(number, instance.association, envelope.shared_key, (ours, theirs), now)
        self._hold(session, instance)
        return Reply(envelope.wrap(Kind.RESPONSE, handshake.ticket_of(datagram), response), session)

    def is_newcomers(self, session: Session) -> bool:
        """Whether promoting this pending session would evict another run of the site, or another site."""
        return self._is_newcomer(self._owners[session.number])

    def promote(self, session: Session) -> None:
        """The site has used this session, so older ones are void, as are its predecessor's."""
        instance = self._owners[session.number]
        while session.number in self.pending:
            self._forget(next(iter(self.pending.values())))
        previous, self._serving = self._serving, instance
        if previous and previous is not instance:
            self._dissolve(previous)  # we are about to forget its state

    def leave_association(self) -> None:
        """The site's next handshake starts a new one."""
        if self._serving:
            self._dissolve(self._serving)

    def expire(self, now: float) -> float:
        """Returns when to call again."""
        for session in list(self.pending.values()):
            if now < session.created + _PENDING_SECONDS:
                return session.created + _PENDING_SECONDS
            self._forget(session)
        return math.inf

    def _unwrap(self, datagram: bytes) -> tuple[Envelope, bytes]:
        for envelope in self._envelopes:
            if message := envelope.unwrap(datagram):
                return envelope, message
        raise noise.HandshakeError

    def _admit(self, fingerprint: bytes, payload: bytes, site_answers: bool, now: float) -> _Instance | None:
        if fingerprint in self._fingerprints:
            return None
        identity, attempt, succeeds = handshake.INITIATION.unpack_from(payload)
        instance = self._instances.get(identity + _RESTORED)
        if instance and instance is self._serving:
            identity += _RESTORED
        elif not (instance := self._instance(identity, succeeds)).takes_turn(attempt):
            if site_answers:
                return None
            identity += _RESTORED
            instance = self._instance(identity, succeeds)
        if not instance.limiter.allows(now):
            return None
        self._remember(identity, instance)
        self._fingerprints += fingerprint
        del self._fingerprints[: -_REMEMBERED_INITIATIONS * _FINGERPRINT_BYTES]
        return instance

    def _instance(self, identity: bytes, succeeds: bytes) -> _Instance:
        return self._instances.get(identity) or _Instance(self._entropy(handshake.IDENTITY_BYTES), succeeds)

    def _is_newcomer(self, instance: _Instance) -> bool:
        serving = self._serving
        return not (
            serving is None or instance is serving or serving.association.startswith(instance.succeeds)
        )

    def _dissolve(self, instance: _Instance) -> None:
        instance.association = self._entropy(handshake.IDENTITY_BYTES)
        while instance.pending:
            self._forget(instance.pending[0])

    def _remember(self, identity: bytes, instance: _Instance) -> None:
        self._instances.pop(identity, None)
        self._instances[identity] = instance
        if len(self._instances) > _MAX_INSTANCES:
            oldest = next(key for key, each in self._instances.items() if each is not self._serving)
            for session in list(self._instances.pop(oldest).pending):
                self._forget(session)

    def _free_number(self) -> int:
        while True:
            number = int.from_bytes(self._entropy(2))
            is_ours = number in self.pending or number in self._keyring.by_number
            if not is_ours and self._keyring.numbers.claim(number):
                return number

    def _hold(self, session: Session, instance: _Instance) -> None:
        if len(instance.pending) == _PENDING_PER_INSTANCE:
            self._forget(instance.pending[0])
        while len(self.pending) >= self._keyring.numbers.max_pending:
            self._forget(max(self._instances.values(), key=lambda each: len(each.pending)).pending[0])
        instance.pending.append(session)
        self.pending[session.number] = session
        self._owners[session.number] = instance

    def _forget(self, session: Session) -> None:
        del self.pending[session.number]
        self._owners.pop(session.number).pending.remove(session)
