"""The hub's side of the handshake.

An initiation can be replayed, so it earns only a pending session, which the first shard sealed under
it promotes. Initiations are numbered within each run of the site (its instance). The hub answers each
number once, and keeps every instance's pending sessions apart, so replays cannot push out a real one.
"""

from collections import deque
from dataclasses import dataclass, field

from smated.core.limiter import Limiter
from smated.core.session import handshake, noise
from smated.core.session.handshake import Entropy, Envelope
from smated.core.session.keyring import Keyring, Session
from smated.core.settings import KEY_BYTES, MAX_PATHS
from smated.core.wire.header import Kind

_MAX_INSTANCES = 512  # with the next, fills at most half of the session numbers
_PENDING_PER_INSTANCE = 64
_ATTEMPT_WINDOW = 8 * MAX_PATHS  # how far behind the newest an attempt on a slow path may be
_ANSWERS_PER_SECOND = 4 * MAX_PATHS  # a site's fastest dialling
_PENDING_SECONDS = 10.0


@dataclass
class _Instance:
    association: bytes
    newest: int = 0
    answered: set[int] = field(default_factory=set)
    pending: deque[Session] = field(default_factory=deque)
    limiter: Limiter = field(default_factory=lambda: Limiter(1 / _ANSWERS_PER_SECOND, MAX_PATHS))

    def admits(self, attempt: int, now: float) -> bool:
        if attempt in self.answered or attempt <= self.newest - _ATTEMPT_WINDOW:
            return False
        self.newest = max(self.newest, attempt)
        self.answered = {each for each in self.answered if each > self.newest - _ATTEMPT_WINDOW} | {attempt}
        return self.limiter.allows(now)


class Listener:
    def __init__(self, shared_keys: tuple[bytes, ...], keyring: Keyring, entropy: Entropy) -> None:
        self._keyring = keyring
        self._entropy = entropy
        self._instances: dict[bytes, _Instance] = {}  # the least recently answered first
        self._serving: _Instance | None = None
        self._owners: dict[int, _Instance] = {}
        self.pending: dict[int, Session] = {}  # the oldest first
        self.set_keys(shared_keys)

    def set_keys(self, shared_keys: tuple[bytes, ...]) -> None:
        self._envelopes = [Envelope(key) for key in shared_keys]
        for session in [each for each in self.pending.values() if each.shared_key not in shared_keys]:
            self._forget(session)

    def answer(self, datagram: bytes, now: float) -> bytes | None:
        """The response; None for a replay."""
        envelope, message = self._unwrap(datagram)
        responder = noise.Responder(handshake.PROLOGUE, envelope.noise_key, message)
        identity, attempt = handshake.INITIATION.unpack_from(responder.payload)
        instance = self._instances.get(identity) or _Instance(self._entropy(handshake.IDENTITY_BYTES))
        if not instance.admits(attempt, now):
            return None
        self._remember(identity, instance)
        number = self._free_number()
        payload = handshake.RESPONSE.pack(instance.association, number)
        response, (theirs, ours) = responder.respond(self._entropy(KEY_BYTES), payload)
        self._hold(Session(number, instance.association, envelope.shared_key, (ours, theirs), now), instance)
        return envelope.wrap(Kind.RESPONSE, handshake.ticket_of(datagram), response)

    def promote(self, session: Session) -> None:
        """The site has used this session, so older ones are void, as are its predecessor's."""
        instance = self._owners[session.number]
        while session.number in self.pending:
            self._forget(next(iter(self.pending.values())))
        previous, self._serving = self._serving, instance
        if previous and previous is not instance:
            previous.association = self._entropy(handshake.IDENTITY_BYTES)  # we are about to forget its state
            while previous.pending:
                self._forget(previous.pending[0])

    def expire(self, now: float) -> None:
        while self.pending and now - (oldest := next(iter(self.pending.values()))).created > _PENDING_SECONDS:
            self._forget(oldest)

    def _unwrap(self, datagram: bytes) -> tuple[Envelope, bytes]:
        for envelope in self._envelopes:
            if message := envelope.unwrap(datagram):
                return envelope, message
        raise noise.HandshakeError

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
            if number not in self.pending and number not in self._keyring.by_number:
                return number

    def _hold(self, session: Session, instance: _Instance) -> None:
        if len(instance.pending) == _PENDING_PER_INSTANCE:
            self._forget(instance.pending[0])
        instance.pending.append(session)
        self.pending[session.number] = session
        self._owners[session.number] = instance

    def _forget(self, session: Session) -> None:
        del self.pending[session.number]
        self._owners.pop(session.number).pending.remove(session)
