"""The site's side of the handshake.

A hub keeps one association for each instance. So an instance serves for one association only, and the site
gets a new association from any hub, of any release, by dialling as a new instance.
"""

import math
from typing import NamedTuple

from smated.core.session import handshake, noise
from smated.core.session.handshake import Entropy, Envelope
from smated.core.session.keyring import Session
from smated.core.settings import KEY_BYTES
from smated.core.timer import MAX_ROUND_TRIP_SECONDS
from smated.core.wire.header import Kind

_FIRST_RETRY_SECONDS = 0.25
_LAST_RETRY_SECONDS = 1.0
_REFUSED_RETRY_SECONDS = 3.0  # the hub keeps a refused session pending for longer
_QUICK_VOLLEYS = 12
_ATTEMPT_SECONDS = MAX_ROUND_TRIP_SECONDS  # the hub keeps a session pending for longer
_NEW_INSTANCE_SECONDS = 2.0  # then another is drawn, in case a snapshot has brought back one that was used
_TICKETS = 256


class _Attempt(NamedTuple):
    initiator: noise.Initiator
    envelope: Envelope
    instance: bytes
    sent: float

    def finish(self, datagram: bytes) -> tuple[bytes, tuple[bytes, bytes]]:
        message = self.envelope.unwrap(datagram)
        if message is None:
            raise noise.HandshakeError
        return self.initiator.finish(message)


class Answer(NamedTuple):
    session: Session
    refused: bool  # the hub will not use it while another site with this key lives
    round_trip: float


class Dialler:
    """Dials in volleys, a fresh attempt on each path, and takes the first good response."""

    def __init__(self, shared_keys: tuple[bytes, ...], entropy: Entropy) -> None:
        self._entropy = entropy
        self._instance: bytes | None = None  # of the association in use
        self._association = b""
        self._new_instance, self._drawn_at = b"", -math.inf
        self._count = 0
        self._attempts: dict[int, _Attempt] = {}  # by ticket
        self._trials: dict[int, _Attempt] = {}
        self.next_volley = -math.inf
        self.volleys = 0  # since the last response
        self.set_keys(shared_keys)

    @property
    def has_association(self) -> bool:
        return self._instance is not None

    def set_keys(self, shared_keys: tuple[bytes, ...]) -> None:
        self._envelopes = [Envelope(key) for key in shared_keys]
        self._attempts.clear()

    def hurry(self) -> None:
        """A path has a new socket, which may do better than the others."""
        self.next_volley = -math.inf

    def leave_association(self) -> None:
        """Dial as a new instance from now on, beginning at once."""
        self._instance = None
        self._attempts.clear()
        self.hurry()

    def keep_association(self) -> None:
        """It works again, so ignore the responses to attempts that asked for another."""
        self._attempts = {
            ticket: attempt
            for ticket, attempt in self._attempts.items()
            if attempt.instance == self._instance
        }

    def volley(self, size: int, now: float, afresh: bool = False) -> list[bytes]:
        """With `afresh`, the attempts ask for a new association."""
        envelope = self._envelopes[self.volleys % len(self._envelopes)]
        instance = self._instance if self._instance and not afresh else self._draw_instance(now)
        self.volleys += 1
        self.next_volley = now + (
            _FIRST_RETRY_SECONDS if self.volleys <= _QUICK_VOLLEYS else _LAST_RETRY_SECONDS
        )
        return [self._attempt(envelope, instance, now, is_trial=False) for _ in range(size)]

    def trial(self, now: float) -> list[bytes]:
        """An initiation under each key, whose response shows no more than that a route works."""
        instance = self._instance or self._draw_instance(now)
        return [self._attempt(envelope, instance, now, is_trial=True) for envelope in self._envelopes]

    def answers_trial(self, datagram: bytes, now: float) -> bool:
        ticket = handshake.ticket_of(datagram)
        trial = self._trials.get(ticket)
        if trial is None or now - trial.sent > _ATTEMPT_SECONDS:
            return False
        trial.finish(datagram)
        del self._trials[ticket]
        return True

    def _draw_instance(self, now: float) -> bytes:
        if now - self._drawn_at > _NEW_INSTANCE_SECONDS:
            self._new_instance, self._drawn_at = self._entropy(handshake.IDENTITY_BYTES), now
        return self._new_instance

    def _attempt(self, envelope: Envelope, instance: bytes, now: float, *, is_trial: bool) -> bytes:
        self._count += 1
        payload = handshake.INITIATION.pack(instance, self._count, self._association)
        initiator = noise.Initiator(handshake.PROLOGUE, envelope.noise_key, self._entropy(KEY_BYTES), payload)
        ticket = self._count % _TICKETS
        self._trials.pop(ticket, None)
        (self._trials if is_trial else self._attempts)[ticket] = _Attempt(initiator, envelope, instance, now)
        return envelope.wrap(Kind.INITIATION, ticket, initiator.message)

    def finish(self, datagram: bytes, now: float) -> Answer | None:
        """None for a response that nothing waits for, such as the slower ones of a volley."""
        attempt = self._attempts.get(handshake.ticket_of(datagram))
        if attempt is None or now - attempt.sent > _ATTEMPT_SECONDS:
            return None
        payload, secrets = attempt.finish(datagram)
        association, number, flags = handshake.RESPONSE.unpack_from(payload)
        if attempt.instance == self._instance and association != self._association:
            self.leave_association()  # another hub, which may still hold numbers that we have left behind
            self.volleys -= 1  # the same key again
            return None
        self._instance, self._association, self._drawn_at = attempt.instance, association, -math.inf
        self._attempts.clear()
        self.volleys = 0
        refused = bool(flags & handshake.REFUSED)
        self.next_volley = now + (_REFUSED_RETRY_SECONDS if refused else _FIRST_RETRY_SECONDS)
        session = Session(number, association, attempt.envelope.shared_key, secrets, now)
        return Answer(session, refused, now - attempt.sent)
