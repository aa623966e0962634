"""The two handshake datagrams. Both are 86 bytes, so the hub amplifies nothing.

    | version, kind | ticket (1) | Noise message (68) | MAC (16) |

    The initiation's payload:  | site's instance (8) | attempt (8) | start of its last association (4) |
    The response's payload:    | association (8) | session (2) | flags (1) | zero (9) |

The response repeats the initiation's ticket. The MAC lets either end refuse a stranger's datagram
for the price of one hash, and tells the hub which of its keys to use. A later release may make a
payload longer; a reader ignores the excess.
"""

import hashlib
import hmac
from collections.abc import Callable
from struct import Struct

from smated.core.session.noise import PUBLIC_KEY_BYTES
from smated.core.wire.header import TAG_BYTES, VERSION

PROLOGUE = f"smated {VERSION}: site initiates, hub responds".encode()
INITIATION = Struct("!8sQ4s")
RESPONSE = Struct("!8sHB9x")
REFUSED = 1  # a flag: the hub is serving another site with this key
IDENTITY_BYTES = 8
_MAC_BYTES = 16
_MIN_BYTES = 2 + PUBLIC_KEY_BYTES + INITIATION.size + TAG_BYTES + _MAC_BYTES

Entropy = Callable[[int], bytes]


class Envelope:
    """Wraps and unwraps Noise messages under one shared key."""

    def __init__(self, shared_key: bytes) -> None:
        self.shared_key = shared_key
        self.noise_key = hmac.digest(shared_key, b"smated noise psk", "sha256")  # Noise wants its own (14)
        self._mac_key = hmac.digest(shared_key, b"smated handshake mac", "sha256")

    def wrap(self, kind: int, ticket: int, message: bytes) -> bytes:
        body = bytes([kind, ticket]) + message
        return body + self._mac(body)

    def unwrap(self, datagram: bytes) -> bytes | None:
        body, mac = datagram[:-_MAC_BYTES], datagram[-_MAC_BYTES:]
        return body[2:] if hmac.compare_digest(mac, self._mac(body)) else None

    def _mac(self, body: bytes) -> bytes:
        return hashlib.blake2s(body, key=self._mac_key, digest_size=_MAC_BYTES).digest()


def is_long_enough(datagram: bytes) -> bool:
    return len(datagram) >= _MIN_BYTES


def ticket_of(datagram: bytes) -> int:
    return datagram[1]
