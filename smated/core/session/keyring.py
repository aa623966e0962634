"""Sessions: the keys that one handshake yields, and how long they live."""

import math

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from smated.core.engine import Cipher
from smated.core.settings import KEY_BYTES
from smated.core.timer import MAX_ROUND_TRIP_SECONDS

REKEY_AFTER_SHARDS = 1 << 26
REJECT_AFTER_SHARDS = 1 << 28  # far below the 2^32 at which a path's counter would repeat
REKEY_GRACE_SECONDS = 180.0  # how long a key outlives `rekey_after` if no handshake succeeds
MAX_REKEY_SECONDS = 1800.0  # so that no shard outlives half a turn of the stamps, and then looks new
RETIRED_SECONDS = MAX_ROUND_TRIP_SECONDS  # the peer uses the old keys until it has seen the new ones
REVOKED_SECONDS = 10.0  # for a session whose shared key has left the key file
MAX_PENDING = 1 << 15  # half of the numbers; the rest outnumber the proved sessions of 1,000 sites
_MAX_SESSIONS = 16


class _PathCiphers(dict[int, Cipher]):
    """One direction's cipher for each path, derived on first use."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def __missing__(self, path_id: int) -> Cipher:
        key = HKDFExpand(hashes.SHA256(), KEY_BYTES, b"smated path " + bytes([path_id])).derive(self._secret)
        self[path_id] = Cipher(key)
        return self[path_id]


class Session:
    def __init__(
        self, number: int, association: bytes, shared_key: bytes, secrets: tuple[bytes, bytes], now: float
    ) -> None:
        """`secrets` are for sending, then for receiving."""
        self.number = number
        self.association = association  # changes when either end has lost its state
        self.shared_key = shared_key
        self.sealers, self.openers = map(_PathCiphers, secrets)
        self.created = now
        self.ends = math.inf
        self.shards_sealed = 0


class Numbers:
    """The session numbers that a hub may give out. A lone tunnel has them all; sites share theirs."""

    def claim(self, number: int) -> bool:
        return True

    @property
    def max_pending(self) -> int:
        return MAX_PENDING


class Keyring:
    """The session to send with, and those that shards in flight may still need."""

    def __init__(self, numbers: Numbers | None = None) -> None:
        self.numbers = numbers or Numbers()
        self.current: Session | None = None
        self.by_number: dict[int, Session] = {}

    def install(self, session: Session, now: float) -> None:
        for old in self.by_number.values():
            old.ends = min(old.ends, now + RETIRED_SECONDS)
        kept = [old for old in self.by_number.values() if old.association == session.association]
        self.by_number = {each.number: each for each in [*kept[-_MAX_SESSIONS:], session]}
        self.current = session

    def clear(self) -> None:
        self.current, self.by_number = None, {}

    def revoke_all_but(self, shared_keys: tuple[bytes, ...], now: float) -> None:
        for session in self.by_number.values():
            if session.shared_key not in shared_keys:
                session.ends = min(session.ends, now + REVOKED_SECONDS)

    @property
    def is_worn(self) -> bool:
        return self.current is not None and self.current.shards_sealed >= REKEY_AFTER_SHARDS

    def rekey_at(self, rekey_after: float) -> float:
        """When a new session is due, as far as can be foreseen: sealing shards may bring it forward."""
        session = self.current
        if session is None or session.ends < math.inf or self.is_worn:
            return -math.inf
        return session.created + min(rekey_after, MAX_REKEY_SECONDS)

    def expire(self, rekey_after: float, now: float) -> float:
        """Drop the sessions that have ended. Returns when to call again."""
        due = math.inf
        for session in list(self.by_number.values()):
            stale_at = session.created + min(rekey_after, MAX_REKEY_SECONDS)
            if now >= stale_at:
                session.ends = min(session.ends, now + REKEY_GRACE_SECONDS)
            if now < session.ends and session.shards_sealed < REJECT_AFTER_SHARDS:
                due = min(due, session.ends if session.ends < math.inf else stale_at)
                continue
            del self.by_number[session.number]
            if session is self.current:
                self.current = None
        return due
