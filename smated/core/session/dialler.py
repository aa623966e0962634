"""The site's side of the handshake."""

from typing import NamedTuple

from smated.core.session import handshake, noise
from smated.core.session.handshake import Entropy, Envelope
from smated.core.session.keyring import Session
from smated.core.settings import KEY_BYTES
from smated.core.wire.header import Kind

_FIRST_RETRY_SECONDS = 0.25
_LAST_RETRY_SECONDS = 1.0
_QUICK_VOLLEYS = 12
_ATTEMPT_SECONDS = 4.0  # below the hub's patience, so that a response is never for a forgotten session
_TICKETS = 256


class _Attempt(NamedTuple):
    initiator: noise.Initiator
    envelope: Envelope
    sent: float


class Dialler:
    """Dials in volleys, a fresh attempt on each path, and takes the first good response."""

    def __init__(self, shared_keys: tuple[bytes, ...], entropy: Entropy) -> None:
        self._entropy = entropy
        self._instance = entropy(handshake.IDENTITY_BYTES)
        self._count = 0
        self._attempts: dict[int, _Attempt] = {}
        self._next_volley = float("-inf")
        self.volleys = 0  # since the last response
        self.set_keys(shared_keys)

    def set_keys(self, shared_keys: tuple[bytes, ...]) -> None:
        self._envelopes = [Envelope(key) for key in shared_keys]
        self._attempts.clear()

    def is_due(self, now: float) -> bool:
        return now >= self._next_volley

    def hurry(self) -> None:
        """A path has a new socket, which may do better than the others."""
        self._next_volley = float("-inf")

    def volley(self, size: int, now: float) -> list[bytes]:
        envelope = self._envelopes[self.volleys % len(self._envelopes)]
        self.volleys += 1
        self._next_volley = now + (
            _FIRST_RETRY_SECONDS if self.volleys <= _QUICK_VOLLEYS else _LAST_RETRY_SECONDS
        )
        return [self._attempt(envelope, now) for _ in range(size)]

    def _attempt(self, envelope: Envelope, now: float) -> bytes:
        self._count += 1
        payload = handshake.INITIATION.pack(self._instance, self._count)
        initiator = noise.Initiator(handshake.PROLOGUE, envelope.noise_key, self._entropy(KEY_BYTES), payload)
        ticket = self._count % _TICKETS
        self._attempts[ticket] = _Attempt(initiator, envelope, now)
        return envelope.wrap(Kind.INITIATION, ticket, initiator.message)

    def finish(self, datagram: bytes, now: float) -> Session | None:
        """None for a response that nothing waits for, such as the slower ones of a volley."""
        attempt = self._attempts.get(handshake.ticket_of(datagram))
        if attempt is None or now - attempt.sent > _ATTEMPT_SECONDS:
            return None
        message = attempt.envelope.unwrap(datagram)
        if message is None:
            raise noise.HandshakeError
        payload, secrets = attempt.initiator.finish(message)
        association, number = handshake.RESPONSE.unpack_from(payload)
        self._attempts.clear()
        self.volleys = 0
        self._next_volley = now + _FIRST_RETRY_SECONDS
        return Session(number, association, attempt.envelope.shared_key, secrets, now)
