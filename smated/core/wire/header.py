"""The wire format, version 1. Integers are big-endian.

A shard. Its header is in the clear and is its AES-GCM nonce, which authenticates it:

    0         1         3      4         8       12
    | version | session | path | counter | stamp | sealed body ... | tag (16) |
    |  , kind |         |<--- name ----->|

The body of a data shard is a run of pieces, then fewer zero bytes than a piece would take:

    0       1            4       8        10       12
    | flags | class, bin | frame | offset | length | bytes of the frame ... |

The body of a parity shard lists the n data shards of its round:

    | row, n-1 | name (5) x n | length (2) x n | combination of the sealed shards ... |

The body of a control shard is in `control`, and handshakes are in `session.handshake`.
"""

from struct import Struct

VERSION = 1


class Kind:
    """The first byte of a datagram. No enum, whose members are slow to look up."""

    INITIATION = VERSION << 4 | 1
    RESPONSE = VERSION << 4 | 2
    REPORT = VERSION << 4 | 3  # control that asks for no answer
    POLL = VERSION << 4 | 4  # control that asks for a report
    BARE = VERSION << 4 | 5  # data in no round
    COVERED = VERSION << 4 | 6  # data that parity follows
    PARITY = VERSION << 4 | 7
    PROBE = VERSION << 4 | 8  # of the MTU; has counters of its own, so that its loss is no path's loss


TALLIED_AS = {
    Kind.REPORT: "control",
    Kind.POLL: "control",
    Kind.PROBE: "control",
    Kind.BARE: "data",
    Kind.COVERED: "data",
    Kind.PARITY: "parity",
}

HEADER = Struct("!BHBII")
HEADER_BYTES = HEADER.size
TAG_BYTES = 16
SEAL_BYTES = HEADER_BYTES + TAG_BYTES
PREFIX = slice(0, 4)  # shards that share it share a kind and a key
NAME = slice(3, 8)
NAME_BYTES = 5
COUNTER = slice(4, 8)
MAX_DATAGRAM_BYTES = 1472

PIECE = Struct("!IIHH")
PIECE_BYTES = PIECE.size
BIN_BITS = 12
BINS = 1 << BIN_BITS
CLASS_SLOTS = 128  # room for the classes of two configurations, across a reload
BIN_MASK = CLASS_SLOTS * BINS - 1
LAST = 1 << 24  # this piece ends its frame
# How the pieces before this one were sent, and so how long a gap before it is worth waiting for:
ONE_PATH = 1 << 25  # all on this path, without parity
RESENDABLE = 1 << 26  # the sender will replace what a path loses
MAX_FRAME_BYTES = 0xFFFF

ROUND_SECONDS = 0.004  # parity leaves no later than this after its data
MAX_HOLD_SECONDS = 1.5  # no gap is waited for longer

# Counters, frame numbers, a report's totals and stamps have 32 bits. All but stamps start just short of
# wrapping, so that every run exercises the wrap.
MASK = 0xFFFFFFFF
FIRST_NUMBER = MASK - 999
STAMPS_PER_SECOND = 1_000_000


def counter_of(shard: bytes) -> int:
    return int.from_bytes(shard[COUNTER])


def ahead(number: int, reference: int) -> int:
    """How far one wrapping number is past another; negative if it is behind (RFC 1982)."""
    return ((number - reference + 0x80000000) & MASK) - 0x80000000


def seconds_ahead(stamp: int, reference: int) -> float:
    return ahead(stamp, reference) / STAMPS_PER_SECOND


def parity_overhead(width: int) -> int:
    """How much larger a parity shard is than the largest of the `width` shards it covers."""
    return SEAL_BYTES + 1 + width * (NAME_BYTES + 2)


class StampClock:
    """Turns `now` into the stamps on the wire. The random origin hides the host's uptime."""

    def __init__(self, origin: int) -> None:
        self.origin = origin

    def stamp(self, now: float) -> int:
        return (int(now * STAMPS_PER_SECOND) + self.origin) & MASK
