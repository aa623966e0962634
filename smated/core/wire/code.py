"""The erasure code: parity j is the sum of a^(j*c) times shard c, over GF(2^8).

This is the matrix H of the paper's "Proper Coefficients Selection". Row 0 is plain XOR. It repairs
every pattern for up to 4 rows and 16 shards in all, which is why those are the limits.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

import numpy as np

POLYNOMIAL = 0x11D
_ORDER = 255


def _powers() -> list[int]:
    powers = [1]
    while len(powers) < _ORDER:
        doubled = powers[-1] << 1
        powers.append(doubled ^ POLYNOMIAL if doubled > 0xFF else doubled)
    return powers


_POWER = _powers()
_LOG = {value: exponent for exponent, value in enumerate(_POWER)}


def multiply(a: int, b: int) -> int:
    return _POWER[(_LOG[a] + _LOG[b]) % _ORDER] if a and b else 0


def inverse(a: int) -> int:
    return _POWER[-_LOG[a] % _ORDER]


def coefficient(row: int, position: int) -> int:
    return _POWER[row * position % _ORDER]


@cache
def _times(factor: int) -> bytes:
    return bytes(multiply(factor, value) for value in range(256))


def _combine(factors: Sequence[int], blocks: Sequence[bytes]) -> bytes:
    """The sum of each block times its factor. The blocks are of one length."""
    terms = [
        block if factor == 1 else block.translate(_times(factor))
        for factor, block in zip(factors, blocks, strict=True)
    ]
    if len(terms) == 1:
        return terms[0]
    total = np.frombuffer(terms[0], np.uint8) ^ np.frombuffer(terms[1], np.uint8)
    for term in terms[2:]:
        total ^= np.frombuffer(term, np.uint8)
    return total.tobytes()


def encode(row: int, blocks: Sequence[bytes]) -> bytes:
    """One row of parity. A block may be many rounds' shards end to end: the code works bytewise."""
    return _combine([coefficient(row, position) for position in range(len(blocks))], blocks)


def decode(blocks: Sequence[bytes | None], parity: Mapping[int, bytes]) -> list[bytes]:
    """The blocks that are None, in order, given at least as many rows of parity."""
    missing = tuple(position for position, block in enumerate(blocks) if block is None)
    rows = tuple(sorted(parity)[: len(missing)])
    known = [block for block in blocks if block is not None] + [parity[row] for row in rows]
    return [_combine(factors, known) for factors in _solve(len(blocks), missing, rows)]


@lru_cache(maxsize=4096)
def _solve(width: int, missing: tuple[int, ...], rows: tuple[int, ...]) -> list[list[int]]:
    """For each missing block, its factors over the present blocks and the rows (Gauss-Jordan)."""
    present = [position for position in range(width) if position not in missing]
    equations = [
        [coefficient(row, position) for position in (*missing, *present)]
        + [int(row == other) for other in rows]
        for row in rows
    ]
    for column in range(len(missing)):
        # No pivot is zero: every square submatrix within the code's limits is invertible.
        scale = inverse(equations[column][column])
        pivot = [multiply(scale, value) for value in equations[column]]
        equations = [
            pivot
            if index == column
            else [a ^ multiply(each[column], b) for a, b in zip(each, pivot, strict=True)]
            for index, each in enumerate(equations)
        ]
    return [equation[len(missing) :] for equation in equations]
