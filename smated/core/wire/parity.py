"""The bodies of parity shards: made from rounds of sealed shards, and read back."""

from collections.abc import Sequence
from struct import Struct

from smated.core.drops import Malformed
from smated.core.settings import MAX_PATHS, MAX_PROTECT
from smated.core.wire import code
from smated.core.wire.header import NAME, NAME_BYTES, SEAL_BYTES

_NAMES = [Struct("!x" + f"{NAME_BYTES}s" * width) for width in range(MAX_PATHS + 1)]
_LENGTHS = [Struct(f"!{width}H") for width in range(MAX_PATHS + 1)]

# By the body's first byte: reads the names of the round's shards. None for an invalid byte.
READ_NAMES = [
    _NAMES[width].unpack_from if row < MAX_PROTECT and row + width < MAX_PATHS else None
    for row in range(16)
    for width in range(1, 17)
]


def build(columns: Sequence[Sequence[bytes]], rows: int) -> list[list[bytes]]:
    """For each row, a body for each round. Round i is the i-th shard of every column."""
    lengths = list(zip(*[map(len, column) for column in columns], strict=True))
    sizes = list(map(max, lengths))
    stride = max(sizes)
    blocks = [b"".join([shard.ljust(stride, b"\0") for shard in column]) for column in columns]
    names = map(b"".join, zip(*[[shard[NAME] for shard in column] for column in columns], strict=True))
    pack = _LENGTHS[len(columns)].pack
    lists = [name + pack(*length) for name, length in zip(names, lengths, strict=True)]
    rounds = list(zip(lists, range(0, stride * len(sizes), stride), sizes, strict=True))
    bodies = []
    for row in range(rows):
        first = bytes([row << 4 | len(columns) - 1])
        combined = code.encode(row, blocks)
        bodies.append([first + members + combined[at : at + size] for members, at, size in rounds])
    return bodies


def read(body: bytes, width: int) -> tuple[int, tuple[int, ...], bytes]:
    """The row, the lengths of the round's shards, and their combination."""
    at = _NAMES[width].size
    combined = body[at + _LENGTHS[width].size :]
    if not combined:
        raise Malformed("parity of nothing")
    lengths = _LENGTHS[width].unpack_from(body, at)
    if max(lengths) != len(combined) or min(lengths) < SEAL_BYTES:
        raise Malformed("parity does not match its lengths")
    return body[0] >> 4, lengths, combined
